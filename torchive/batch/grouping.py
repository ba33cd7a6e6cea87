"""Put short files into one job, so that they go through the extractor as one batch.

One short file leaves most of a GPU idle. A CPU is faster with one file at a time, in its cache.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import soundfile

from torchive.batch.settings import BatchSettings
from torchive.batch.task import Job, Outcome, Task

_SHORT = 30.0  # seconds. The pipeline cuts a longer recording into chunks.
_MOST_SAMPLES = 2**24  # of a group, over all its channels: 26 files of 10 s, 4 channels and 16 kHz


def gains_from_batches(device: str) -> bool:
    """Tell whether a device is faster with several files at once."""
    return not device.startswith("cpu")


def grouped(jobs: Sequence[Job], settings: BatchSettings) -> list[Job]:
    """Join the jobs that are short files without guidance, of one rate and channel count."""
    if settings.wanted != "talker" or not gains_from_batches(settings.device):
        return list(jobs)
    alone, alike = [], defaultdict(list)
    for job in jobs:
        task, header = job[0], None
        if not task.span and not task.guidance.given and not task.track:
            with suppress(OSError, ValueError, RuntimeError):  # Its own job will say what is wrong.
                header = soundfile.info(task.utterance.mixture[0])
        if header is None or header.duration > _SHORT:
            alone.append(job)
        else:
            channels = header.channels * len(task.utterance.mixture)
            alike[header.samplerate, channels].append((header.frames * channels, task))
    groups: list[list[Task]] = []
    for files in alike.values():
        groups.append([])
        # Files of like length need the least padding.
        for samples, task in sorted(files, key=lambda file: file[0]):
            if groups[-1] and samples * (len(groups[-1]) + 1) > _MOST_SAMPLES:
                groups.append([])
            groups[-1].append(task)
    return [*groups, *alone]


def recordings(job: Job) -> list[Job]:
    """Return the tasks of each recording in a job."""
    return [job] if job[0].span else [[task] for task in job]


def by_recording(
    finished: Iterable[tuple[Job, list[Outcome]]],
) -> Iterator[tuple[Job, list[Outcome]]]:
    """Take finished groups apart again."""
    for job, outcomes in finished:
        if len(parts := recordings(job)) == 1:
            yield job, outcomes
        else:
            yield from ((p, [o for o in outcomes if o.task.output == p[0].output]) for p in parts)
