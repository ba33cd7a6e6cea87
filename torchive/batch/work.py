"""One task, from its input files to finished files in the staging folder."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchive.batch.opening import open_microphones, read_guidance
from torchive.batch.outputs import Outputs, noting, with_rttm
from torchive.batch.segments import passes
from torchive.batch.settings import Settings
from torchive.batch.streams import STDIN
from torchive.batch.task import Advance, Outcome, SetupError, Task, explain
from torchive.io.excerpts import Excerpt, Excerpts

if TYPE_CHECKING:
    from torchive import OGIVEExtractor
    from torchive.pipeline import Meeting


def extract_task(settings: Settings, task: Task, staging: Path, advance: Advance) -> Outcome:
    """Do ``task``. What goes wrong with its files is in the outcome, and is never raised."""
    _load(settings, settings.reference_index)
    outcomes: dict[str, Outcome] = {}
    opening: list[str] = []
    with ExitStack() as stack:
        job = None
        for tasks in passes(task.parts or [task]):
            notes: list[str] = []
            try:
                with noting(opening):
                    job = job or _Job(settings, task, staging, advance, stack)
                with noting(notes):
                    made = job.extract(tasks)
            except Exception as error:
                made = [Outcome(error=explain(error))] * len(tasks)
            for part, outcome in zip(tasks, made, strict=True):
                outcomes[part.output] = _for_the_user(outcome, opening + notes, part, staging)
    if not task.parts:
        return outcomes[task.output]
    return Outcome(parts=outcomes, seconds=job.done if job else None)


@dataclass(frozen=True, kw_only=True)
class _Watched(Excerpt):
    """An excerpt that tells how many of its seconds have been read."""

    tell: Callable[[float], None]

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        read = 0
        for block in super().blocks(frames):
            yield block
            read += block.shape[1]
            self.tell(read / self.sample_rate)


class _Job:
    """An open recording, and the passes that are made through it."""

    def __init__(
        self, settings: Settings, task: Task, staging: Path, advance: Advance, stack: ExitStack
    ) -> None:
        self.settings, self.staging, self.advance = settings, staging, advance
        reader, self.used, self.reference = open_microphones(task, settings)
        self.excerpts = Excerpts(stack.enter_context(closing(reader)))
        windows = [tasks[0].context.window for tasks in passes(task.parts or [task])]
        self.done, self.total = 0.0, None
        if length := reader.duration:
            self.total = sum(max(min(end, length) - start, 0) for start, end in windows)
        advance(self.done, self.total)

    def extract(self, tasks: Sequence[Task]) -> list[Outcome]:
        """Make the outputs of tasks that share their context and their guidance."""
        excerpt = self.excerpts.cut(tasks[0].context.window)
        with ExitStack() as files:
            if excerpt.frames == 0 or _starts_too_late(tasks, excerpt):
                named = [task.track(0) if task.wanted == "people" else task for task in tasks]
                return self._outputs(named, excerpt, files).finish()  # Each says why it is empty.
            make = {"talker": self._talker, "people": self._people, "everyone": self._everyone}
            return make[tasks[0].wanted](tasks, excerpt, files)

    def _talker(self, tasks: Sequence[Task], excerpt: Excerpt, files: ExitStack) -> list[Outcome]:
        from torchive.pipeline import Guidance, best_channel, extract_blocks

        guidance, channel = Guidance(**read_guidance(tasks[0], self.used)), self.reference
        if self.settings.takes_nearest(tasks[0]) and excerpt.channels > 1:
            channel = best_channel(excerpt, _load(self.settings, channel)[0], guidance)
        extractor, stages = _load(self.settings, channel)
        outputs = self._outputs(tasks, excerpt, files)
        blocks = extract_blocks(excerpt, extractor, guidance, **stages)
        try:
            while True:
                outputs.write(*(block := next(blocks)))
                self._reach(self.done + len(block.samples) / excerpt.sample_rate)
        except StopIteration as end:
            channel = channel if end.value is None else end.value
        return [replace(made, channels=(excerpt.numbers[channel],)) for made in outputs.finish()]

    def _people(self, tasks: Sequence[Task], excerpt: Excerpt, files: ExitStack) -> list[Outcome]:
        meeting = self._meeting(tasks[0], excerpt)
        outputs = [
            self._outputs([task.track(index) for task in tasks], excerpt, files)
            for index in range(len(meeting.spans))
        ]
        for blocks in meeting.blocks():
            for output, block in zip(outputs, blocks, strict=True):
                output.write(*block)
            self._reach(self.done + len(blocks[0].samples) / excerpt.sample_rate / 2)
        people, origin = [], excerpt.start / excerpt.sample_rate
        for output, own, c in zip(outputs, meeting.spans, meeting.reference_channels, strict=True):
            spans = tuple((round(origin + a, 3), round(origin + b, 3)) for a, b in own)
            channels = (excerpt.numbers[c],)
            people.append([replace(o, channels=channels, spans=spans) for o in output.finish()])
        return [
            with_rttm(task, [person[k] for person in people], self.staging)
            for k, task in enumerate(tasks)
        ]

    def _everyone(self, tasks: Sequence[Task], excerpt: Excerpt, files: ExitStack) -> list[Outcome]:
        meeting, outputs = self._meeting(tasks[0], excerpt), self._outputs(tasks, excerpt, files)
        for block in meeting.everyone():
            outputs.write(*block)
            self._reach(self.done + len(block.samples) / excerpt.sample_rate / 2)
        used = sorted(set(meeting.reference_channels)) or [self.reference]
        channels = tuple(excerpt.numbers[channel] for channel in used)
        return [replace(made, channels=channels) for made in outputs.finish()]

    def _meeting(self, task: Task, excerpt: Excerpt) -> "Meeting":
        """Find the people, which counts as half of the work."""
        from torchive.pipeline import find_speakers

        before, is_searching = self.done, True

        def tell(seconds: float) -> None:
            if is_searching:
                self._reach(max(self.done, before + seconds / 2))

        extractor, stages = _load(self.settings, self.reference)
        meeting = find_speakers(
            _Watched(**vars(excerpt), tell=tell),
            extractor,
            speakers=task.speakers,
            nearest=self.settings.takes_nearest(task),
            **stages,
        )
        is_searching = False
        return meeting

    def _outputs(self, tasks: Sequence[Task], excerpt: Excerpt, files: ExitStack) -> Outputs:
        rates = excerpt.sample_rate, self.settings.sample_rate or excerpt.sample_rate
        return Outputs(tasks, self.staging, rates, self.settings.bits, files)

    def _reach(self, seconds: float) -> None:
        self.done = seconds
        self.advance(self.done, self.total)
        if not self.staging.is_dir():
            raise OSError("the run was stopped")


def _starts_too_late(tasks: Sequence[Task], excerpt: Excerpt) -> bool:
    end = (excerpt.start + (excerpt.frames or np.inf)) / excerpt.sample_rate
    return all(task.span and task.span[0] >= end for task in tasks)


def _for_the_user(outcome: Outcome, notes: list[str], task: Task, staging: Path) -> Outcome:
    """Add the warnings, and put the names that the user knows in place of temporary ones."""

    def plain(text: str) -> str:
        text = re.sub(rf"{re.escape(str(staging))}.\w+\.\w+", lambda _: task.output, text)
        return text.replace(str(task.mixture[0]), STDIN) if task.name == STDIN else text

    warnings = tuple(dict.fromkeys(map(plain, (*notes, *outcome.warnings))))
    return replace(outcome, error=outcome.error and plain(outcome.error), warnings=warnings)


@lru_cache(maxsize=2)
def _load(settings: Settings, reference: int) -> tuple["OGIVEExtractor", dict[str, Any]]:
    """Return the extractor, and the pipeline's arguments for the other stages."""
    try:
        from torchive import PostFilter
        from torchive.pipeline import load_extractor

        _check_device(settings.device)
        extractor = load_extractor(
            blind=settings.blind,
            model=settings.model,
            reference_channel=reference,
            device=settings.device,
        )
        return extractor, {
            "dereverb": settings.dereverb,
            "denoise": settings.denoise and PostFilter.from_pretrained(settings.postfilter),
            "max_attenuation": settings.max_attenuation,
        }
    except Exception as error:
        raise SetupError(explain(error)) from error


def _check_device(device: str) -> None:
    import torch

    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"cannot use --device {device} ({reason}). Try --device cpu.") from error
