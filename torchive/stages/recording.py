"""The recording that stages take and give, and reading it without holding all of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

_BLOCK, _LONGEST = 20, 30  # seconds: a recording up to the second length is not cut
_OVERLAP = 1  # second, of which a block spends the first half settling and the other fading in
_KEPT = 64  # seconds: a stage's result up to this long is worked out only once


@runtime_checkable
class Recording(Protocol):
    """What the pipeline needs of an ``AudioReader``."""

    @property
    def sample_rate(self) -> int: ...

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        """Yield ``(channel, time)`` pieces from the start."""


@dataclass(frozen=True)
class ArrayRecording:
    """A ``(channel, time)`` array that is read like a file."""

    samples: np.ndarray
    sample_rate: int

    @property
    def frames(self) -> int:
        return self.samples.shape[1]

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for start in range(0, self.samples.shape[1], frames):
            yield self.samples[:, start : start + frames]


@dataclass
class Processed:
    """A stage's result, which is worked out as it is read.

    Attributes:
        pieces: yields ``(channel, time)`` pieces of any length, from the start
        frames: the length, if it is known
        gains: by which each channel was scaled, if any was
    """

    pieces: Callable[[], Iterator[np.ndarray]]
    sample_rate: int
    frames: int | None = None
    gains: Sequence[float] | None = None
    _whole: list[np.ndarray] | None = field(default=None, init=False)

    @classmethod
    def of(cls, source: Recording, pieces: Callable[[], Iterator[np.ndarray]]) -> "Processed":
        """Return a result with the rate, length and gains of ``source``."""
        known = (getattr(source, name, None) for name in ("frames", "gains"))
        return cls(pieces, source.sample_rate, *known)

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        rest = None
        for piece in self._whole or self._remembering():
            rest = piece if rest is None or not rest.size else np.concatenate([rest, piece], 1)
            while rest.shape[1] >= frames:
                yield rest[:, :frames]
                rest = rest[:, frames:]
        if rest is not None and rest.size:
            yield rest

    def _remembering(self) -> Iterator[np.ndarray]:
        kept: list[np.ndarray] = []
        length = 0
        for piece in self.pieces():
            length += piece.shape[1]
            kept = [*kept, piece] if length <= _KEPT * self.sample_rate else []
            yield piece
        self._whole, self.frames = kept, length


def blockwise(
    recording: Recording, change: Callable[[np.ndarray, int], np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield a recording whose blocks went through ``change(samples, start)``, without seams."""
    buffer, rate = Buffer(recording), recording.sample_rate
    overlap = _OVERLAP * rate
    rise = np.sin(np.linspace(-1, 1, overlap, dtype=np.float32).clip(0) * np.pi / 2) ** 2
    start, tail = 0, None
    while (samples := buffer.read(start, start + _LONGEST * rate + 1)).size:
        last = samples.shape[1] <= _LONGEST * rate
        block = change(samples if last else samples[:, : _BLOCK * rate], start)
        if tail is not None:
            faded = tail + (block[:, :overlap] - tail) * rise
            block = np.concatenate([faded, block[:, overlap:]], 1)
        yield block if last else block[:, :-overlap]
        if last:
            return
        start, tail = start + _BLOCK * rate - overlap, block[:, -overlap:]


class Buffer:
    """A source that is cheap to read forwards. Going back reads it again from the start."""

    def __init__(self, source: Recording) -> None:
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


def channel_count(recording: Recording) -> int:
    """Return a recording's channels, or zero if it has no samples."""
    known = getattr(recording, "channels", None)
    return known or len(next(recording.blocks(1), ()))


def channel_names(files: Sequence[Recording]) -> list[int]:
    """Return the user's number for each channel: a reader's ``numbers``, or else its place."""
    names: list[int] = []
    for file in files:
        names += getattr(file, "numbers", None) or range(
            len(names), len(names) + channel_count(file)
        )
    return names
