"""Everything that is decided before any audio is read: guidance and output names."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from torchive.batch.segments import in_context
from torchive.batch.streams import STDOUT
from torchive.batch.task import GuidanceOptions, Task, explain
from torchive.io import AUDIO_SUFFIXES, OUTPUT_SUFFIXES, InputError, read_labels
from torchive.io.names import leads_out

FORMATS = tuple(sorted(suffix[1:] for suffix in OUTPUT_SUFFIXES))
# Each kind of guidance, by its field in GuidanceOptions, and the field that only serves that one.
_COMPANIONS = {"activity": "speaker", "enrollment": None, "direction": "array", "pilot": None}
GUIDES = ("none", *_COMPANIONS)
_NO_ARRAY = "a direction needs the positions of the microphones: add --array FILE"
_UNSAFE = re.compile(r'[/\\:*?"<>|\x00-\x1f\x7f-\x9f]|\.\.+')
_SPEAKER_BYTES = 80
_PROBLEMS_SHOWN = 10


def split_output(output: str | os.PathLike[str], format: str | None) -> tuple[Path, str, str]:
    """Return the output folder, the stem of the one output (or ``""``), and the suffix."""
    path, text = Path(output), os.fspath(output)
    if not text:
        raise ValueError("the output is empty: name a file such as talker.wav, or a folder")
    if format not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    suffix = path.suffix.lower()
    if text.endswith(("/", os.sep)) or path.is_dir() or suffix not in AUDIO_SUFFIXES:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is not a folder. Name a folder, or a file like talker.wav.")
        return path, "", f".{format or 'wav'}"
    if suffix[1:] not in FORMATS:
        raise ValueError(f"cannot write {path}: the formats are {', '.join(FORMATS)}")
    if format and format != suffix[1:]:
        raise ValueError(f"{path} is not a name for the {format} format: change one of the two")
    return path.parent, path.stem, path.suffix


def plan(
    tasks: Sequence[Task],
    stem: str,
    suffix: str,
    *,
    defaults: GuidanceOptions,
    guide: str | None,
    all_speakers: bool,
) -> list[Task]:
    """Settle the guidance of each task and the name of its output.

    Args:
        tasks: one for each recording.
        stem: the name of the only output, if the user gave one.
        suffix: of every output.
        defaults: the guidance for recordings that bring none of that kind.
        guide: the one kind of guidance to use. ``None`` uses all.
        all_speakers: make a task for each speaker in the activity file.
    """
    if guide not in (None, *GUIDES):
        raise ValueError(f"guide must be one of {', '.join(GUIDES)}, not {guide!r}")
    if all_speakers and defaults.speaker is not None:
        raise ValueError("give either --speaker or --all-speakers, not both")
    if stem and len(tasks) > 1:
        name = stem if stem == STDOUT else stem + suffix
        raise InputError(
            f"{len(tasks)} recordings cannot all be written to {name}. Give a folder as "
            "the output, or add --merge if the files are the microphones of one recording."
        )

    tasks = [_guided(task, defaults, guide) for task in tasks]
    _check_options_are_used(tasks, defaults, guide, all_speakers)
    if stem:
        tasks = [replace(tasks[0], output=stem, index=None)]
    if all_speakers:
        tasks = list(_for_each_speaker(tasks))
    tasks = in_context(tasks, by_turns=guide in (None, "activity"))
    return [replace(task, output=task.output + suffix) for task in tasks]


def _guided(task: Task, defaults: GuidanceOptions, guide: str | None) -> Task:
    given = vars(defaults) | task.guidance.given
    used: dict[str, Any] = {}
    for kind, companion in _COMPANIONS.items():
        if guide in (None, kind) and given[kind] is not None:
            used |= {name: given[name] for name in (kind, companion) if name}
    guidance = GuidanceOptions(**used)

    error = None
    has_turns = guide == "activity" and task.speaker
    if guide in _COMPANIONS and not used and not has_turns:
        error = f"--guide {guide} was asked for, but no {guide} is given for it"
    elif guidance.direction is not None and guidance.array is None:
        error = _NO_ARRAY
    return replace(task, guidance=guidance, error=task.error or error)


def _check_options_are_used(
    tasks: Sequence[Task], defaults: GuidanceOptions, guide: str | None, all_speakers: bool
) -> None:
    """Refuse an option that would be ignored for want of another."""
    used = {name for task in tasks for name in task.guidance.given}
    if all_speakers and "activity" not in used:
        raise ValueError("--all-speakers needs to know who speaks when: add --activity FILE")
    if guide is None and defaults.speaker is not None and "activity" not in used:
        raise ValueError("--speaker picks a name from a label file: add --activity FILE")
    if guide is None and defaults.array and "array" not in used:
        raise ValueError("--array is used only with a direction: add --direction AZIMUTH")
    if "direction" in used and "array" not in used:
        raise ValueError(_NO_ARRAY)
    if all_speakers and (defaults.enrollment or defaults.pilot or defaults.direction is not None):
        raise ValueError(
            "--enrollment, --direction and --pilot each describe one talker, so they cannot be "
            "combined with --all-speakers"
        )


def _for_each_speaker(tasks: Sequence[Task]) -> Iterator[Task]:
    for task in tasks:
        activity = task.guidance.activity
        try:
            if activity is None:
                raise InputError("--all-speakers needs an activity file, and it has none")
            speakers = read_labels(activity, recording=task.recording).speakers
            if not speakers:
                raise InputError(f"{activity} names no speakers: drop --all-speakers")
        except (ValueError, OSError) as error:
            yield replace(task, error=task.error or explain(error))
            continue
        for speaker, tag in speaker_tags(list(speakers)).items():
            yield replace(
                task,
                name=f"{task.name} ({speaker})",
                index=None,  # It has one entry for each utterance.
                output=f"{task.output}-{tag}",
                guidance=GuidanceOptions(activity=activity, speaker=speaker),
            )


def speaker_tags(speakers: Sequence[str]) -> dict[str, str]:
    """Return a distinct piece of a file name for each speaker."""
    spellings = Counter(_folded(speaker) for speaker in speakers)
    tags = {}
    for speaker in speakers:
        tag = _UNSAFE.sub("_", speaker).encode(errors="replace")[:_SPEAKER_BYTES]
        tags[speaker] = tag.decode(errors="ignore")
        if tags[speaker] != speaker or spellings[_folded(speaker)] > 1:
            digest = hashlib.sha256(speaker.encode(errors="replace")).hexdigest()
            tags[speaker] += f"-{digest[:6]}"
    return tags


def check_outputs(tasks: Sequence[Task], folder: Path, model: Path | None) -> None:
    """Refuse outputs that leave ``folder``, share a name, or would replace an input."""
    problems = list(_escapes(tasks, folder))
    problems = problems or [*_collisions(tasks, folder), *_replaced_inputs(tasks, folder, model)]
    if len(problems) == 1:
        raise InputError(f"{problems[0]}. Nothing was written.")
    if problems:
        lines = problems[:_PROBLEMS_SHOWN]
        if len(problems) > len(lines):
            lines.append(f"and {len(problems) - len(lines)} more")
        raise InputError("\n  ".join(["nothing was written, because", *lines]))


def _folded(name: str) -> str:
    """Return ``name`` as the file systems of macOS and Windows compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def _escapes(tasks: Sequence[Task], folder: Path) -> Iterator[str]:
    root = folder.resolve()
    for task in tasks:
        # Windows paths know both kinds of slash, so a manifest is judged alike everywhere.
        spelled = PureWindowsPath(task.output)
        if "\0" in task.output or not spelled.stem.strip(".") or not spelled.suffix:
            yield f"{task.name!r} cannot be a file name: change the id"
        elif leads_out(task.output):
            yield f"{task.name!r} leads out of {folder}: use an id without '..' or a leading slash"
        elif not Path(os.path.realpath((root / task.output).parent)).is_relative_to(root):
            yield f"{task.name!r} leads out of {folder} through a link: remove the link"


def _collisions(tasks: Sequence[Task], folder: Path) -> Iterator[str]:
    owners: dict[str, Task] = {}
    for task in tasks:
        first = owners.setdefault(_folded(task.output), task)
        if first is not task:
            yield (
                f"{first.name} and {task.name} would both be written to {folder / task.output}: "
                "rename one, use separate output folders, or give them distinct ids in a manifest"
            )
    for task in tasks:
        for parent in PurePosixPath(task.output).parents:
            if other := owners.get(_folded(str(parent))):
                yield (
                    f"{folder / parent} would be the output of {other.name} and a folder for "
                    f"{task.name}: rename one"
                )


def _replaced_inputs(tasks: Sequence[Task], folder: Path, model: Path | None) -> Iterator[str]:
    paths = {path for task in tasks for path in (*task.inputs, *task.references)}
    inputs = {_identity(path) for path in paths | ({model} if model else set())}
    for task in tasks:
        if _identity(folder / task.output) in inputs:
            yield (
                f"{folder / task.output} is an input, and the output of {task.name} would "
                "overwrite it: choose another output"
            )


def _identity(path: Path) -> object:
    """Return something that is equal for all spellings of a file, and for links to it."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino
