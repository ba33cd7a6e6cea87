"""The items of the report page. They come from the record, so they include earlier runs."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

from torchive.batch.meetings import found_tracks
from torchive.batch.task import Task
from torchive.io import InputError, read_labels
from torchive.io.record import Record, reference_channels
from torchive.io.report import ReportItem, from_record


def report_items(tasks: Sequence[Task], record: Record) -> Iterator[ReportItem]:
    """Yield an item for each recording. The tracks of a meeting are the ``people`` of one."""
    for (name, _), (first, *rest) in groupby(tasks, lambda task: (task.utterance.id, task.stem)):
        whole = ReportItem(name) if first.track else _item(first, record)
        tracks = [first, *rest] if first.track else found_tracks(first, record)
        people = []
        for track in tracks:
            if (item := _item(track, record)).error:
                yield item
            else:
                speaker = track.guidance.speaker or track.track
                people.append(replace(item, name=speaker, spans=item.spans or _labelled(track)))
        if people or not tracks:
            yield replace(whole, people=people)


def _labelled(track: Task) -> list[tuple[float, float]]:
    if labels := track.guidance.activity:
        with suppress(InputError, OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The extraction has given them.
            return read_labels(labels, recording=track.recording).select(track.guidance.speaker)[0]
    return []


def _item(task: Task, record: Record) -> ReportItem:
    line = record.lines[task.output]
    is_audio = line["state"] == "done" and task.output != task.rttm
    return ReportItem(
        name=task.name,
        error=line["error"],
        warnings=tuple(line["warnings"]),
        mixture=task.utterance.mixture,
        output=record.folder / task.output if is_audio else None,
        pilot=line.get("pilot"),
        reference_channel=reference_channels(line)[0],
        offset=task.span[0] if task.span else 0.0,
        spans=line.get("spans", ()),
        **from_record(line),
    )
