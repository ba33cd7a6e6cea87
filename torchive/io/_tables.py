"""Tables of numbers, whatever separates their cells and however their headings are spelt."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchive.io._text import Line
from torchive.io.names import fold

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[eE][-+]?[0-9]{1,2})?")
_CLOCK = re.compile(r"(?:([0-9]{1,4}):)?([0-9]{1,6}):([0-5]?[0-9](?:[.,][0-9]*)?)")
_SPLIT_DECIMALS = re.compile(r"[0-9]+\s+[-+−]?[0-9:]+")  # "5 2" in "1,5 2,5" split at commas
_TRAILING_COMMENT = re.compile(r"(?<=\S)\s+#\s[^\t\"]*$")  # "Speaker #2" is not a comment.
_NUMBERLIKE = re.compile(r"[-+−]?[.,]?[0-9]")
_TOTAL = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg):?", re.IGNORECASE
)
_TITLE_LINES = 200
CellParser = Callable[[str], float | None]


class Column(NamedTuple):
    position: int
    scale: float


class Row(NamedTuple):
    line: Line
    cells: list[str]
    separator: str


class Table(NamedTuple):
    """The rows below any title and header, and the columns that the header names."""

    columns: dict[str, Column]
    headings: list[str]  # empty without a header
    rows: Iterable[Row]  # split as they are taken, so that a wrong file fails at once


def number(cell: str) -> float | None:
    """Return the number in ``cell``, which may have a decimal comma, or ``None``."""
    cell = cell.strip().replace("−", "-")
    return float(cell.replace(",", ".")) if len(cell) < 60 and _NUMBER.fullmatch(cell) else None


def seconds(cell: str) -> float | None:
    """Return the time in ``cell``: seconds, ``mm:ss`` or ``hh:mm:ss``, or ``None``."""
    if clock := _CLOCK.fullmatch(cell):
        hours, minutes, rest = clock.groups("0")
        return round(3600 * int(hours) + 60 * int(minutes) + float(rest.replace(",", ".")), 9)
    return number(cell.removesuffix("s"))


def split(text: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line, without a comment or empty cells at its end."""
    if "#" in text and len(text) < 1000:
        text = _TRAILING_COMMENT.sub("", text)
    if separator == " ":
        text = " ".join(text.split())
    cells = text.split(separator)
    if '"' in text:
        cells = [re.sub(r'^"([^"]*)"$', r"\1", cell.strip()) for cell in cells]
        with suppress(csv.Error):  # Unbalanced quotes are part of a name.
            cells = next(
                csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True)
            )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(
    lines: list[Line],
    *,
    value: CellParser,
    headings: Mapping[str, Collection[str]],
    units: Mapping[str, float],
    one_column: bool = False,
) -> Table:
    """Find the header and the rows among ``lines``.

    Args:
        value: reads a numeric cell.
        headings: the spellings of each column's heading, in order of preference. A header must
            have the first of these columns.
        units: the scale of each unit that may follow a heading.
        one_column: a row may be a single number, so that "0,05" is one and not two.
    """
    content = [line for line in lines if line.has_content]
    if not content:
        return Table({}, [], [])

    # "36,0" is two numbers if a header or a row such as "0.5,0" shows that commas separate.
    lone = one_column and not any(
        re.search(r"\.[0-9]+,|,\s*-?[0-9]*\.[0-9]", line.text)
        or _header(line, (",",), headings, units)[1][1:]
        for line in content
    )

    def fits(line: Line, separator: str) -> list[str]:
        """Return the cells, if this separator finds two numbers."""
        cells = split(line.text, separator)
        whole = lone and number(line.text) is not None
        if separator == "," and (whole or any(map(_SPLIT_DECIMALS.fullmatch, cells))):
            return []
        return cells if sum(value(cell) is not None for cell in cells) >= 2 else []

    sample = content[:100] + content[-100:]
    votes = {s: sum(bool(fits(line, s)) for line in sample) for s in _SEPARATORS}
    usual = next(s for s in _SEPARATORS if 2 * votes[s] >= max(votes.values()))
    separators = tuple(dict.fromkeys((usual, *_SEPARATORS)))

    def row_of(line: Line) -> Row:
        for separator in (usual,) if usual != " " and usual in line.text else separators:
            if cells := fits(line, separator):
                return Row(line, cells, separator)
        return Row(line, split(line.text, usual) or [""], usual)

    last = row_of(content[-1])
    columns: dict[str, Column] = {}
    header = Line(0, "")
    names: list[str] = []
    deadline = content[min(_TITLE_LINES, len(content) - 1)].number
    for line in lines:
        if not columns or line.has_content:
            found, cells = _header(line, separators, headings, units)
            if found:
                header, columns, names = line, found, cells
                continue
        if not line.has_content:
            continue
        if columns:
            if all(units.get(word) == 1 for word in re.findall(r"\w+", line.text.lower())):
                continue  # This is a ruled line or a row of units under the header.
        elif line.number <= deadline and _is_title(row_of(line), last, value):
            continue
        rest = [x for x in content if x.number >= line.number and x.text != header.text]
        return Table(columns, names, map(row_of, rest))
    return Table(columns, names, [])


def without_totals(path: Path, rows: Iterable[Row], thing: str) -> Iterator[Row]:
    """Yield the rows, skipping a spreadsheet's totals with a warning."""
    for row in rows:
        if _TOTAL.fullmatch(row.cells[0]):
            row.line.warn(path, f"this sums up the other rows, so it is no {thing}.")
        else:
            yield row


def _is_title(row: Row, last: Row, value: CellParser) -> bool:
    """Return whether a line above the rows is prose, rather than a row with a mistake in it."""
    numbers = [value(cell) is not None for cell in row.cells]
    if numbers[:2] == [True, True] or numbers == [True]:
        return False
    if row.separator != last.separator or not any(numbers):
        return True
    if row.separator != " ":
        return False
    alike = [bool(_NUMBERLIKE.match(cell)) for cell in row.cells]
    return sum(alike) < 2 or (not alike[0] and value(last.cells[0]) is not None)


def _header(
    line: Line,
    separators: tuple[str, ...],
    headings: Mapping[str, Collection[str]],
    units: Mapping[str, float],
) -> tuple[dict[str, Column], list[str]]:
    """Return the columns that a line names and its cells, if it is a header."""
    # "start (s) end (s)" has two headings, not four.
    text = re.sub(r" (?=[(\[])", "", line.text[:10_000].lstrip("#%/ "))
    for separator in separators:
        cells = split(text, separator)
        columns = find_columns(cells, headings, units)
        # NumPy writes its header as a comment. To rule out prose, nearly all words must match.
        prose = separator == " " or not line.has_content
        enough = len(cells) - 1 if prose else 2
        if next(iter(headings)) in columns and len(columns) >= max(enough, min(len(cells), 2)):
            return columns, cells
    return {}, []


def heading(cell: str, units: Mapping[str, float]) -> tuple[str, float]:
    """Return a heading as lower-case letters and digits, and the scale of its unit."""
    words = re.findall(r"[^\W_]+", fold(cell))
    scale = units[words.pop()] if len(words) > 1 and words[-1] in units else 1.0
    if words[-1:] == ["in"]:  # "start in ms"
        words.pop()
    return "".join(words), scale


def find_columns(
    cells: Sequence[str], headings: Mapping[str, Collection[str]], units: Mapping[str, float]
) -> dict[str, Column]:
    """Return the columns that ``cells`` name. The arguments are those of :func:`read_table`."""
    spelt: dict[str, Column] = {}
    for position, cell in enumerate(cells):
        name, scale = heading(cell, units)
        spelt.setdefault(name, Column(position, scale))
    found = {
        name: next((spelt[s] for s in spellings if s in spelt), None)
        for name, spellings in headings.items()
    }
    return {name: column for name, column in found.items() if column}
