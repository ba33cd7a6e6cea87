"""The whole job: plan, work, record, report."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchive.batch.cluster import run_on_cluster
from torchive.batch.inputs import find_tasks
from torchive.batch.plan import check_outputs, plan, split_output
from torchive.batch.processes import Finished, run_locally
from torchive.batch.progress import Progress, announce
from torchive.batch.settings import Settings
from torchive.batch.task import FileResult, GuidanceOptions, Task
from torchive.batch.work import extract_task
from torchive.io import InputError
from torchive.io.record import Record
from torchive.io.report import ReportItem, check_report, write_report

AnyPath = str | os.PathLike[str]
_FILE_OPTIONS = ("model", "activity", "enrollment", "array", "pilot")


def extract_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    merge: bool = False,
    blind: bool = False,
    model: AnyPath | None = None,
    activity: AnyPath | None = None,
    speaker: str | None = None,
    all_speakers: bool = False,
    enrollment: AnyPath | None = None,
    direction: float | tuple[float, float] | None = None,
    array: AnyPath | None = None,
    pilot: AnyPath | None = None,
    guide: str | None = None,
    channels: Sequence[int] | None = None,
    reference_channel: int | None = None,
    device: str = "cpu",
    jobs: int = 1,
    scheduler: str | None = None,
    format: str | None = None,
    overwrite: bool = False,
    report: AnyPath | None = None,
    progress: bool = False,
) -> list[FileResult]:
    """Extract a talker from each recording, as ``torchive extract`` does.

    Outputs that an earlier call made from the same inputs and settings are kept. A file that
    fails stops nothing: look at the ``state`` of each result.

    Args:
        inputs: audio files, folders (searched and mirrored) and manifests.
        output: a folder, or an audio file for a single recording.
        merge: the inputs are the microphones of one recording.
        blind: use no network.
        model: a saved model to use instead of the shipped one.
        activity: a file that says when the talker speaks. Like all guidance here, it serves
            every recording that has none of its kind in a manifest.
        speaker: whose spans in the activity file to follow.
        all_speakers: write ``NAME-SPEAKER.wav`` for each speaker in the activity file.
        enrollment: a sample of the talker's voice.
        direction: azimuth, or azimuth and elevation, in degrees. It needs ``array``.
        array: a file of microphone positions in metres.
        pilot: a close-talk, lapel or throat recording of the talker.
        guide: use only ``"activity"``, ``"enrollment"``, ``"direction"`` or ``"pilot"``, or
            ``"none"``. By default all that is given is used.
        channels: the channels to use, counted from 0.
        reference_channel: the channel at which the talker is heard, counted like ``channels``.
            By default it is the first one used.
        device: where torch computes.
        jobs: worker processes. With 0, or with one output to make, this process does the work.
        scheduler: the address of a Dask scheduler, whose workers do the work instead.
        format: the suffix of the outputs, like ``"flac"``. The default is ``"wav"``.
        overwrite: replace files that torchive did not write. Inputs are never replaced.
        report: an HTML page to write, with players and spectrograms.
        progress: print warnings and failures as they come, and a bar on a terminal.

    Returns:
        One result for each output, in the order of the inputs.

    Raises:
        ValueError: the options contradict each other, the outputs would collide or replace an
            input, or the model, device or cluster cannot be used.
        OSError: the output folder or its record cannot be written.
    """
    arguments = dict(locals())
    settings = Settings(**_fields(Settings, arguments))
    defaults = GuidanceOptions(**_fields(GuidanceOptions, arguments))
    run = _runner(jobs, scheduler)
    folder, stem, suffix = split_output(output, format)
    record = Record(folder, overwrite=overwrite)
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    tasks = find_tasks(paths, folder, record.is_output, merge=merge)
    tasks = plan(tasks, stem, suffix, defaults=defaults, guide=guide, all_speakers=all_speakers)
    check_outputs(tasks, folder, settings.model)
    if report is not None:
        check_report(report, overwrite=overwrite)
        Path(report).parent.mkdir(parents=True, exist_ok=True)

    results = _run_tasks(tasks, settings, record, run, progress=progress)
    if report is not None:
        write_report(report, [_report_item(task, record) for task in tasks])
    return results


def _fields(kind: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that are fields of ``kind``, in the form that workers can use."""
    values = {field.name: arguments[field.name] for field in fields(kind) if field.init}
    for name, value in values.items():
        if value is not None and name in _FILE_OPTIONS:
            if not os.path.exists(value):
                raise InputError(f"--{name} {os.fspath(value)}: no such file")
            values[name] = Path(value).absolute()
        elif value is not None and name == "direction":
            values[name] = np.asarray(value, float).tolist()
    return values


def _runner(jobs: int, scheduler: str | None) -> Callable[..., Finished]:
    if jobs < 0:
        raise ValueError(f"--jobs is a number of processes, and cannot be {jobs}")
    if scheduler is None:
        return partial(run_locally, jobs=jobs)
    if jobs != 1:
        raise ValueError("with --scheduler the cluster's size sets the number of jobs: drop --jobs")
    return partial(run_on_cluster, scheduler=scheduler)


def _run_tasks(
    tasks: Sequence[Task],
    settings: Settings,
    record: Record,
    run: Callable[..., Finished],
    *,
    progress: bool,
) -> list[FileResult]:
    shared, lines, results, todo = settings.recorded(), {}, {}, []
    for task in tasks:
        line = record.pending(task.output, task.name, task.inputs, shared | task.guidance.given)
        lines[task.output] = line | {"error": task.error}
    with record.writing() as staging:
        record.start(list(lines.values()))
        for task in tasks:
            if record.lines[task.output]["state"] == "pending":
                todo.append(task)
            else:
                results[task.output] = result = _result(task, record, success="current")
                if progress and result.error:
                    announce(result)
        if todo:
            with (
                closing(Progress(todo, show=progress)) as bar,
                closing(run(partial(extract_task, settings), todo, staging, bar.advance)) as ended,
            ):
                for task, outcome in ended:
                    notes = {"error": outcome.error, "warnings": outcome.warnings}
                    found = {"seconds": outcome.seconds, "pilot": outcome.pilot}
                    record.finish(lines[task.output] | notes, outcome.staged, outcome.sha256, found)
                    results[task.output] = result = _result(task, record, success="done")
                    bar.finish(task, result.seconds)
                    if progress:
                        announce(result)
    return [results[task.output] for task in tasks]


def _result(task: Task, record: Record, *, success: Literal["done", "current"]) -> FileResult:
    line = record.lines[task.output]
    return FileResult(
        name=task.name,
        output=record.folder / task.output,
        state=success if line["state"] == "done" else "failed",
        error=line["error"],
        warnings=tuple(line["warnings"]),
        seconds=line.get("seconds"),
    )


def _report_item(task: Task, record: Record) -> ReportItem:
    """Describe a task from the record, so that the page covers earlier runs' outputs too."""
    line = record.lines[task.output]
    return ReportItem(
        name=task.name,
        error=line["error"],
        warnings=tuple(line["warnings"]),
        mixture=task.mixture,
        output=record.folder / task.output if line["state"] == "done" else None,
        pilot=line.get("pilot"),
        reference_channel=line["settings"]["reference_channel"],
    )
