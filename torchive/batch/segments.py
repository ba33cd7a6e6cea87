"""Segments of recordings: who guides each, and which share a pass through the pipeline."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torchive.batch.task import WHOLE, Context, Task
from torchive.io.excerpts import Span

_CONTEXT = 15  # seconds that are heard before a talker's first segment and after the last
_MARGIN = 0.2  # seconds; also the grid of windows, on which all usual rates have a sample
_JOB = 600  # seconds of short passes that go to a worker together, and share one read


def in_context(tasks: Sequence[Task], *, by_turns: bool) -> list[Task]:
    """Give each segment its context. One talker's segments of a recording share one.

    Args:
        by_turns: the segments' own speakers and times guide those that have no activity file.
    """
    contexts = {}
    for segments in _by_recording(tasks):
        turns = tuple(sorted((*task.span, task.speaker or "") for task in segments if task.span))
        digest = hashlib.sha256(repr(turns).encode()).hexdigest()[:16]
        cuts = [task.utterance.cut for task in segments if task.utterance and task.utterance.cut]
        labelled = _around([*cuts, *(turn[:2] for turn in turns)], _MARGIN)
        talkers = defaultdict(list)
        for task in segments:
            has_turns = by_turns and not task.guidance.activity and not task.finds_people
            speaker = task.speaker if has_turns else None
            if speaker or task.guidance.given:
                talkers[speaker, repr(task.guidance), task.recording].append(task)
            else:  # Nothing says who is meant, so it is whoever is prominent in the segment.
                contexts[id(task)] = Context(task.span or WHOLE)
        for (speaker, *_), own in talkers.items():
            window = _around([task.span or WHOLE for task in own], _CONTEXT)
            if own[0].guidance.pilot:  # It is aligned with the recording, not with a part of it.
                window = WHOLE
            elif speaker:  # Beyond the turns they may well speak, and would be taken for a rival.
                window = max(window[0], labelled[0]), min(window[1], labelled[1])
            context = Context(window, speaker, digest, turns) if speaker else Context(window)
            contexts |= dict.fromkeys(map(id, own), context)
    return [replace(task, context=contexts.get(id(task), task.context)) for task in tasks]


def _around(spans: Sequence[Span], margin: float) -> Span:
    start, end = min(start for start, _ in spans), max(end for _, end in spans)
    return max(round(math.floor((start - margin) / _MARGIN + 1e-6) * _MARGIN, 9), 0), round(
        end + margin, 9
    )


def passes(tasks: Sequence[Task]) -> list[list[Task]]:
    """Group the segments of one recording by the pass that makes them, from first to last."""
    groups = defaultdict(list)
    for task in tasks:
        groups[task.context, repr(task.guidance), task.recording].append(task)
    return sorted(groups.values(), key=lambda group: group[0].context.window)


def as_jobs(tasks: Sequence[Task]) -> Iterator[Task]:
    """Yield what workers are given: a whole file's task as it is, and segments as ``parts``."""
    yield from (task for task in tasks if not task.span)
    for segments in _by_recording(tasks):
        groups = passes(segments)
        parts: list[Task] = []
        seconds = 0.0
        for group in groups:
            start, end = group[0].context.window
            parts, seconds = [*parts, *group], seconds + end - start
            if seconds >= _JOB or group is groups[-1]:
                yield replace(parts[0], parts=tuple(parts))
                parts, seconds = [], 0.0


def _by_recording(tasks: Sequence[Task]) -> list[list[Task]]:
    recordings = defaultdict(list)
    for task in tasks:
        if task.span:
            recordings[task.mixture, task.channels].append(task)
    return list(recordings.values())
