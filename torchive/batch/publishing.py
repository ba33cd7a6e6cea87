"""Which tasks are left to do, and their files put in place through the record.

How many tracks a meeting has is known only after the work. Its task's own output is the RTTM,
which is put in place last, and whose line gives the count.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from torchive.batch.plan import identity, input_identities
from torchive.batch.settings import Settings
from torchive.batch.task import FileResult, Outcome, Task
from torchive.io.record import Line, Record


class Publisher:
    """Speaks to the record for one run, inside :meth:`Record.writing`."""

    def __init__(self, tasks: Sequence[Task], settings: Settings, record: Record) -> None:
        self._tasks, self._settings, self._record = tasks, settings, record
        self._shared = settings.recorded()
        self._written: set[str] = set()
        self._earlier: dict[str, list[str]] = defaultdict(list)  # Tracks, by their RTTM.
        for output, line in record.lines.items():
            if "rttm" in line:
                self._earlier[line["rttm"]].append(output)

    def start(self) -> list[Task]:
        """Note what is wanted, and return the tasks that have something left to make."""
        record = self._record
        record.start([self._line(task) | {"error": self._refusal(task)} for task in self._tasks])
        record.start([self._line(track) for task in self._tasks for track in tracks(task, record)])
        return [
            task
            for task in self._tasks
            if any(record.lines[t.output]["state"] == "pending" for t in self._outputs(task))
        ]

    def finish(self, task: Task, outcome: Outcome) -> None:
        """Put a task's files in place, or record why there are none."""
        if task.wanted == "people" and not outcome.error:
            # Tracks must not contradict an RTTM that was corrected during the work.
            if error := self._refusal(task):
                outcome = replace(outcome, error=error)
            else:
                found = [task.track(index) for index in range(len(outcome.tracks))]
                for track, made in zip(found, outcome.tracks, strict=True):
                    self._publish(track, made)
                notes = self._remove_stale(task.output, found)
                outcome = replace(outcome, warnings=(*outcome.warnings, *notes))
        self._publish(task, outcome)

    def follow_corrections(self) -> None:
        """Remove the tracks of people whom the user took out of an RTTM of ours, or renamed."""
        corrected = defaultdict(list)
        for task in self._tasks:
            if rttm := self._rttm(task):
                corrected[rttm].append(task)
        for rttm, kept in corrected.items():
            if all(self._record.lines[task.output]["state"] == "done" for task in kept):
                for note in self._remove_stale(rttm, kept):
                    warnings.warn(note, stacklevel=2)

    def results(self, task: Task) -> list[FileResult]:
        """Return what has become of each of a task's outputs."""
        return [self._result(output) for output in self._outputs(task)]

    def _outputs(self, task: Task) -> list[Task]:
        return [*tracks(task, self._record), task]

    def _line(self, task: Task) -> Line:
        settings = self._shared | task.recorded
        if self._settings.takes_nearest(task):
            settings["nearest"] = True
        line = self._record.pending(task.output, task.name, task.inputs, settings)
        return line | {"rttm": rttm} if (rttm := self._rttm(task)) else line

    def _rttm(self, task: Task) -> str | None:
        """Return the RTTM beside a track that it was made with, or from."""
        if task.meeting is None:
            return None
        rttm, labels = task.meeting.output, task.guidance.activity
        is_beside = labels is None or identity(labels) == identity(self._record.folder / rttm)
        return rttm if is_beside else None

    def _refusal(self, task: Task) -> str | None:
        if task.error or task.wanted != "people":
            return task.error
        obstacle, path = self._record.obstacle(task.output), self._record.folder / task.output
        if obstacle and path.is_file():
            return f"{obstacle}. To extract the people that it names, give it as --activity."
        return obstacle

    def _publish(self, task: Task, outcome: Outcome) -> None:
        record, digest = self._record, outcome.sha256
        line = self._line(task) | {"error": outcome.error, "warnings": list(outcome.warnings)}
        # A meeting is worked out whole for one missing track, and its other files stay.
        if record.is_current(line) and record.lines[task.output]["written"]["sha256"] == digest:
            return
        record.finish(line, outcome.staged, digest, _found(task, outcome))
        self._written.add(task.output)

    def _remove_stale(self, rttm: str, kept: Sequence[Task]) -> list[str]:
        """Remove earlier tracks of other people than ``kept``. Name those that have to stay."""
        people, notes = {os.path.splitext(task.output)[0] for task in kept}, []
        for output in self._earlier[rttm]:
            if os.path.splitext(output)[0] in people or output in self._wanted:
                continue
            path = self._record.folder / output
            if identity(path) in self._inputs or not self._record.remove(output):
                notes.append(
                    f"{output} is an earlier run's track, of nobody in {rttm}. It is kept, because "
                    "it was changed since or is in use."
                )
        return notes

    @cached_property
    def _wanted(self) -> set[str]:
        return {task.output for task in self._tasks}

    @cached_property
    def _inputs(self) -> set[object]:
        return input_identities(self._tasks)

    def _result(self, task: Task) -> FileResult:
        line = self._record.lines[task.output]
        is_new = task.output in self._written
        return FileResult(
            name=task.name,
            output=self._record.folder / task.output,
            state="failed" if line["state"] != "done" else "done" if is_new else "current",
            error=line["error"],
            warnings=tuple(line["warnings"]),
            seconds=line.get("seconds"),
        )


def tracks(task: Task, record: Record) -> list[Task]:
    """Return a task for each person that the record says were found in a task's recording."""
    return [task.track(index) for index in range(record.lines[task.output].get("people", 0))]


def _found(task: Task, outcome: Outcome) -> Line:
    """Return what a line keeps of the work's result."""
    if task.wanted == "people":
        return {"people": len(outcome.tracks)}
    found = {name: getattr(outcome, name) for name in ("seconds", "sample_rate", "pilot")}
    if outcome.channels:
        found["reference_channel"] = outcome.channels[0]
    if len(outcome.channels) > 1:
        found["reference_channels"] = outcome.channels
    return found | {"spans": outcome.spans} if outcome.spans else found
