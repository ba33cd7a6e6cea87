"""Spans in JSON: Whisper and WhisperX, CHiME, SegLST and Lhotse's supervisions."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchive.io._tables import Column, find_columns
from torchive.io.documents import json_objects
from torchive.io.labels.columns import HEADINGS, UNITS, UnknownColumns, read_cells, resolve_offset
from torchive.io.names import fold
from torchive.segments import Segment


def read_transcript(path: Path, text: str, names: Sequence[str]) -> Iterator[Segment]:
    """Yield a span for each object, or for each of its ``segments``.

    Args:
        names: of the recording. CHiME-5 gives times for each device, and a name tells which.
    """
    unknown = UnknownColumns(path)
    words = {word for name in names for word in re.split(r"[\W_]+", fold(name))}
    for line, document in json_objects(path, text):
        rows = document.get("segments", [document])
        for row in rows if isinstance(rows, list) else [rows]:
            segment, rest = line.parse(path, _segment, row, words)
            unknown.check(segment, rest)
            yield segment


@lru_cache(maxsize=64)
def _columns(keys: tuple[str, ...]) -> dict[str, Column]:
    return resolve_offset(find_columns(keys, HEADINGS, UNITS))


def _segment(row: Any, words: set[str]) -> tuple[Segment, dict[str, str]]:
    """Return an object's segment, and the plain values that were not used."""
    columns = _columns(tuple(row)) if isinstance(row, dict) else {}
    if "start" not in columns or not columns.keys() & {"end", "duration"}:
        raise ValueError("expected spans with a 'start' and an 'end' or a 'duration'.")
    cells = [str(value) if type(value) in (str, int) else "" for value in row.values()]
    values = list(row.values())
    for name, (position, _) in columns.items():
        value = values[position]
        if isinstance(value, dict) and "original" in value:  # CHiME-5 has a time for each device.
            value = next((v for k, v in value.items() if fold(k) in words), value["original"])
        if isinstance(value, dict | list | bool):
            raise ValueError(f"the {name} cannot be {json.dumps(value)[:40]}.")
        cells[position] = "" if value is None else str(value)
    return read_cells(list(row), cells, columns)
