"""The recording that stages take and give, and reading it without holding all of it."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

_BLOCK, _LONGEST = 20, 30  # seconds: a recording up to the second length is not cut
OVERLAP = 1  # second that a block shares with the next
_KEPT = 64  # seconds: a stage's result up to this long is computed only once
_SPOOLED = 2**25  # bytes, beyond which a spool moves from memory to a temporary file

Pieces = Callable[[], Iterator[np.ndarray]]


@runtime_checkable
class Source(Protocol):
    """The least that a user's own reader must offer."""

    @property
    def sample_rate(self) -> int: ...

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        """Yield ``(channel, time)`` pieces from the start."""


@runtime_checkable
class _Reader(Source, Protocol):
    """A source that knows its length and its channels, as an ``AudioReader`` does."""

    frames: int | None
    numbers: tuple[int, ...]


@dataclass
class Recording:
    """Multichannel audio that is computed as it is read, and can be read many times.

    Attributes:
        pieces: yields ``(channel, time)`` pieces of any length, from the start
        numbers: the user's number for each channel, for messages
        frames: the length in samples, if it is known
        cached: whether a short recording is kept in memory once it has been read through
    """

    pieces: Pieces
    sample_rate: int
    numbers: tuple[int, ...]
    frames: int | None = None
    cached: bool = False
    _whole: list[np.ndarray] | None = field(default=None, init=False)
    seeks: ClassVar[bool] = False

    @staticmethod
    def of(source: Source, first_number: int = 0) -> "Recording":
        """Wrap a reader. If it does not number its channels, they count from ``first_number``."""
        if isinstance(source, Recording):
            return source
        rate = source.sample_rate
        if isinstance(source, _Reader):
            return Recording(lambda: source.blocks(rate), rate, source.numbers, source.frames)
        numbers = range(first_number, first_number + len(next(source.blocks(1), ())))
        frames = source.samples.shape[1] if isinstance(source, ArrayRecording) else None
        return Recording(lambda: source.blocks(rate), rate, tuple(numbers), frames)

    @property
    def channels(self) -> int:
        return len(self.numbers)

    def derived(self, pieces: Pieces) -> "Recording":
        """Return a stage's result, which has other samples but the same rate and channels."""
        return Recording(pieces, self.sample_rate, self.numbers, self.frames, cached=True)

    def blocks(self, frames: int, *, start: int = 0) -> Iterator[np.ndarray]:
        """Yield ``(channel, frames)`` blocks from sample ``start`` on. The last may be shorter."""
        held: list[np.ndarray] = []
        count = 0
        for piece in self._whole or self._remembering():
            held.append(piece[:, start:])
            count, start = count + held[-1].shape[1], max(start - piece.shape[1], 0)
            if count >= frames:
                joined = np.concatenate(held, 1) if len(held) > 1 else held[0]
                whole, count = divmod(count, frames)
                yield from (joined[:, k * frames : (k + 1) * frames] for k in range(whole))
                held = [joined[:, whole * frames :]] if count else []
        if count:
            yield np.concatenate(held, 1)

    def _remembering(self) -> Iterator[np.ndarray]:
        kept: list[np.ndarray] = []
        length = 0
        for piece in self.pieces():
            length += piece.shape[1]
            kept = [*kept, piece] if self.cached and length <= _KEPT * self.sample_rate else []
            yield piece
        self._whole, self.frames = kept, length


@dataclass(frozen=True)
class ArrayRecording:
    """A ``(channel, time)`` array that is read like a file."""

    samples: np.ndarray
    sample_rate: int

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for start in range(0, self.samples.shape[1], frames):
            yield self.samples[:, start : start + frames]


def recordings(sources: Sequence[Source]) -> list[Recording]:
    """Wrap the readers of several devices, and number their channels through."""
    files: list[Recording] = []
    for source in sources:
        files.append(Recording.of(source, sum(file.channels for file in files)))
    return files


def spooled(recording: Recording) -> Recording:
    """Compute a costly recording once, and keep it for the passes that follow."""
    file, stored = tempfile.SpooledTemporaryFile(_SPOOLED), []  # noqa: SIM115
    for piece in recording.pieces():
        stored.append((file.tell(), piece.shape, piece.dtype))
        file.write(piece.tobytes())

    def pieces() -> Iterator[np.ndarray]:
        for offset, shape, dtype in stored:
            file.seek(offset)
            yield np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)

    weakref.finalize(pieces, file.close)
    frames = sum(shape[1] for _, shape, _ in stored)
    return Recording(pieces, recording.sample_rate, recording.numbers, frames)


class OverlapAdd:
    """Joins ``(..., time)`` blocks that overlap, with a crossfade from each to the next.

    Args:
        overlap: the samples that a block shares with the next
        settling: so many samples at a block's start are unreliable, and precede the crossfade
    """

    def __init__(self, overlap: int, settling: int = 0) -> None:
        rise = np.sin(np.linspace(0, np.pi / 2, overlap - settling, dtype=np.float32)) ** 2
        self.rise = np.pad(rise, (settling, 0))
        self.tail: np.ndarray | None = None

    def __call__(self, block: np.ndarray, last: bool) -> np.ndarray:
        """Take the next block, and return the samples that are final."""
        overlap = len(self.rise)
        if self.tail is not None:
            faded = self.tail + (block[..., :overlap] - self.tail) * self.rise
            block = np.concatenate([faded, block[..., overlap:]], -1)
        self.tail = block[..., -overlap:].copy()
        return block if last else block[..., :-overlap]


def overlapping_blocks(recording: Recording) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Yield each block's samples, its start, and whether it is the last."""
    buffer, rate = Buffer(recording), recording.sample_rate
    start, last = 0, False
    while not last and (samples := buffer.read(start, start + _LONGEST * rate + 1)).size:
        left = samples.shape[1]
        length = left if left <= _LONGEST * rate else _BLOCK * rate
        last = length == left
        yield samples[:, :length], start, last
        start += length - OVERLAP * rate


def blockwise(
    recording: Recording, change: Callable[[np.ndarray, int], np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield a recording whose blocks went through ``change(samples, start)``, without seams."""
    overlap = OVERLAP * recording.sample_rate
    join = OverlapAdd(overlap, settling=overlap // 2)
    for samples, start, last in overlapping_blocks(recording):
        yield join(change(samples, start), last)


class Buffer:
    """A source that is cheap to read forwards. Going back reads it again from the start."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._rewind()

    def _rewind(self) -> None:
        self._pieces = self.source.blocks(self.source.sample_rate)
        self._held: list[np.ndarray] = []
        self._start = self._stop = 0  # of the samples held

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return ``(channel, stop - start)`` samples, or fewer at the end of the source."""
        if start < self._start:
            self._rewind()
        while True:
            while len(self._held) > 1 and self._start + self._held[0].shape[1] <= start:
                self._start += self._held.pop(0).shape[1]
            piece = next(self._pieces, None) if self._stop < max(stop, 1) else None
            if piece is None:
                break
            self._held.append(piece)
            self._stop += piece.shape[1]
        if not self._held:
            return np.zeros((1, 0), np.float32)
        return np.concatenate(self._held, axis=1)[:, start - self._start : stop - self._start]

    def padded(self, start: int, stop: int) -> np.ndarray:
        """Return exactly those samples, with zeros before the source's start and after its end."""
        part = self.read(max(start, 0), max(stop, 0))
        before = min(max(-start, 0), stop - start)
        return np.pad(part, ((0, 0), (before, stop - start - before - part.shape[1])))
