"""From files, folders, manifests and corpora to tasks."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from torchive.batch.task import Task, explain
from torchive.io import AUDIO_SUFFIXES, InputError, natural_key
from torchive.io.corpora import Utterance, is_corpus, read_corpus
from torchive.io.record import RECORD_NAME


def find_tasks(
    inputs: Sequence[Path], folder: Path, is_output: Callable[[Path], bool], *, merge: bool
) -> list[Task]:
    """Return a task for each recording, with the stem of its output.

    Args:
        inputs: audio files, folders, manifests and corpora.
        folder: the output folder, which is not searched when it lies inside an input.
        is_output: recognises the outputs of earlier runs. They are skipped, so that a command
            with ``*.wav`` in it means the same the second time.
        merge: the inputs are the microphones of one recording.
    """
    inputs = list({os.path.abspath(path): path for path in inputs}.values())
    if not any(map(os.path.lexists, inputs)):
        raise InputError(f"{inputs[0]}: no such file or folder" if inputs else "no input was given")
    inputs = [path for path in inputs if path.name != RECORD_NAME and not is_output(path)] or inputs
    if merge:
        return [_merged(merged_files(inputs, is_output))]

    tasks: list[Task] = []
    for path in inputs:
        if is_corpus(path):
            tasks += _in_corpus(path)
        elif os.path.isdir(path):
            tasks += _in_folder(path, folder, is_output)
        else:
            tasks.append(_of_file(path, path.stem))
    if not tasks:
        raise InputError(f"found no recordings in {', '.join(map(str, inputs))}")
    return tasks


def _of_file(path: Path, stem: str, error: str | None = None) -> Task:
    utterance = Utterance(str(path), (path.absolute(),))
    return Task(utterance=utterance, stem=stem, recording=(path.stem,), error=error)


def _is_audio(name: str) -> bool:
    # Hidden files include the "._" metadata files that macOS leaves on other file systems.
    return not name.startswith(".") and Path(name).suffix.lower() in AUDIO_SUFFIXES


def _in_folder(root: Path, folder: Path, is_output: Callable[[Path], bool]) -> Iterator[Task]:
    def walk(here: Path, avoided: frozenset[str]) -> Iterator[Task]:
        try:
            names = sorted(os.listdir(here), key=natural_key)
        except OSError as error:
            yield _of_file(here, (here.relative_to(root) / "_").as_posix(), explain(error))
            return
        for name in names:
            path = here / name
            if os.path.isdir(path):
                real = os.path.realpath(path)
                if not name.startswith(".") and real not in avoided:
                    yield from walk(path, avoided | {real})
            elif _is_audio(name) and not is_output(path):
                yield _of_file(path, path.relative_to(root).with_suffix("").as_posix())

    # Corpora are often built from links, so links are followed unless they form a loop.
    return walk(root, frozenset(map(os.path.realpath, (root, folder))))


def _in_corpus(corpus: Path) -> Iterator[Task]:
    utterances, index, source = read_corpus(corpus)
    for entry in utterances:
        # The id of a segment is not the name of its recording.
        names = [entry.recording or (entry.id if entry.offset is None else None)]
        names += [path.stem for path in entry.mixture[:1]]
        yield Task(
            utterance=replace(entry, mixture=tuple(map(Path.absolute, entry.mixture))),
            stem=str(PurePosixPath(entry.id + "_"))[:-1],  # "a//b" and "./a/b" become "a/b".
            recording=tuple(filter(None, names)),
            corpus=source,
            index=index,
            error=entry.error,
        )


def merged_files(
    inputs: Sequence[Path], is_output: Callable[[Path], bool] = lambda _: False
) -> list[Path]:
    """Return the files of one recording's microphones, in the order of their channels."""
    microphones: list[Path] = []
    for path in inputs:
        if is_corpus(path):
            raise InputError(f"{path} is a manifest, which lists its own microphones: drop --merge")
        if os.path.isdir(path):
            files = [path / name for name in sorted(os.listdir(path), key=natural_key)]
            found = [file for file in files if _is_audio(file.name) and not is_output(file)]
            if not found:
                raise InputError(
                    f"{path} itself holds no audio files to merge. For many recordings, list the "
                    "microphones of each in a manifest."
                )
            microphones += found
        else:
            microphones.append(path)

    # A shell puts mic10 before mic2. Names that differ in more than numbers were put in order
    # by the user.
    if len({re.sub(r"\d+", "0", str(path).casefold()) for path in microphones}) == 1:
        microphones.sort(key=lambda path: natural_key(str(path)))
    return microphones


def _merged(microphones: list[Path]) -> Task:
    stem = _shared_stem(microphones)
    name = " + ".join(map(str, microphones)) if len(microphones) < 3 else stem
    utterance = Utterance(name, tuple(map(Path.absolute, microphones)))
    return Task(utterance=utterance, stem=stem, recording=(stem, microphones[0].stem))


def _shared_stem(microphones: Sequence[Path]) -> str:
    """Return ``take`` for ``take_ch1`` and ``take_ch2``, and the folder's name for ``ch1``."""
    stems = [path.stem for path in microphones]
    if len(set(stems)) == 1:
        return stems[0]
    prefix = os.path.commonprefix(stems)  # noqa: RUF071 (letter by letter is what is wanted)
    shared = re.sub(r"(^|[-_. ]+)[^-_. ]*$", "", prefix)
    return shared or Path(os.path.abspath(microphones[0])).parent.name or "merged"
