"""The files that describe a corpus's outputs to the toolkit that it came from."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchive.batch.task import Task
from torchive.io import InputError
from torchive.io.corpora import Index, Output
from torchive.io.record import Record, sha256_of


def check_indexes(tasks: Sequence[Task], record: Record) -> None:
    """Refuse, before the work, an index that would replace an input or somebody else's file."""
    for index, listed in _by_index(tasks).items():
        sources = {task.corpus.resolve() for task in listed if task.corpus}
        for name in index.files_for(task.utterance for task in listed):
            if (record.folder / name).resolve() in sources:
                raise InputError(
                    f"{record.folder / name} is an input, and the list of the outputs would "
                    "overwrite it: choose another output folder"
                )
            if obstacle := record.obstacle(name):
                raise InputError(obstacle)


def write_indexes(tasks: Sequence[Task], record: Record, staging: Path) -> None:
    """List the outputs that are done, whichever run made them."""
    for index, listed in _by_index(tasks).items():
        folder, lines = record.folder.absolute(), record.lines
        outputs = []
        for task in listed:
            if (line := lines[task.output])["state"] == "done":
                shape = line["seconds"], line["sample_rate"], len(line.get("channels", [0]))
                outputs.append(Output(task.utterance, folder / task.output, *shape))
        source = " + ".join(dict.fromkeys(os.path.realpath(t.corpus) for t in listed if t.corpus))
        if (before := lines.get(index.files[0], {}).get("name", source)) != source:
            warnings.warn(
                f"{folder / index.files[0]} listed the outputs of {before}, and now lists those "
                f"of {source}. To list both, give both to one command.",
                stacklevel=2,
            )
        files = index.write(outputs)
        # An earlier run's table that this one does not write would contradict the others.
        for name, line in list(lines.items()):
            is_index = not line["inputs"] and line["name"] == before and "/" not in name
            if is_index and line["state"] == "done" and name not in files:
                record.remove(name)
        for name, content in files.items():
            (staged := staging / name).write_bytes(content)
            record.finish(record.pending(name, source, [], {}), staged, sha256_of(staged), {})
            if error := record.lines[name]["error"]:
                raise OSError(error)


def _by_index(tasks: Sequence[Task]) -> dict[Index, list[Task]]:
    indexes = dict.fromkeys(task.index for task in tasks if task.index)
    return {index: [task for task in tasks if task.index == index] for index in indexes}
