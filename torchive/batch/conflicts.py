"""Refuse, before any work, outputs that leave their folder, collide or would replace an input."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath, PureWindowsPath

from torchive.batch.meetings import folded, pattern, reserved_names
from torchive.batch.settings import BatchSettings
from torchive.batch.task import Task
from torchive.io import InputError
from torchive.io.names import leads_out

_PROBLEMS_SHOWN = 10


def check_outputs(tasks: Sequence[Task], folder: Path, settings: BatchSettings) -> None:
    """Raise an error that lists the conflicts, if there are any."""
    shared = {identity(value) for value in vars(settings).values() if isinstance(value, Path)}
    problems = list(_escapes(tasks, folder))
    problems = problems or [*_collisions(tasks, folder), *_replaced_inputs(tasks, folder, shared)]
    if len(problems) == 1:
        raise InputError(f"{problems[0]}. Nothing was written.")
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        lines = problems[:_PROBLEMS_SHOWN] + [f"and {more} more"] * (more > 0)
        raise InputError("\n  ".join(["nothing was written, because", *lines]))


def _escapes(tasks: Sequence[Task], folder: Path) -> Iterator[str]:
    root = folder.resolve()
    for task in tasks:
        # A Windows path accepts both kinds of slash, so an id is judged alike on every system.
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
        first = owners.setdefault(folded(task.output), task)
        if first is not task:
            yield (
                f"{first.name} and {task.name} would both be written to {folder / task.output}: "
                "rename one, use separate output folders, or give them distinct ids in a manifest"
            )
    reserved = reserved_names(tasks)
    for task in tasks:
        if other := reserved.get(pattern(task.output)):
            yield (
                f"{task.name} and a person of {other.name} could both be written to "
                f"{folder / task.output}: rename one"
            )
        for parent in map(str, PurePosixPath(task.output).parents):
            if other := owners.get(folded(parent)) or reserved.get(pattern(parent)):
                yield (
                    f"{folder / parent} would be the output of {other.name} and a folder for "
                    f"{task.name}: rename one"
                )


def _replaced_inputs(tasks: Sequence[Task], folder: Path, shared: set[object]) -> Iterator[str]:
    outputs, reserved = {task.output: task for task in tasks}, reserved_names(tasks)
    for parent in {PurePosixPath(task.output).parent for task in reserved.values()}:
        with suppress(OSError):
            names = [str(parent / name) for name in sorted(os.listdir(folder / parent))]
            outputs |= {name: task for name in names if (task := reserved.get(pattern(name)))}
    inputs = input_identities(tasks) | shared
    for output, task in outputs.items():
        if identity(folder / output) in inputs:
            yield (
                f"{folder / output} is an input, and the output of {task.name} would overwrite "
                "it: choose another output"
            )


def input_identities(tasks: Sequence[Task]) -> set[object]:
    """Return the :func:`identity` of each file that must not be touched."""
    return set(map(identity, {path for task in tasks for path in task.protected}))


def identity(path: Path) -> object:
    """Return something that is equal for all spellings of a file, and for links to it."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino
