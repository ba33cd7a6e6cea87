"""From one pass through the pipeline to its files: resampled, and cut into segments."""

import math
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soxr

from torchive.batch.task import WHOLE, Outcome, Task
from torchive.io import AudioWriter
from torchive.io.excerpts import in_frames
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


def resampled(blocks: Iterable[np.ndarray], rate: int, new_rate: int) -> Iterator[np.ndarray]:
    """Yield mono blocks at another rate, without a delay."""
    if rate == new_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(rate, new_rate, 1, dtype="float32")
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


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


def write_outputs(
    blocks: Iterable[np.ndarray],
    pilot: Sequence[float],
    tasks: Sequence[Task],
    staging: Path,
    rate: int,
    bits: int | None,
) -> list[Outcome]:
    """Write each task's span of the blocks, which begin with the tasks' context.

    Args:
        pilot: evenly spaced over the blocks, and whole once they have all been taken.
    """
    origin = round(tasks[0].context.window[0] * rate)
    files = []
    for task in tasks:
        start, count = in_frames(task.span or WHOLE, rate)
        # A cluster may try a task twice at once, so each attempt has a name of its own.
        staged = staging / f"{uuid.uuid4().hex}{Path(task.output).suffix}"
        stop = math.inf if count is None else start - origin + count
        files.append(_File(task, AudioWriter(staged, rate, bits=bits), start - origin, stop))

    waiting, done = sorted(files, key=lambda file: -file.start), 0
    current: list[_File] = []
    with ExitStack() as unfinished:
        for block in blocks:
            end = done + len(block)
            while waiting and waiting[-1].start < end:
                current.append(waiting.pop())
            for file in current:
                piece = block[max(file.start - done, 0) : int(min(file.stop, end)) - done]
                if len(piece):
                    if not file.frames:
                        unfinished.enter_context(file.stack).enter_context(file.writer)
                    file.writer.write(piece)
                    file.frames += len(piece)
                if file.stop <= end:
                    file.close()
            current, done = [file for file in current if file.stop > end], end
        for file in current:
            file.close()
    return [_outcome(file, np.asarray(pilot), done) for file in files]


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
