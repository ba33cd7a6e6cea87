"""Parts of a recording, each of which is read like a whole one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from torchive.io._errors import InputError
from torchive.io.reading import AudioReader
from torchive.segments import Span

_MOST_HELD = 2**24  # samples of all channels, 64 MB
_LONGEST_SKIP = 60  # seconds; a shorter gap between excerpts is decoded rather than sought over


class Reader(Protocol):
    """What is needed of an ``AudioReader`` to cut it."""

    sample_rate: int
    channels: int
    numbers: tuple[int, ...]
    frames: int | None
    duration: float | None
    seeks: bool

    def blocks(self, frames: int, *, start: int = 0) -> Iterator[np.ndarray]: ...

    def close(self) -> None: ...


def in_frames(span: Span, rate: int) -> tuple[int, int | None]:
    """Return a span's first frame and its number of frames, if it has an end."""
    start, end = span
    return round(start * rate), None if end == math.inf else round((end - start) * rate)


@dataclass(frozen=True)
class Excerpt:
    """``count`` frames from ``start`` on, or as many as there are."""

    reader: Reader
    start: int
    count: int | None
    held: np.ndarray | None = None  # the samples, if they are in memory

    @property
    def sample_rate(self) -> int:
        return self.reader.sample_rate

    @property
    def channels(self) -> int:
        return self.reader.channels

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.reader.numbers

    @property
    def frames(self) -> int | None:
        """The exact length, or ``None`` if only decoding can tell."""
        if self.held is not None:
            return self.held.shape[1]
        if self.reader.frames is None:
            return None
        rest = max(self.reader.frames - self.start, 0)
        return rest if self.count is None else min(rest, self.count)

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        if self.held is not None:
            for start in range(0, self.held.shape[1], frames):
                yield self.held[:, start : start + frames]
            return
        left = self.count
        for block in self.reader.blocks(frames, start=self.start):
            yield block[:, :left]
            if left is not None and (left := left - frames) <= 0:
                return


class Excerpts:
    """Cuts a recording. Short excerpts that are asked for in order share one read of it."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._blocks: Iterator[np.ndarray] | None = None
        self._held: list[np.ndarray] = []  # blocks of one second, from the frame ``_start`` on
        self._start = 0

    def cut(self, span: Span) -> Excerpt:
        reader, rate = self._reader, self._reader.sample_rate
        start, count = in_frames(span, rate)
        if count is None or count * reader.channels > _MOST_HELD:
            return Excerpt(reader, start, count)
        ahead = start - self._start - rate * (len(self._held) + _LONGEST_SKIP)
        if self._blocks is None or start < self._start or (ahead > 0 and reader.seeks):
            self._blocks, self._held, self._start = reader.blocks(rate, start=start), [], start
        while True:
            while self._held and self._start + rate <= start:
                del self._held[0]
                self._start += rate
            enough = self._start + rate * len(self._held) >= start + count
            try:
                if enough or (block := next(self._blocks, None)) is None:
                    break
            except InputError:
                self._blocks = None  # A later excerpt may lie past the damage.
                raise
            self._held.append(block)
        samples = np.concatenate([np.zeros((reader.channels, 0), np.float32), *self._held], 1)
        return Excerpt(reader, start, count, samples[:, start - self._start :][:, :count])


def read_span(reader: AudioReader, span: Span | None) -> np.ndarray:
    """Return ``(channel, time)`` samples: those of a span, or all."""
    excerpt = Excerpt(reader, *in_frames(span or (0, math.inf), reader.sample_rate))
    blocks = list(excerpt.blocks(reader.sample_rate))
    if not sum(block.size for block in blocks):
        raise InputError(f"{reader.paths[0]} has no audio in the segment that was asked for.")
    return np.concatenate(blocks, 1)


def covers_more(seconds: float | None, span: Span | None, length: float) -> bool:
    """Return whether a signal of ``seconds`` covers the whole recording, not only its ``span``."""
    return bool(span and seconds and seconds > length + span[0] / 2)
