"""Segments of recordings: who guides each, and which share a pass through the pipeline."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from torchive.batch.task import WHOLE, Context, Job, Task
from torchive.segments import Span

_CONTEXT = 15  # Seconds that are read before a talker's first segment and after their last.
_MARGIN = 0.2  # Seconds. Windows start on multiples of it, where all usual rates have a sample.
_JOB = 600  # Seconds of short passes that go to a worker together, and share one read of the file.


def in_context(tasks: Sequence[Task], *, by_turns: bool) -> list[Task]:
    """Give each segment its context. One talker's segments of a recording share one.

    Args:
        by_turns: the segments' own speakers and times guide those that have no activity file.
    """
    contexts = {}
    for segments in _grouped(tasks, _audio):
        turns = tuple(sorted((*task.span, task.speaker or "") for task in segments if task.span))
        digest = hashlib.sha256(repr(turns).encode()).hexdigest()[:16]
        cuts = [task.utterance.cut for task in segments if task.utterance.cut]
        labelled = _around([*cuts, *(turn[:2] for turn in turns)], _MARGIN)
        talkers = defaultdict(list)
        for task in segments:
            speaker = task.speaker if by_turns and not task.guidance.activity else None
            if speaker or task.guidance.given.keys() - {"array"}:
                talkers[speaker, repr(task.guidance), task.recording].append(task)
            else:  # Without guidance, the segment gets its own most prominent talker.
                contexts[id(task)] = Context(task.span or WHOLE)
        for (speaker, *_), own in talkers.items():
            window = _around([task.span or WHOLE for task in own], _CONTEXT)
            if own[0].guidance.pilot:  # A pilot is aligned with the whole recording.
                window = WHOLE
            elif speaker:  # Their speech outside the labelled part would be taken for a rival's.
                window = max(window[0], labelled[0]), min(window[1], labelled[1])
            context = Context(window, speaker, digest, turns) if speaker else Context(window)
            contexts |= dict.fromkeys(map(id, own), context)
    return [replace(task, context=contexts.get(id(task), task.context)) for task in tasks]


def _around(spans: Sequence[Span], margin: float) -> Span:
    start, end = min(start for start, _ in spans), max(end for _, end in spans)
    start = math.floor((start - margin) / _MARGIN + 1e-6) * _MARGIN
    return max(round(start, 9), 0), round(end + margin, 9)


def passes(tasks: Sequence[Task]) -> list[list[Task]]:
    """Group the segments of one recording by the pass that makes them, from first to last."""
    groups = defaultdict(list)
    for task in tasks:
        groups[task.context, repr(task.guidance), task.recording].append(task)
    return sorted(groups.values(), key=lambda group: group[0].context.window)


def as_jobs(tasks: Sequence[Task]) -> Iterator[Job]:
    """Yield what workers are given: a whole file alone, and a recording's segments together."""
    yield from ([task] for task in tasks if not task.span)
    for segments in _grouped(tasks, lambda task: (_audio(task), task.utterance.reference)):
        job: list[Task] = []
        seconds = 0.0
        for group in passes(segments):
            if seconds >= _JOB:
                yield job
                job, seconds = [], 0.0
            start, end = group[0].context.window
            job, seconds = job + group, seconds + end - start
        yield job


def _audio(task: Task) -> object:
    return task.utterance.mixture, task.utterance.channels, task.diarize


def _grouped(tasks: Sequence[Task], key: Callable[[Task], object]) -> list[list[Task]]:
    """Group the tasks that are segments."""
    groups = defaultdict(list)
    for task in tasks:
        if task.span:
            groups[key(task)].append(task)
    return list(groups.values())
