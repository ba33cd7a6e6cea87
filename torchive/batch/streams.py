"""Standard input and output. Each passes through a temporary file.

They cannot stream, because the pipeline reads its input twice and a WAV header holds the length.
"""

import shutil
import sys
from pathlib import Path

from torchive.batch.task import Task
from torchive.io import InputError
from torchive.io.corpora import Utterance

STREAM = "-"
STDIN, STDOUT = "standard input", "standard output"


def check_streams(*, reads: bool, writes: bool) -> None:
    if reads and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError(f"- stands for {STDIN}, but no audio is piped in")
    if writes and (sys.stdout is None or sys.stdout.isatty()):
        raise InputError(f"-o - writes audio to {STDOUT}: pipe it to a program or into a file")


def receive(scratch: Path) -> Task:
    """Save standard input in the folder ``scratch``, and return its task."""
    with (scratch / STDIN).open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    return Task(utterance=Utterance(STDIN, (scratch / STDIN,)), stem="stdin")


def send(path: Path) -> None:
    with path.open("rb") as file:
        shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()
