"""From one track of the pipeline to its files: resampled, and cut into segments."""

import math
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import soxr

from torchive.batch.settings import BatchSettings
from torchive.batch.task import WHOLE, Outcome, Task
from torchive.io import AudioReader, AudioWriter
from torchive.io.excerpts import in_frames
from torchive.io.record import sha256_of
from torchive.io.report import coarse_curve
from torchive.pipeline.results import left_out_warning

_OVERRUN = 0.1  # Seconds by which a segment may pass the end of its recording without a warning.


@contextmanager
def collect_warnings(notes: list[str]) -> Iterator[None]:
    """Add the warnings of a block to ``notes``, each as one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            notes += (" ".join(str(warning.message).split()) for warning in caught)


def staged_path(task: Task, staging: Path) -> Path:
    """Return a new temporary name, because a cluster may try one task twice at the same time."""
    return staging / f"{uuid.uuid4().hex}{Path(task.output).suffix}"


def open_writer(
    path: Path, task: Task, source: AudioReader, settings: BatchSettings
) -> AudioWriter:
    """Return the writer of a task's audio. It touches no file until it is entered."""
    rate = settings.sample_rate or source.sample_rate
    return AudioWriter(
        path, rate, bits=settings.bits, loudness=settings.loudness, source=source, span=task.span
    )


def check_span(task: Task, length: float) -> str | None:
    """Return why a task's segment has no audio in a recording of ``length`` seconds, if so."""
    start, end = task.span or WHOLE
    cause = "is empty" if end <= start else "lies past the end of the recording"
    is_void = min(end, length) <= start
    return f"the segment from {start:g} s {cause}" if task.span and is_void else None


@dataclass
class _File:
    task: Task
    writer: AudioWriter
    start: int  # The file holds the track's samples from ``start`` to ``stop``.
    stop: float
    frames: int = 0
    notes: list[str] = field(default_factory=list)
    stack: ExitStack = field(default_factory=ExitStack)

    def close(self) -> None:
        with collect_warnings(self.notes):
            self.stack.close()


class TrackWriter:
    """Writes each task's segment of one track, which begins at the start of the tasks' window.

    Args:
        source: the recording, which has the track's sample rate.
        unfinished: discards the files that are still open when it is left with an error.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        staging: Path,
        source: AudioReader,
        channels: int,
        settings: BatchSettings,
        unfinished: ExitStack,
    ) -> None:
        rate, wanted = source.sample_rate, settings.sample_rate or source.sample_rate
        origin = round(tasks[0].context.window[0] * wanted)
        self._files: list[_File] = []
        for task in tasks:
            start, count = in_frames(task.span or WHOLE, wanted)
            stop = math.inf if count is None else start - origin + count
            writer = open_writer(staged_path(task, staging), task, source, settings)
            self._files.append(_File(task, writer, start - origin, stop))
        self._waiting = sorted(self._files, key=lambda file: -file.start)
        self._current: list[_File] = []
        self._pilot: list[float] = []
        self._done, self._unfinished = 0, unfinished
        self._stream = None
        if rate != wanted:
            self._stream = soxr.ResampleStream(rate, wanted, channels, "float32")
        self._end = np.zeros((0, channels), np.float32)

    def write(self, samples: np.ndarray, pilot: np.ndarray) -> None:
        """Take the next block, ``(time,)`` or ``(channel, time)``, and its evenly spaced pilot."""
        self._pilot += pilot.tolist()
        block = np.ascontiguousarray(np.atleast_2d(samples).T, np.float32)
        self._cut(self._stream.resample_chunk(block) if self._stream else block)

    def finish(self, details: dict[str, Any]) -> list[Outcome]:
        """Close the files, and return an outcome with these ``details`` for each task."""
        if self._stream:
            self._cut(self._stream.resample_chunk(self._end, last=True))
        for file in self._current:
            file.close()
        return [self._outcome(file, details) for file in self._files]

    def discard(self) -> None:
        """Remove what was written, without the cost of finishing it."""
        for file in self._current:
            file.stack.__exit__(GeneratorExit, GeneratorExit(), None)

    def _cut(self, block: np.ndarray) -> None:
        """Give each file its part of a ``(time, channel)`` block."""
        done, end = self._done, self._done + len(block)
        while self._waiting and self._waiting[-1].start < end:
            self._current.append(self._waiting.pop())
        for file in self._current:
            piece = block[max(file.start - done, 0) : int(min(file.stop, end)) - done]
            if len(piece):
                if not file.frames:
                    self._unfinished.enter_context(file.stack).enter_context(file.writer)
                file.writer.write(piece.T)
                file.frames += len(piece)
            if file.stop <= end:
                file.close()
        self._current, self._done = [file for file in self._current if file.stop > end], end

    def _outcome(self, file: _File, details: dict[str, Any]) -> Outcome:
        rate, staged = file.writer.sample_rate, file.writer.path
        start, end = file.task.span or WHOLE
        if not file.frames:
            return Outcome(file.task, error=check_span(file.task, 0) or "there are no samples")
        seconds = file.frames / rate
        if start + seconds + _OVERRUN < end < math.inf:
            file.notes.append(
                f"the segment ends at {end:g} s, but the recording at {start + seconds:g} s, so "
                "the output is shorter"
            )
        first, last = (len(self._pilot) * (file.start + n) / self._done for n in (0, file.frames))
        pilot = coarse_curve(self._pilot[math.floor(first) : math.ceil(last)])
        lost = [
            (max(a, start), min(b, end)) for a, b in details["left_out"] if a < end and b > start
        ]
        own = {"seconds": seconds, "sample_rate": rate, "pilot": pilot, "left_out": lost}
        # Labels that ask for one speaker have already said that the others are not wanted.
        has_labels = file.task.guidance.activity or file.task.context.speaker
        if lost and (file.task.track or not has_labels):
            file.notes.append(left_out_warning(lost))
        return Outcome(file.task, staged, sha256_of(staged), details | own, None, tuple(file.notes))
