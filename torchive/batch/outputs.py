"""From one pass through the pipeline to its files: resampled, and cut into segments."""

import math
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soxr

from torchive.batch.task import WHOLE, Outcome, Task, found_speaker
from torchive.io import AudioWriter
from torchive.io.atomic import write_text
from torchive.io.excerpts import in_frames
from torchive.io.labels.nist import format_rttm
from torchive.io.labels.spans import Label
from torchive.io.record import sha256_of
from torchive.io.report import coarse_curve

_OVERRUN = 0.1  # seconds by which rounded times may pass the end of a recording unremarked


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the warnings of a block to ``notes``, each as one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            notes += (" ".join(str(warning.message).split()) for warning in caught)


@dataclass
class _File:
    task: Task
    writer: AudioWriter
    start: int  # in the pass
    stop: float
    frames: int = 0
    notes: list[str] = field(default_factory=list)
    stack: ExitStack = field(default_factory=ExitStack)

    def close(self) -> None:
        with noting(self.notes):
            self.stack.close()


class Outputs:
    """Writes each task's span of one signal, which begins with the tasks' context.

    Args:
        rates: of the signal, and of the files.
        unfinished: discards the files that are open when it is left with an error.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        staging: Path,
        rates: tuple[int, int],
        bits: int | None,
        unfinished: ExitStack,
    ) -> None:
        rate = rates[1]
        origin = round(tasks[0].context.window[0] * rate)
        self._files: list[_File] = []
        for task in tasks:
            start, count = in_frames(task.span or WHOLE, rate)
            stop = math.inf if count is None else start - origin + count
            writer = AudioWriter(_staged(task, staging), rate, bits=bits)
            self._files.append(_File(task, writer, start - origin, stop))
        self._waiting = sorted(self._files, key=lambda file: -file.start)
        self._current: list[_File] = []
        self._pilot: list[float] = []
        self._done, self._unfinished = 0, unfinished
        self._stream = None if rates[0] == rate else soxr.ResampleStream(*rates, 1, "float32")

    def write(self, samples: np.ndarray, pilot: np.ndarray) -> None:
        """Take the next block of the signal, and its evenly spaced pilot."""
        self._pilot += pilot.tolist()
        if self._stream:
            samples = self._stream.resample_chunk(np.ascontiguousarray(samples, np.float32))
        self._cut(samples)

    def finish(self) -> list[Outcome]:
        """Close the files, and return an outcome for each task."""
        if self._stream:
            self._cut(self._stream.resample_chunk(np.zeros(0, np.float32), last=True))
        for file in self._current:
            file.close()
        pilot = np.asarray(self._pilot)
        return [_outcome(file, pilot, self._done) for file in self._files]

    def _cut(self, block: np.ndarray) -> None:
        done, end = self._done, self._done + len(block)
        while self._waiting and self._waiting[-1].start < end:
            self._current.append(self._waiting.pop())
        for file in self._current:
            piece = block[max(file.start - done, 0) : int(min(file.stop, end)) - done]
            if len(piece):
                if not file.frames:
                    self._unfinished.enter_context(file.stack).enter_context(file.writer)
                file.writer.write(piece)
                file.frames += len(piece)
            if file.stop <= end:
                file.close()
        self._current, self._done = [file for file in self._current if file.stop > end], end


def with_rttm(task: Task, tracks: Sequence[Outcome], staging: Path) -> Outcome:
    """Write when the people of the tracks speak, and return the outcome of the whole meeting."""
    name = task.recording[0] if task.recording else Path(task.output).stem
    labels = (
        Label(start, end, found_speaker(index), name)
        for index, track in enumerate(tracks)
        for start, end in track.spans
    )
    staged = _staged(task, staging)
    write_text(staged, format_rttm(labels))
    seconds = tracks[0].seconds if tracks else None
    return Outcome(staged=staged, sha256=sha256_of(staged), seconds=seconds, tracks=tuple(tracks))


def _staged(task: Task, staging: Path) -> Path:
    # A cluster may try a task twice at once, so each attempt has a name of its own.
    return staging / f"{uuid.uuid4().hex}{Path(task.output).suffix}"


def _outcome(file: _File, pilot: np.ndarray, total: int) -> Outcome:
    rate, staged = file.writer.sample_rate, file.writer.path
    start, end = file.task.span or WHOLE
    if not file.frames:
        cause = "is empty" if file.stop == file.start else "lies past the end of the recording"
        return Outcome(error=f"the segment from {start:g} s {cause}")
    seconds = file.frames / rate
    if start + seconds + _OVERRUN < end < math.inf:
        file.notes.append(
            f"the segment ends at {end:g} s, but the recording at {start + seconds:g} s, so the "
            "output is shorter"
        )
    first, last = (len(pilot) * frame / total for frame in (file.start, file.start + file.frames))
    return Outcome(
        staged=staged,
        sha256=sha256_of(staged),
        seconds=seconds,
        sample_rate=rate,
        pilot=tuple(coarse_curve(pilot[math.floor(first) : math.ceil(last)])),
        warnings=tuple(note.replace(str(staged), file.task.output) for note in file.notes),
    )
