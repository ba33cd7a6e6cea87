"""A file for each speaker of a recording: the tracks' names, and the RTTM that lists them."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from torchive.batch.task import GuidanceOptions, Outcome, Task, explain
from torchive.io import InputError, read_labels
from torchive.io.atomic import write_text
from torchive.io.labels.nist import format_rttm
from torchive.io.record import Record, sha256_of
from torchive.pipeline.results import OTHERS
from torchive.segments import Segment

_FOUND_TRACK = re.compile(r"-(?:speaker[1-9][0-9]*|others)(?=\.\w+\Z)")
_UNSAFE = re.compile(r'[/\\:*?"<>|\x00-\x1f\x7f-\x9f]|\.\.+')
_SPEAKER_BYTES = 80


def for_each_speaker(task: Task) -> Iterator[Task]:
    """Yield a task for each speaker in the activity file, or without one a task that diarizes."""
    activity, array = task.guidance.activity, task.guidance.array
    if activity is None:
        yield replace(task, diarize=True, guidance=GuidanceOptions(array=array), index=None)
        return
    try:
        speakers = read_labels(activity, recording=task.recording).speakers
        if not speakers:
            raise InputError(f"{activity} names no speakers: drop --all-speakers")
    except (ValueError, OSError) as error:
        yield replace(task, error=task.error or explain(error))
        return
    for speaker, tag in speaker_tags(list(speakers)).items():
        guidance = GuidanceOptions(activity=activity, speaker=speaker, array=array)
        yield replace(task, track=tag, guidance=guidance, index=None)


def speaker_tags(speakers: Sequence[str]) -> dict[str, str]:
    """Return a distinct piece of a file name for each speaker."""
    spellings = Counter(map(folded, speakers))
    tags = {}
    for speaker in speakers:
        tag = _UNSAFE.sub("_", speaker).encode(errors="replace")[:_SPEAKER_BYTES]
        tags[speaker] = tag.decode(errors="ignore")
        if tags[speaker] != speaker or spellings[folded(speaker)] > 1:
            digest = hashlib.sha256(speaker.encode(errors="replace")).hexdigest()
            tags[speaker] += f"-{digest[:6]}"
    return tags


def folded(name: str) -> str:
    """Return ``name`` as the file systems of macOS and Windows compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def found_tracks(task: Task, record: Record) -> list[Task]:
    """Return a task for each track that the record says was found in a task's recording."""
    line = record.lines[task.output]
    names = [f"speaker{number + 1}" for number in range(line.get("people", 0))]
    return [replace(task, track=name) for name in names + [OTHERS] * line.get("others", False)]


def reserved_names(tasks: Sequence[Task]) -> dict[str, Task]:
    """Return the tasks whose tracks are not known yet, by the :func:`pattern` of those."""
    return {pattern(replace(t, track="speaker1").output): t for t in tasks if t.diarize}


def pattern(output: str) -> str:
    """Return a text that is equal for the names of all the tracks that one meeting may get."""
    return _FOUND_TRACK.sub("\0", folded(output))


def with_rttm(task: Task, made: Sequence[Outcome], staged: Path) -> list[Outcome]:
    """Return the files that were made for a task, and after a meeting's tracks their RTTM."""
    if not task.diarize:
        return list(made)
    name = task.recording[0] if task.recording else os.path.basename(task.stem)
    turns = (
        Segment(start, end, track.task.track, recording=name)
        for track in made
        for start, end in track.details.get("spans", ())
    )
    write_text(staged, format_rttm(turns))
    details: dict[str, int] = {"people": sum(track.task.track != OTHERS for track in made)}
    if details["people"] < len(made):
        details["others"] = True
    return [*made, Outcome(task, staged, sha256_of(staged), details)]
