"""Scores as aligned text, CSV and JSON."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchive.io import InputError
from torchive.io.atomic import write_text
from torchive.io.names import printable

_VERSION = 1
_OPENINGS = (
    "id,state,si_sdr,",
    "id,state,error,warnings,",
    "system,id,state,",
    '{\n "format": "torchive-scores"',
    '{\n "format": "torchive-comparison"',
)


def aligned(cells: Sequence[Sequence[str]], labels: int) -> str:
    """Return rows as text, with the first ``labels`` columns on the left and the rest right."""
    rows = [list(map(printable, row)) for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_escaped, row) for row in rows)
    # The byte-order mark makes Excel read accents correctly.
    write_text(path, text.getvalue(), encoding="utf-8-sig")


def write_json(path: str | os.PathLike[str], kind: str, content: Mapping[str, Any]) -> None:
    document = {"format": kind, "version": _VERSION, **content}
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise InputError(f"cannot write scores to {path}: its name must end in .csv or .json.")
    return suffix


def is_scores_file(path: Path) -> bool:
    """Return whether an evaluation or a comparison wrote the file at ``path``."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(100).startswith(_OPENINGS)


def as_text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, ensure_ascii=False)


def _escaped(value: Any) -> str:
    """Return a cell that a spreadsheet shows as it is, rather than running it as a formula."""
    text = as_text(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    is_number = text.removeprefix("-").replace(".", "", 1).isdigit()
    return f"'{text}" if risky and not is_number else text
