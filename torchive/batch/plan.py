"""Everything that is decided before any audio is read: guidance and output names."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from torchive._arguments import count
from torchive.batch.segments import in_context
from torchive.batch.streams import STDOUT
from torchive.batch.task import RTTM, GuidanceOptions, Task, explain, meeting_of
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
    everyone: bool = False,
    speakers: int | None = None,
) -> list[Task]:
    """Settle the guidance of each task and the name of its output.

    Args:
        tasks: one for each recording.
        stem: the name of the only output, if the user gave one.
        suffix: of every output.
        defaults: the guidance for recordings that bring none of that kind.
        guide: the one kind of guidance to use. ``None`` uses all.
        all_speakers: make a task for each speaker in the activity file, or without one a task
            that finds them.
        everyone: each task is for all the people together.
        speakers: how many there are to find.
    """
    if guide not in (None, *GUIDES):
        raise ValueError(f"guide must be one of {', '.join(GUIDES)}, not {guide!r}")
    if all_speakers and defaults.speaker is not None:
        raise ValueError("give either --speaker or --all-speakers, not both")
    if everyone:
        _check_everyone(defaults, guide, all_speakers)
        guide = "none"
    if speakers is not None:
        speakers = count("--speakers", speakers, 1)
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
        tasks = list(_for_each_speaker(tasks, suffix))
    elif everyone:
        tasks = [replace(task, wanted="everyone") for task in tasks]
    if speakers is not None:
        _check_count_is_used(tasks, all_speakers)
        tasks = [replace(task, speakers=speakers) if task.finds_people else task for task in tasks]
    tasks = in_context(tasks, by_turns=guide in (None, "activity"))
    return [
        replace(task, output=task.output + (RTTM if task.wanted == "people" else suffix))
        for task in tasks
    ]


def _check_everyone(defaults: GuidanceOptions, guide: str | None, all_speakers: bool) -> None:
    if all_speakers:
        raise ValueError(
            "--everyone writes one file with all the people, and --all-speakers one for each: "
            "give one of the two"
        )
    flags = [*defaults.given, *["guide"] * (guide not in (None, "none"))]
    if flags:
        raise ValueError(
            f"--everyone keeps all the people, and --{flags[0]} is for choosing among them: give "
            "one of the two"
        )


def _check_count_is_used(tasks: Sequence[Task], all_speakers: bool) -> None:
    if any(task.finds_people for task in tasks):
        return
    if all_speakers:
        raise ValueError("the activity file already says who speaks: drop it, or --speakers")
    raise ValueError(
        "--speakers is the number of people to find: add --all-speakers or --everyone. To pick a "
        "name from a label file, use --speaker."
    )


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
    references = (*task.references, *task.guidance.files)  # Unused guidance is protected too.
    return replace(task, guidance=guidance, references=references, error=task.error or error)


def _check_options_are_used(
    tasks: Sequence[Task], defaults: GuidanceOptions, guide: str | None, all_speakers: bool
) -> None:
    """Refuse an option that would be ignored for want of another."""
    used = {name for task in tasks for name in task.guidance.given}
    if all_speakers and guide not in (None, "none", "activity"):
        raise ValueError(f"--guide {guide} follows one talker: drop it, or --all-speakers")
    if all_speakers and guide == "none" and defaults.activity:
        raise ValueError("--guide none would ignore --activity: drop one of the two")
    if all_speakers and guide == "activity" and "activity" not in used:
        raise ValueError("--guide activity needs to know who speaks when: add --activity FILE")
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


def _for_each_speaker(tasks: Sequence[Task], suffix: str) -> Iterator[Task]:
    for task in tasks:
        if (activity := task.guidance.activity) is None:
            yield replace(
                task, wanted="people", track_suffix=suffix, guidance=GuidanceOptions(), index=None
            )
            continue
        try:
            speakers = read_labels(activity, recording=task.recording).speakers
            if not speakers:
                raise InputError(f"{activity} names no speakers: drop --all-speakers")
        except (ValueError, OSError) as error:
            yield replace(task, error=task.error or explain(error))
            continue
        meeting = replace(task, output=task.output + RTTM)
        for speaker, tag in speaker_tags(list(speakers)).items():
            yield replace(
                task,
                name=f"{task.name} ({speaker})",
                index=None,  # It has one entry for each utterance.
                output=f"{task.output}-{tag}",
                guidance=GuidanceOptions(activity=activity, speaker=speaker),
                meeting=meeting,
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
    meetings = _meetings(tasks)
    for task in tasks:
        if other := meetings.get(meeting_of(_folded(task.output))):
            yield (
                f"{task.name} and a person of {other.name} could both be written to "
                f"{folder / task.output}: rename one"
            )
        for parent in PurePosixPath(task.output).parents:
            name = _folded(str(parent))
            if other := owners.get(name) or meetings.get(meeting_of(name)):
                yield (
                    f"{folder / parent} would be the output of {other.name} and a folder for "
                    f"{task.name}: rename one"
                )


def _meetings(tasks: Sequence[Task]) -> dict[tuple[str, str] | None, Task]:
    """Return the tasks whose tracks are not known yet, by what ``meeting_of`` makes of those."""
    return {
        (_folded(task.output), _folded(task.track_suffix)): task
        for task in tasks
        if task.wanted == "people"
    }


def _possible_tracks(tasks: Sequence[Task], folder: Path) -> Iterator[Task]:
    """Yield a task for each file that is there, and has the name of a meeting's track."""
    meetings = _meetings(tasks)
    for parent in {PurePosixPath(task.output).parent for task in meetings.values()}:
        with suppress(OSError):
            for name in sorted(os.listdir(folder / parent)):
                if task := meetings.get(meeting_of(_folded(str(parent / name)))):
                    yield replace(task, output=str(parent / name))


def _replaced_inputs(tasks: Sequence[Task], folder: Path, model: Path | None) -> Iterator[str]:
    inputs = input_identities(tasks) | ({identity(model)} if model else set())
    for task in (*tasks, *_possible_tracks(tasks, folder)):
        if identity(folder / task.output) in inputs:
            yield (
                f"{folder / task.output} is an input, and the output of {task.name} would "
                "overwrite it: choose another output"
            )


def input_identities(tasks: Sequence[Task]) -> set[object]:
    """Return the :func:`identity` of each file that must not be touched."""
    return set(map(identity, {path for task in tasks for path in (*task.inputs, *task.references)}))


def identity(path: Path) -> object:
    """Return something that is equal for all spellings of a file, and for links to it."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino
