"""Find which tasks are left to do, and put their files in place through the record.

The tracks of a meeting are known only after the work. Its RTTM is put in place after them, and
the RTTM's line in the record says how many there are.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from torchive.batch.conflicts import identity, input_identities
from torchive.batch.meetings import found_tracks
from torchive.batch.settings import BatchSettings
from torchive.batch.task import FileResult, Outcome, Task
from torchive.io.record import Line, Record


class Publisher:
    """Keeps the record for one run, inside :meth:`Record.writing`.

    Attributes:
        results: for each finished task, by its output, what became of its files.
    """

    def __init__(self, tasks: Sequence[Task], settings: BatchSettings, record: Record) -> None:
        self.results: dict[str, list[FileResult]] = {}
        self._tasks = {task.output: task for task in tasks}
        self._settings, self._record = settings, record
        self._written: set[str] = set()
        self._earlier_tracks: dict[str, list[str]] = defaultdict(list)
        for output, line in record.lines.items():
            if "rttm" in line:
                self._earlier_tracks[line["rttm"]].append(output)

    def start(self) -> list[Task]:
        """Note what is wanted, and return the tasks that have something left to make."""
        record, tasks = self._record, self._tasks.values()
        record.start([self._line(task) | {"error": self._refusal(task)} for task in tasks])
        record.start([self._line(track) for task in tasks for track in found_tracks(task, record)])
        for task in tasks:
            files = [*found_tracks(task, record), task]
            if all(record.lines[file.output]["state"] != "pending" for file in files):
                self._conclude(task)
        return [task for task in tasks if task.output not in self.results]

    def finish(self, outcomes: Sequence[Outcome]) -> Iterator[FileResult]:
        """Put a job's files in place, or record why there are none."""
        tracks: list[Outcome] = []
        for outcome in outcomes:
            task = outcome.task
            if task.output not in self._tasks:
                tracks.append(outcome)
                continue
            # The user may have corrected the RTTM during the work. Its tracks then stay too.
            if error := outcome.error or self._refusal(task):
                outcome = replace(outcome, error=error)
            elif task.diarize:
                for track in tracks:
                    self._publish(track)
                notes = self._remove_stale(task.rttm, [track.task for track in tracks])
                outcome = replace(outcome, warnings=(*outcome.warnings, *notes))
            self._publish(outcome)
            yield from self._conclude(task)
            tracks = []

    def follow_corrections(self) -> None:
        """Remove the tracks of people whom the user took out of an RTTM of ours, or renamed."""
        corrected = defaultdict(list)
        for task in filter(self._belongs_to_rttm, self._tasks.values()):
            corrected[task.rttm].append(task)
        for rttm, kept in corrected.items():
            if all(self._record.lines[task.output]["state"] == "done" for task in kept):
                for note in self._remove_stale(rttm, kept):
                    warnings.warn(note, stacklevel=2)

    def _line(self, task: Task) -> Line:
        settings, playback = self._settings.recorded(task), self._settings.playback
        inputs = [*task.inputs, playback] if isinstance(playback, Path) else task.inputs
        line = self._record.pending(task.output, task.name, inputs, settings)
        return line | {"rttm": task.rttm} if self._belongs_to_rttm(task) else line

    def _belongs_to_rttm(self, task: Task) -> bool:
        """Whether this is a track that was made with the RTTM beside it, or from that RTTM."""
        labels, rttm = task.guidance.activity, self._record.folder / task.rttm
        return bool(task.track) and (labels is None or identity(labels) == identity(rttm))

    def _refusal(self, task: Task) -> str | None:
        if task.error or not task.diarize:
            return task.error
        obstacle = self._record.obstacle(task.rttm)
        if obstacle and (self._record.folder / task.rttm).is_file():
            return f"{obstacle}. To extract the people that it names, give it as --activity."
        return obstacle

    def _publish(self, outcome: Outcome) -> None:
        record, digest, output = self._record, outcome.sha256, outcome.task.output
        line = self._line(outcome.task) | {"error": outcome.error, "warnings": [*outcome.warnings]}
        # One missing track makes the whole meeting run again. Its unchanged files are left alone.
        if not (record.is_current(line) and record.lines[output]["written"]["sha256"] == digest):
            record.finish(line, outcome.staged, digest, outcome.details)
            self._written.add(output)

    def _remove_stale(self, rttm: str, kept: Sequence[Task]) -> list[str]:
        """Remove earlier tracks of people who are not ``kept``. Return notes on any that stay."""
        people, notes = {os.path.splitext(task.output)[0] for task in kept}, []
        for output in self._earlier_tracks[rttm]:
            if os.path.splitext(output)[0] in people or output in self._tasks:
                continue
            path = self._record.folder / output
            if identity(path) in self._inputs or not self._record.remove(output):
                notes.append(
                    f"{output} is an earlier run's track, of nobody in {rttm}. It is kept, because "
                    "it was changed since or is in use."
                )
        return notes

    @cached_property
    def _inputs(self) -> set[object]:
        return input_identities([*self._tasks.values()])

    def _conclude(self, task: Task) -> list[FileResult]:
        files = [*found_tracks(task, self._record), task]
        return self.results.setdefault(task.output, list(map(self._result, files)))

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
            left_out=tuple((start, end) for start, end in line.get("left_out", ())),
            azimuth=line.get("azimuth"),
        )
