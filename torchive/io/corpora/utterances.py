"""What every corpus is read into, and what its index is written from."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchive.io.manifests import Entry
from torchive.segments import Span


@dataclass(frozen=True)
class Utterance(Entry):
    """A manifest entry with the further fields of Lhotse and Kaldi corpora.

    Attributes:
        recording: the corpus's name for the whole recording.
        channels: those to use, counted across the mixture's files.
        cut: the start and end of a part of the recording in which all speech is listed.
        error: why this utterance cannot be extracted. The others still are.
    """

    recording: str | None = None
    channels: tuple[int, ...] | None = None
    cut: Span | None = None
    error: str | None = None


class Output(NamedTuple):
    """The file that was extracted for an utterance."""

    utterance: Utterance
    path: Path
    seconds: float
    sample_rate: int


def json_lines(rows: Iterable[dict[str, Any]]) -> bytes:
    # The output is ASCII, because the toolkits read it in the locale's encoding.
    return "".join(json.dumps(row) + "\n" for row in rows).encode()
