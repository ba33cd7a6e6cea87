"""The recording that stages take and give, and reading it without holding all of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np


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

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for start in range(0, self.samples.shape[1], frames):
            yield self.samples[:, start : start + frames]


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
