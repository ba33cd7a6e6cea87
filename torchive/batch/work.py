"""One job, from its input files through the pipeline to finished files in the staging folder."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchive.batch.grouping import recordings
from torchive.batch.meetings import with_rttm
from torchive.batch.opening import open_microphones, open_playback, read_guidance
from torchive.batch.outputs import (
    TrackWriter,
    check_span,
    collect_warnings,
    open_writer,
    staged_path,
)
from torchive.batch.segments import passes
from torchive.batch.settings import BatchSettings
from torchive.batch.streams import STDIN
from torchive.batch.task import Advance, Job, Outcome, Task, explain, failure
from torchive.pipeline.results import OTHERS, Output
from torchive.segments import Span
from torchive.segments.spans import union

if TYPE_CHECKING:
    from torchive.pipeline.models import Models

_READS = 4  # Screening and diarization read a long recording about this often.
_LABEL_ERROR = 0.25  # Seconds by which a label may miss its speech: NIST's usual collar.


def run_job(settings: BatchSettings, job: Job, staging: Path, advance: Advance) -> list[Outcome]:
    """Return an outcome for each file of a job. A fault of its inputs is an outcome too."""
    models, parts = settings.models, recordings(job)
    with ExitStack() as stack:
        # The files of a group are short, so they show their progress only when they are done.
        tell = advance if len(parts) == 1 else lambda *_: None
        files = [_Opening(partial(_OpenJob, settings, models, p, tell, stack)) for p in parts]
        if len(files) > 1:
            _solve_together(files)
        pairs = zip(files, parts, strict=True)
        return [o for file, part in pairs for own in passes(part) for o in file.run(own, staging)]


class _Opening:
    """A recording that is opened when it is first needed, and the warnings that this gave."""

    def __init__(self, opener: Callable[[], "_OpenJob"]) -> None:
        self.open = cache(opener)
        self.notes: list[str] = []

    def run(self, tasks: Sequence[Task], staging: Path) -> list[Outcome]:
        notes: list[str] = []
        try:
            with collect_warnings(self.notes):
                recording = self.open()
            with collect_warnings(notes):
                made = recording.extract(tasks, staging)
        except Exception as error:
            made = failure(tasks, explain(error))
        # A recording's warnings go with the task's own file, and not with each found track.
        own = {task.output: self.notes + notes for task in tasks}
        return [_for_the_user(o, own.get(o.task.output, []), staging) for o in made]


def _solve_together(files: Sequence[_Opening]) -> None:
    """Run the extractor on all files at once. Whatever fails is tried again with its own file."""
    from torchive.stages.chunk import solve_together

    chunks = []
    for file in files:
        with suppress(Exception), collect_warnings(file.notes):
            chunks.append(next(iter(file.open().pipeline.prepare().chunks)))
    with suppress(RuntimeError):  # The device may lack the memory.
        solve_together([chunk for chunk in chunks if chunk.whole and not chunk.isolated])


class _OpenJob:
    """The open recording of a job, its pipeline, and the job's progress."""

    def __init__(
        self, settings: BatchSettings, models: "Models", job: Job, tell: Advance, stack: ExitStack
    ) -> None:
        from torchive.pipeline.models import at_channel
        from torchive.pipeline.order import Pipeline

        readers, reference = open_microphones(job[0], settings)
        self.settings, self.tell = settings, tell
        # These are seconds: of the passes that are done, and of the current pass.
        self.done = self.start = self.length = self.read = self.written = 0.0
        self.duration, self.total = readers[0].duration or math.inf, None
        if self.duration < math.inf:
            self.total = sum(self._length(tasks[0].context.window) for tasks in passes(job))
        tell(0, self.total)
        for reader in map(stack.enter_context, readers):
            reader.blocks = partial(self._watched, reader.blocks, reader.sample_rate)  # type: ignore[method-assign]
        own = settings.for_pipeline(job[0])
        own = own if own.nearest else replace(own, reference_channel=reference)
        models = replace(models, extractor=at_channel(models.extractor, reference))
        playback = open_playback(job[0], settings)
        self.pipeline = Pipeline(readers, own, models, playback and stack.enter_context(playback))
        # The outputs are on the clock of the reference channel, so its file gives the picture.
        self.source = [reader for reader in readers for _ in reader.numbers][reference]

    def extract(self, tasks: Sequence[Task], staging: Path) -> list[Outcome]:
        """Make the files of tasks that share their window and their guidance, in one pass."""
        from torchive.pipeline import Guidance

        recording, window = self.pipeline.recording, tasks[0].context.window
        rate, excerpt = recording.sample_rate, self.pipeline.excerpts.cut(window)
        if excerpt.frames is not None:
            end = (excerpt.start + excerpt.frames) / rate
            if all(errors := [check_span(task, end) for task in tasks]):
                return [Outcome(task, error=e) for task, e in zip(tasks, errors, strict=True)]
        # This refuses, before the work, a format that cannot hold the source's streams.
        with warnings.catch_warnings(action="ignore"):
            open_writer(staging / f"0{tasks[0].suffix}", tasks[0], self.source, self.settings)
        self.done += self.written
        self.start, self.length = excerpt.start / rate, self._length(window)
        self.read = self.written = 0
        guidance = read_guidance(tasks[0], self.settings, recording.numbers)
        result = self.pipeline.run(Guidance(**guidance), window)
        with ExitStack() as unfinished:
            writers, width = [], recording.channels if self.settings.keep_channels else 1
            for output in result.outputs:
                tracks = [replace(task, track=output.speaker or task.track) for task in tasks]
                writers.append(
                    TrackWriter(tracks, staging, self.source, width, self.settings, unfinished)
                )
            for blocks in result.blocks():
                for writer, block in zip(writers, blocks, strict=True):
                    writer.write(*block)
                self.written += blocks[0].samples.shape[-1] / rate
                self._tell_progress()
                if not staging.is_dir():
                    raise OSError("the run was stopped")
            made = []
            # The other people of a labelled meeting are not lost, since they have their own files.
            labelled = guidance.get("other_activity") if tasks[0].track else None
            for writer, output in zip(writers, result.outputs, strict=True):
                if output.speaker == OTHERS and not output.spans:
                    writer.discard()
                else:
                    made.append(writer.finish(self._details(output, labelled or [])))
        return [
            outcome
            for k, task in enumerate(tasks)
            for outcome in with_rttm(task, [own[k] for own in made], staged_path(task, staging))
        ]

    def _details(self, output: Output, kept: list[Span]) -> dict[str, Any]:
        """Return what the record keeps of an output, in the recording's own channels and times."""
        channels = [self.pipeline.recording.numbers[place] for place in output.channels]
        details: dict[str, Any] = {"reference_channel": channels[0]}
        if len(channels) > 1:
            details["reference_channels"] = channels
        if self.settings.keep_channels:
            details["channels"] = self.pipeline.recording.numbers
        if output.azimuth is not None:
            details["azimuth"] = round(float(output.azimuth), 1)
        times = {"left_out": _outside(output.left_out, kept)}
        for name, spans in (times | {"spans": output.spans} if output.speaker else times).items():
            details[name] = (self.start + np.array(spans)).round(3).tolist()
        return details

    def _length(self, window: Span) -> float:
        return max(min(window[1], self.duration) - window[0], 0)

    def _watched(self, blocks: Any, rate: int, frames: int, start: int = 0) -> Iterator[np.ndarray]:
        for block in blocks(frames, start=start):
            yield block
            self.read += block.shape[1] / rate
            self._tell_progress()

    def _tell_progress(self) -> None:
        """Count the reading that comes before any writing as half of a pass's work."""
        prepared = max(min(self.read / _READS, self.length), self.written)
        self.tell(self.done + (prepared + self.written) / 2, self.total)


def _outside(spans: list[Span], labels: list[Span]) -> list[Span]:
    """Return the parts of the spans that no label covers."""
    covered = union((start - _LABEL_ERROR, end + _LABEL_ERROR) for start, end in labels)
    edges = [-math.inf, *chain(*covered), math.inf]
    gaps = list(zip(edges[::2], edges[1::2], strict=True))
    return [(max(a, c), min(b, d)) for a, b in spans for c, d in gaps if a < d and b > c]


def _for_the_user(outcome: Outcome, notes: list[str], staging: Path) -> Outcome:
    """Add the warnings, and put the names that the user knows in place of temporary ones."""
    task = outcome.task

    def plain(text: str) -> str:
        text = re.sub(rf"{re.escape(str(staging))}.\w+\.\w+", lambda _: task.output, text)
        return text.replace(str(task.inputs[0]), STDIN) if task.utterance.id == STDIN else text

    warnings = tuple(dict.fromkeys(map(plain, (*notes, *outcome.warnings))))
    return replace(outcome, error=outcome.error and plain(outcome.error), warnings=warnings)
