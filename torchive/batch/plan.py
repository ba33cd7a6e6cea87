"""What is decided before any audio is read: each task's guidance and the name of its output."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchive.batch.meetings import for_each_speaker
from torchive.batch.segments import in_context
from torchive.batch.settings import BatchSettings
from torchive.batch.streams import STDOUT
from torchive.batch.task import GuidanceOptions, Task
from torchive.io import AUDIO_SUFFIXES, OUTPUT_SUFFIXES, InputError
from torchive.io.writing import same_suffix

FORMATS = (*sorted(suffix[1:] for suffix in OUTPUT_SUFFIXES), "same")
# Each kind of guidance, and the option that is used only together with it.
_COMPANIONS = {"activity": "speaker", "enrollment": None, "direction": "array", "pilot": None}
_NO_ARRAY = "a direction needs the positions of the microphones: add --array FILE"


def split_output(output: str | os.PathLike[str], format: str | None) -> tuple[Path, str, str]:
    """Return the output folder, the stem of the one output (or ``""``), and the suffix.

    The suffix is empty if each output takes that of its input.
    """
    path, text = Path(output), os.fspath(output)
    if not text:
        raise ValueError("the output is empty: name a file such as talker.wav, or a folder")
    if format not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    suffix = path.suffix.lower()
    if text.endswith(("/", os.sep)) or path.is_dir() or suffix not in AUDIO_SUFFIXES:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is not a folder. Name a folder, or a file like talker.wav.")
        return path, "", "" if format == "same" else f".{format or 'wav'}"
    if suffix[1:] not in FORMATS:
        raise ValueError(f"cannot write {path}: the formats are {', '.join(FORMATS[:-1])}")
    if format not in (None, "same", suffix[1:]):
        raise ValueError(f"{path} is not a name for the {format} format: change one of the two")
    return path.parent, path.stem, path.suffix


def plan(tasks: Sequence[Task], stem: str, suffix: str, settings: BatchSettings) -> list[Task]:
    """Return the tasks of a run, given one for each recording.

    Args:
        stem: the name of the only output, if the user gave one.
        suffix: the suffix of every audio output, or empty for that of each input.
    """
    if stem and len(tasks) > 1:
        name = stem if stem == STDOUT else stem + suffix
        raise InputError(
            f"{len(tasks)} recordings cannot all be written to {name}. Give a folder as "
            "the output, or add --merge if the files are the microphones of one recording."
        )
    if stem:
        tasks = [replace(tasks[0], stem=stem, index=None)]
    guide = "none" if settings.wanted == "everyone" else settings.guide
    tasks = [replace(task, suffix=suffix or _own_suffix(task)) for task in tasks]
    tasks = [_guided(task, settings.guidance, guide) for task in tasks]
    if settings.wanted == "everyone":
        tasks = [replace(task, guidance=GuidanceOptions()) for task in tasks]
    _check_options_are_used(tasks, settings)
    if settings.wanted == "all_speakers":
        tasks = [track for task in tasks for track in for_each_speaker(task)]
        if settings.speakers is not None and not any(task.diarize for task in tasks):
            raise ValueError("the activity file already says who speaks: drop it, or --speakers")
    if stem == STDOUT and (tasks[0].diarize or len(tasks) > 1):
        raise ValueError("the speakers cannot share standard output: use --speaker or --everyone")
    by_turns = settings.wanted == "talker" and guide in (None, "activity")
    return in_context(tasks, by_turns=by_turns)


def _own_suffix(task: Task) -> str:
    return same_suffix(task.utterance.mixture[0]) if task.utterance.mixture else ".wav"


def _guided(task: Task, defaults: GuidanceOptions, guide: str | None) -> Task:
    given = vars(defaults).copy()
    for name in given:
        if (own := getattr(task.utterance, name)) is not None:
            given[name] = own.absolute() if isinstance(own, Path) else own
    used: dict[str, Any] = {}
    for kind, companion in _COMPANIONS.items():
        if guide in (None, kind) and given[kind] is not None:
            used |= {name: given[name] for name in (kind, companion) if name}
    is_guided = bool(used)
    if given["direction"] is None:  # The array then serves to find the talker's direction.
        used["array"] = given["array"]
    guidance = GuidanceOptions(**used)

    error = None
    has_turns = guide == "activity" and task.speaker
    if guide in _COMPANIONS and not is_guided and not has_turns:
        error = f"--guide {guide} was asked for, but no {guide} is given for it"
    elif guidance.direction is not None and guidance.array is None:
        error = _NO_ARRAY
    return replace(task, guidance=guidance, error=task.error or error)


def _check_options_are_used(tasks: Sequence[Task], settings: BatchSettings) -> None:
    """Refuse an option that would be ignored, because another is missing or contradicts it."""
    flags, guide = settings.guidance.given, settings.guide
    used = {name for task in tasks for name in task.guidance.given}
    if settings.wanted == "everyone" and "array" in flags:
        raise ValueError("--array gives each talker's direction, and --everyone has none: drop one")
    choosing = [*flags, *["guide"] * (guide not in (None, "none"))]
    if settings.wanted == "everyone" and choosing:
        raise ValueError(
            f"--everyone keeps all the people, and --{choosing[0]} is for choosing among them: "
            "give one of the two"
        )
    if settings.wanted == "all_speakers":
        if guide not in (None, "none", "activity"):
            raise ValueError(f"--guide {guide} follows one talker: drop it, or --all-speakers")
        for name in flags.keys() & {"speaker", "enrollment", "direction", "pilot"}:
            raise ValueError(f"--{name} describes one talker: drop it, or --all-speakers")
        if guide == "none" and "activity" in flags:
            raise ValueError("--guide none would ignore --activity: drop one of the two")
        if guide == "activity" and "activity" not in used:
            raise ValueError("--guide activity needs to know who speaks when: add --activity FILE")
    if settings.wanted == "talker" and settings.speakers is not None:
        raise ValueError(
            "--speakers is the number of people to find: add --all-speakers or --everyone. To "
            "pick a name from a label file, use --speaker."
        )
    if guide is None and "speaker" in flags and "activity" not in used:
        raise ValueError("--speaker picks a name from a label file: add --activity FILE")
    if "direction" in used and "array" not in used:
        raise ValueError(_NO_ARRAY)
