"""A run as the report page shows it: from the record, so earlier runs' outputs are there too."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

from torchive.batch.publishing import tracks
from torchive.batch.task import Task
from torchive.io import InputError, read_labels
from torchive.io.record import Record, reference_channels
from torchive.io.report import ReportItem


def report_items(tasks: Sequence[Task], record: Record) -> Iterator[ReportItem]:
    """Yield an item for each output, but one for all the people of a meeting."""
    for whole, own in groupby(tasks, lambda task: task.meeting or task):
        if whole.wanted == "people":
            people = [_item(track, record) for track in tracks(whole, record)]
            yield from _meeting(replace(_item(whole, record), output=None), people)
        elif (named := list(own))[0].meeting:
            yield from _meeting(ReportItem(whole.name), _labelled(named, record))
        else:
            yield _item(whole, record)


def _meeting(item: ReportItem, people: list[ReportItem]) -> Iterator[ReportItem]:
    yield from (person for person in people if person.error)
    done = [
        replace(person, name=person.name.removeprefix(f"{item.name} (").removesuffix(")"))
        for person in people
        if not person.error
    ]
    if done or not people:
        yield replace(item, people=done)


def _labelled(tasks: Sequence[Task], record: Record) -> list[ReportItem]:
    people, first = [_item(task, record) for task in tasks], tasks[0]
    assert first.guidance.activity
    with suppress(InputError, OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The extraction has given them.
        labels = read_labels(first.guidance.activity, recording=first.recording)
        spans = [labels.select(task.guidance.speaker)[0] for task in tasks]
        people = [replace(person, spans=own) for person, own in zip(people, spans, strict=True)]
    return people


def _item(task: Task, record: Record) -> ReportItem:
    line = record.lines[task.output]
    return ReportItem(
        name=task.name,
        error=line["error"],
        warnings=tuple(line["warnings"]),
        mixture=task.mixture,
        output=record.folder / task.output if line["state"] == "done" else None,
        pilot=line.get("pilot"),
        reference_channel=reference_channels(line)[0],
        offset=task.span[0] if task.span else 0.0,
        spans=line.get("spans", ()),
    )
