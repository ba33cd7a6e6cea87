"""One task, from its input files to a finished file in the staging folder."""

import uuid
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchive.batch.settings import Settings
from torchive.batch.task import Advance, Outcome, SetupError, Task, explain
from torchive.io import AudioWriter, open_audio, read_array, read_labels
from torchive.io.record import sha256_of
from torchive.io.report import coarse_curve

if TYPE_CHECKING:
    from torchive import OGIVEExtractor


def extract_task(settings: Settings, task: Task, staging: Path, advance: Advance) -> Outcome:
    """Do ``task``. What goes wrong with its files is in the outcome, and is never raised."""
    extractor = _load(settings)
    # A cluster may try a task twice at once, so each attempt has a name of its own.
    staged = staging / f"{uuid.uuid4().hex}{Path(task.output).suffix}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            outcome = _extract(extractor, settings, task, staged, advance)
        except Exception as error:
            outcome = Outcome(error=explain(error).replace(str(staged), task.output))
    notes = dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught)
    return replace(outcome, warnings=tuple(n.replace(str(staged), task.output) for n in notes))


@lru_cache(maxsize=1)
def _load(settings: Settings) -> "OGIVEExtractor":
    try:
        from torchive.pipeline import load_extractor

        _check_device(settings.device)
        return load_extractor(
            blind=settings.blind,
            model=settings.model,
            reference_channel=settings.reference_index,
            device=settings.device,
        )
    except Exception as error:
        raise SetupError(explain(error)) from error


def _check_device(device: str) -> None:
    import torch

    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"cannot use --device {device} ({reason}). Try --device cpu.") from error


def _extract(
    extractor: "OGIVEExtractor", settings: Settings, task: Task, staged: Path, advance: Advance
) -> Outcome:
    from torchive.pipeline import Guidance, extract_blocks

    pilot: list[float] = []
    done = 0
    with ExitStack() as stack:
        reader = stack.enter_context(open_audio(task.mixture, channels=settings.channels))
        rate, length = reader.sample_rate, reader.duration
        advance(0.0, length)
        guidance = Guidance(**_read_guidance(task, settings.channels))
        writer = stack.enter_context(AudioWriter(staged, rate))
        for block in extract_blocks(reader, extractor, guidance):
            writer.write(block.samples)
            pilot.extend(block.pilot.tolist())
            done += len(block.samples)
            advance(done / rate, length)
            if not staged.parent.is_dir():
                raise OSError("the run was stopped")
    curve = tuple(coarse_curve(pilot))
    return Outcome(staged=staged, sha256=sha256_of(staged), seconds=done / rate, pilot=curve)


def _read_guidance(task: Task, channels: Sequence[int] | None) -> dict[str, Any]:
    """Return the arguments of the pipeline's ``Guidance``, which opens audio files itself."""
    guidance = task.guidance.given
    speaker = guidance.pop("speaker", None)
    if path := task.guidance.activity:
        spans, others = read_labels(path, recording=task.recording).select(speaker)
        guidance |= {"activity": spans, "other_activity": others or None}
    if path := task.guidance.array:
        guidance["array"] = array = read_array(path)
        if channels:
            with open_audio(task.mixture) as whole:
                if len(array) == whole.channels:  # Otherwise it lists only the chosen ones.
                    guidance["array"] = array[list(channels)]
    return guidance
