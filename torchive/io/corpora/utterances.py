"""What every corpus is read into, and what its index is written from."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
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
        reference: the channel that the corpus gives it, counted among those that are used.
        carried: what its output keeps: a NeMo row, or a Lhotse cut's custom fields.
        tables: its value in each of the Kaldi tables that are carried over, by the file's name.
    """

    recording: str | None = None
    channels: tuple[int, ...] | None = None
    cut: Span | None = None
    error: str | None = None
    reference: int | None = None
    carried: Mapping[str, Any] = field(default_factory=dict, hash=False)
    tables: Mapping[str, str] = field(default_factory=dict, hash=False)


class Output(NamedTuple):
    """The file that was extracted for an utterance."""

    utterance: Utterance
    path: Path
    seconds: float
    sample_rate: int
    channels: int = 1


def known_speaker(speaker: object, utterance: str, recording: str) -> str | None:
    """Return the speaker, unless it is the utterance's or the recording's id.

    Kaldi needs a speaker for everything, so its scripts put those ids where none is known.
    """
    return None if speaker is None or str(speaker) in ("", utterance, recording) else str(speaker)


def json_lines(rows: Iterable[dict[str, Any]]) -> bytes:
    # The output is ASCII, because the toolkits read it in the locale's encoding.
    return "".join(json.dumps(row) + "\n" for row in rows).encode()
