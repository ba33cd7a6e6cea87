"""Spans in JSON: Whisper and WhisperX, CHiME, SegLST and Lhotse's supervisions."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchive.io._tables import Column, find_columns, seconds
from torchive.io.documents import json_objects
from torchive.io.labels.columns import HEADINGS, UNITS, UnknownColumns, without_false_end
from torchive.io.names import fold, tidy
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
            try:
                label, rest = _label(row, words)
            except ValueError as error:
                raise line.error(path, str(error)) from None
            unknown.check(label, rest)
            yield label


@lru_cache(maxsize=64)
def _columns(keys: tuple[str, ...]) -> dict[str, Column]:
    return without_false_end(find_columns(keys, HEADINGS, UNITS))


def _label(row: Any, words: set[str]) -> tuple[Segment, dict[str, str]]:
    """Return an object's span, and the plain values that were not used."""
    columns = _columns(tuple(row)) if isinstance(row, dict) else {}
    if "start" not in columns or not columns.keys() & {"end", "duration"}:
        raise ValueError("expected spans with a 'start' and an 'end' or a 'duration'.")
    items = list(row.items())

    def text(name: str) -> str:
        value = items[columns[name].position][1] if name in columns else None
        if isinstance(value, dict) and "original" in value:
            value = next((v for k, v in value.items() if fold(k) in words), value["original"])
        if isinstance(value, dict | list | bool):
            raise ValueError(f"the {name} cannot be {json.dumps(value)[:40]}.")
        return "" if value is None else tidy(str(value))

    def time(name: str) -> float:
        if (value := seconds(text(name))) is None:
            raise ValueError(f"the {name}, {text(name)[:40]!r}, is neither seconds nor mm:ss.")
        return value if ":" in text(name) else round(value * columns[name].scale, 9)

    start = time("start")
    end = time("end") if "end" in columns else round(start + time("duration"), 9)
    used = {column.position for column in columns.values()}
    rest = {k: str(v) for i, (k, v) in enumerate(items) if i not in used and type(v) in (str, int)}
    return Segment(start, end, text("speaker"), recording=text("recording")), rest
