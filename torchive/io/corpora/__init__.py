"""Lhotse, Kaldi and NeMo corpora: reading them, and listing the outputs in the same format."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchive.io._kinds import CUTS, expecting, kind_of
from torchive.io._text import read_text
from torchive.io.corpora import cuts, kaldi, nemo
from torchive.io.corpora.utterances import Output, Utterance
from torchive.io.manifests import MAX_MEGABYTES, parse_manifest

_SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv")


class Index(NamedTuple):
    """A toolkit's description of a folder of outputs."""

    files: tuple[str, ...]
    write: Callable[[Sequence[Output]], dict[str, bytes]]  # gives each file's name and content

    def files_for(self, utterances: Iterable[Utterance]) -> list[str]:
        """Return the names of all the files that ``write`` may give for these utterances."""
        tables = {name for utterance in utterances for name in utterance.tables}
        return [*self.files, *sorted(tables.difference(self.files))]


LHOTSE = Index((cuts.NAME,), cuts.write)
KALDI = Index(kaldi.WRITTEN, kaldi.write)
NEMO = Index((nemo.NAME,), nemo.write)


def is_corpus(path: Path) -> bool:
    """Return whether an input lists recordings, rather than being one or a folder of them."""
    if os.path.isdir(path):
        return os.path.isfile(path / "wav.scp")
    return path.name == "wav.scp" or path.name.lower().removesuffix(".gz").endswith(_SUFFIXES)


def read_corpus(path: Path) -> tuple[list[Utterance], Index | None, Path]:
    """Return a corpus's utterances, the index that its outputs get, and its main file."""
    if path.is_dir() or path.name == "wav.scp":
        folder = path if path.is_dir() else path.parent
        return kaldi.read(folder), KALDI, folder / "wav.scp"
    with expecting("manifest", path):
        text = read_text(path, "a manifest", MAX_MEGABYTES)
        if kind_of(path, text) == CUTS:
            return cuts.read(path, text), LHOTSE, path
        rows = parse_manifest(path, text)
    if not all(row for _, row in rows):
        return [Utterance(**vars(entry)) for entry, _ in rows], None, path
    return nemo.read(path, rows), NEMO, path
