"""One task, from its input files to finished files in the staging folder."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchive.batch.opening import open_microphones, read_guidance
from torchive.batch.outputs import noting, resampled, write_outputs
from torchive.batch.segments import passes
from torchive.batch.settings import Settings
from torchive.batch.streams import STDIN
from torchive.batch.task import Advance, Outcome, SetupError, Task, explain
from torchive.io.excerpts import Excerpt, Excerpts

if TYPE_CHECKING:
    from torchive import OGIVEExtractor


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
        task, settings = tasks[0], self.settings
        excerpt = self.excerpts.cut(task.context.window)
        rate, new_rate = excerpt.sample_rate, settings.sample_rate or excerpt.sample_rate
        pilot: list[float] = []
        is_empty = excerpt.frames == 0 or _starts_too_late(tasks, excerpt)
        talker = iter(()) if is_empty else self._talker(task, excerpt, pilot)
        blocks = resampled(talker, rate, new_rate)
        return write_outputs(blocks, pilot, tasks, self.staging, new_rate, settings.bits)

    def _talker(self, task: Task, excerpt: Excerpt, pilot: list[float]) -> Iterator[np.ndarray]:
        """Yield the talker's samples, and fill ``pilot``. Only this calls the pipeline."""
        from torchive.pipeline import Guidance, extract_blocks

        guidance = Guidance(**read_guidance(task, self.used))
        extractor, stages = _load(self.settings, self.reference)
        for block in extract_blocks(excerpt, extractor, guidance, **stages):
            yield block.samples
            pilot.extend(block.pilot.tolist())
            self.done += len(block.samples) / excerpt.sample_rate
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
