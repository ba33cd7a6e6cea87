"""Fuzz the text parsers: python -m tests.io.fuzz CORPUS_FOLDER -max_total_time=600

It needs atheris. Any label files, manifests and array files in the folder are its seeds.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["torchive"]):
    from torchive.io import InputError, read_array, read_labels
    from torchive.io.corpora import read_corpus


def main(folder):
    path = folder / "segments.json"
    (folder / "wav.scp").write_text("meeting meeting.wav\n")
    (folder / "segments").symlink_to(path)

    def one(data):
        path.write_bytes(data)
        for read in (
            lambda: read_labels(path, recording="meeting"),
            lambda: read_array(path),
            lambda: read_corpus(path),
            lambda: read_corpus(folder),
        ):
            with suppress(InputError):
                read()

    warnings.simplefilter("ignore")
    atheris.Setup(sys.argv, one)
    atheris.Fuzz()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
