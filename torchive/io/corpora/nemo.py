"""A NeMo manifest of the outputs. NeMo's manifests are read by :mod:`torchive.io.manifests`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchive.io._errors import warn
from torchive.io.corpora.utterances import Output, Utterance, json_lines
from torchive.io.manifests import NEMO_AUDIO, Entry, path_in

NAME = "manifest.json"
# These fields describe the input recording, and would be wrong for a mono segment of it.
_DROPPED = {"offset", "duration", "channel_selector", "sample_rate"}


def read(path: Path, rows: Sequence[tuple[Entry, Any]]) -> list[Utterance]:
    """Return the utterances, each with the fields that its output's row will have."""
    utterances = []
    for entry, row in rows:
        carried = {k: _absolute(k, v, path.parent) for k, v in row.items() if k not in _DROPPED}
        if entry.offset:
            carried.pop("rttm_filepath", None)  # Its times count from the recording's start.
            carried |= {"target_offset": entry.offset} if entry.target else {}
        utterances.append(Utterance(**vars(entry), carried=carried))
    if any("target_offset" in utterance.carried for utterance in utterances):
        warn(
            f"{path} has rows with a target and an offset. The outputs begin at that offset, but "
            "the targets are not cut, so the new manifest gives it as 'target_offset'."
        )
    return utterances


def _absolute(name: str, value: Any, folder: Path) -> Any:
    """Make the paths in a field absolute, since the new manifest lies in another folder."""
    if not name.lower().endswith("_filepath") or name.lower() in NEMO_AUDIO:
        return value
    if isinstance(value, list):
        return [_absolute(name, item, folder) for item in value]
    is_file = isinstance(value, str) and value.strip() and not ("://" in value or "\0" in value)
    return os.path.abspath(path_in(name, value, folder, or_here=True)) if is_file else value


def write(outputs: Sequence[Output]) -> dict[str, bytes]:
    rows = (
        {"audio_filepath": str(path)}
        | {k: str(path) if k.lower() in NEMO_AUDIO else v for k, v in utterance.carried.items()}
        | {"duration": seconds}
        for utterance, path, seconds, *_ in outputs
    )
    return {NAME: json_lines(rows)}
