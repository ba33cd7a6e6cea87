"""Microphone positions."""

import os
import re
from pathlib import Path

import numpy as np

from torchive.io._errors import InputError, warn
from torchive.io._kinds import expecting, kind_of
from torchive.io._tables import Row, Table, number, read_table, without_totals
from torchive.io._text import Line, read_text, split_lines
from torchive.io.reading import MAX_CHANNELS

MAX_MEGABYTES = 1
_HEADINGS = {axis: (axis, f"pos{axis}", f"{axis}pos", f"position{axis}") for axis in "xyz"}
_UNITS = dict.fromkeys(["m", "metres", "meters"], 1.0) | {"cm": 1e-2, "mm": 1e-3}
_NARROWEST, _WIDE, _WIDEST = 1e-3, 1.5, 4.0  # metres between the two farthest microphones


def read_array(path: str | os.PathLike[str]) -> np.ndarray:
    """Return the positions of the microphones, ``(channel, 3)``, in metres.

    The file has a row of ``x y z`` for each microphone, perhaps after a name or an index.
    ``z``, or ``y`` and ``z``, may be left out. A JSON list of rows is read too.
    """
    path = Path(path)
    with expecting("array", path):
        return _checked(path, _rows(path))


def _rows(path: Path) -> np.ndarray:
    text = read_text(path, "an array file", MAX_MEGABYTES)
    if (kind := kind_of(path, text)) and kind.use in ("labels", "manifest"):
        raise InputError(f"{path} holds no microphone positions.")
    lines = _without_brackets(split_lines(path, text, 10_000))
    table = read_table(lines, value=number, headings=_HEADINGS, units=_UNITS, one_column=True)
    body = list(without_totals(path, table.rows, "microphone"))
    rows = _with_header(path, table, body) if table.columns else _without_header(path, body)
    if len(rows) == len(body) > 2 and _may_be_a_total([row.cells[0] for row in body], rows):
        note = "this is read as a microphone. If it sums up the other rows, remove it."
        body[-1].line.warn(path, note)
    return rows


def _may_be_a_total(names: list[str], rows: np.ndarray) -> bool:
    """Return whether the last row is a sum or a mean, under a name unlike the others."""
    *usual, last = (re.sub(r"\d+", "", name).casefold() for name in names)
    is_odd = len(set(usual)) == 1 and last != usual[0] and re.match(r"(?!cent|mid)[^\W\d]", last)
    return bool(is_odd) and any(np.allclose(rows[-1], f(rows[:-1], 0)) for f in (np.sum, np.mean))


def _checked(path: Path, rows: np.ndarray) -> np.ndarray:
    if not 2 <= len(rows) <= MAX_CHANNELS:
        raise InputError(
            f"{path} has {len(rows)} microphone position{'s' * (len(rows) != 1)}, but an array "
            f"has 2 to {MAX_CHANNELS}. "
            "Write one row of x y z, in metres, for each microphone."
        )
    positions = np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))
    width = np.linalg.norm(positions[:, None] - positions, axis=-1).max()
    fact = f"{path} puts its farthest microphones {width:.4g} m apart"
    if not width:
        raise InputError(f"{path} puts all the microphones in the same place.")
    if not _NARROWEST <= width <= _WIDEST:
        advice = "Divide millimetres by 1000 and centimetres by 100" if width > 1 else "Check them"
        raise InputError(f"{fact}, so the positions are evidently not in metres. {advice}.")
    if width > _WIDE:
        warn(f"{fact}. Check that the positions are in metres.")
    return positions


def _without_brackets(lines: list[Line]) -> list[Line]:
    """Turn a nested list, as JSON or Python writes it, into one line for each row."""
    text = " ".join(line.text for line in lines if line.has_content).strip()
    if not re.match(r"[\[(]\s*[\[(]?\s*[-+.0-9]", text):
        return lines
    rows = re.findall(r"[\[(]([^\[\]()]*)[\])]", text)
    return [Line(i, "\t".join(row.replace(",", " ").split())) for i, row in enumerate(rows, 1)]


def _with_header(path: Path, table: Table, body: list[Row]) -> np.ndarray:
    rows = np.zeros((len(body), 3))
    for row, (line, cells, _) in zip(rows, body, strict=True):
        extra = len(cells) - len(table.headings)
        if extra > 0 and number(cells[0]) is None:
            cells = cells[extra:]  # The row begins with a name that has spaces or no heading.
        elif extra > 0 and number(cells[len(table.headings)]) is not None:
            raise line.error(path, "there are more numbers than headings.")
        for axis, (position, scale) in table.columns.items():
            value = number(cells[position]) if position < len(cells) else None
            if value is None:
                raise line.error(path, f"expected a number for {axis}.")
            row["xyz".index(axis)] = value * scale
    return rows


def _without_header(path: Path, body: list[Row]) -> np.ndarray:
    rows: list[list[float]] = []
    for line, cells, _ in body:
        words = [cell for cell in cells if cell]
        for end in (0, -1):  # Drop a name before or after the numbers.
            while words and not re.match(r"[-+−.,0-9]|(nan|inf)$", words[end], re.IGNORECASE):
                del words[end]
        values = [number(word) for word in words]
        numbers = [value for value in values if value is not None]
        if not numbers or len(numbers) < len(values) or (rows and len(numbers) != len(rows[0])):
            raise line.error(path, "expected x y z in metres, with as many numbers in every row.")
        rows.append(numbers)
    array = np.array(rows, ndmin=2) if rows else np.zeros((0, 3))
    count, width = array.shape
    if width >= 3 and count > 1 and array[0, 0] in (0, 1) and (np.diff(array[:, 0]) == 1).all():
        array = array[:, 1:]  # The first column is an index.
    elif width > 3 and count <= 3 and (array % 1).any():
        array = array.T  # pyroomacoustics has a column for each microphone.
    if array.shape[1] > 3:
        raise body[0].line.error(
            path,
            "expected at most x y z. Add the header 'x,y,z' over the right columns, and do not "
            "separate decimal commas with commas.",
        )
    return array
