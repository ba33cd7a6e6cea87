"""Spans in rows: Audacity's labels, spreadsheets, and the exports of ELAN and Whisper."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from statistics import median

from torchive.io._errors import warn
from torchive.io._tables import Column, Row, Table, number, read_table, seconds, without_totals
from torchive.io._text import Line
from torchive.io.labels.columns import (
    HEADINGS,
    UNITS,
    WORDS,
    UnknownColumns,
    read_cells,
    resolve_offset,
)
from torchive.io.names import fold, tidy
from torchive.segments import Segment

_TWO_TIMES = r"""[\s,;|"]+\d[-+\d.:eE]*(?:,\d+)?[\s,;|"]+\d"""
_NUMBERED = re.compile(rf'\s*"?#\d+{_TWO_TIMES}')  # This is a row of the speaker "#1".
_DOUBTFUL = re.compile(rf'\s*"?(?:#\d+"?[,;\t|]|[#%][^\W\d].{{0,200}}?{_TWO_TIMES})')
_WHISPERX = re.compile(r"\s*(\d+(?:[.,]\d*)?)\t(\d+(?:[.,]\d*)?)\t(?:\[\[(.{1,200}?)\]\])?(.*)")
_OPEN_CELL = re.compile(r'(?:^|[,;\t|]) ?"(?:[^"]|"")*+$')
_HAS_TIMES = re.compile(r"(?:^|[,;\t|])\d[\d.:]*+[,;\t|] ?\d[\d.:]*+(?:[,;\t|]|$)")
_LONGEST_CELL = 50  # lines
_LONGEST_TURN = 100  # seconds; if most transcribed spans are longer, they count milliseconds
Cells = dict[str, str]  # a row's unused cells, by heading


class _NoComment(Line):
    has_content = True


def read_whisperx_labels(path: Path, lines: list[Line]) -> list[Segment]:
    """Read WhisperX's ``.aud``, Audacity labels of ``[[speaker]]words``, or return no segments."""
    rows = [(line, _WHISPERX.fullmatch(line.text)) for line in lines if line.has_content]
    found = [row for _, row in rows if row]
    # Without diarization there are no brackets, and only the punctuation tells words from names.
    sentences = sum(row[4].rstrip().endswith(tuple(".,?!。？！")) for row in found)
    is_transcript = path.suffix.lower() == ".aud" and 2 * sentences > len(found)
    if not is_transcript and not any(row[3] for row in found):
        return []
    for line in (line for line, row in rows if not row and re.search(r"\d[.,]\d", line.text)):
        raise line.error(path, "expected a start, an end and the words, with tabs between them.")
    return [Segment(number(r[1]) or 0, number(r[2]) or 0, tidy(r[3] or ""), r[4]) for r in found]


def _join_quoted(lines: list[Line]) -> Iterator[Line]:
    """Yield a row whose quoted cell holds line breaks as one line."""
    position = 0
    while position < len(lines):
        line, count = lines[position], 1
        if line.text.count('"') % 2 and _OPEN_CELL.search(line.text) and line.has_content:
            for more, later in enumerate(lines[position + 1 : position + _LONGEST_CELL], 2):
                # A stray quote in a file that does not quote must not swallow the next rows.
                if _HAS_TIMES.search(later.text.partition('"')[0]):
                    break
                if not sum(x.text.count('"') for x in lines[position : position + more]) % 2:
                    count = more
                    break
        yield Line(line.number, " ".join(x.text for x in lines[position : position + count]))
        position += count


def read_rows(path: Path, lines: list[Line]) -> list[Segment]:
    lines = [
        _NoComment(*line) if _NUMBERED.match(line.text) else line for line in _join_quoted(lines)
    ]
    comments = (line for line in lines if _DOUBTFUL.match(line.text) and not line.has_content)
    if doubtful := next(comments, None):
        note = "this is skipped as a comment. If it is a row, put its times before its name."
        doubtful.warn(path, note)
    table = read_table(lines, value=seconds, headings=HEADINGS, units=UNITS)
    table = table._replace(columns=resolve_offset(table.columns))
    headed = "end" in table.columns or "duration" in table.columns
    segments, unknown = [], UnknownColumns(path)
    for row in without_totals(path, table.rows, "span"):
        segment, rest = (
            _headed_row(path, row, table) if headed else _elan_row(row) or _bare_row(path, row)
        )
        if segment.end < segment.start:
            raise row.line.error(
                path,
                "the span ends before it starts. If the second number is a duration, add the "
                "header 'start,duration'.",
            )
        unknown.check(segment, rest)
        segments.append(segment)
    return _in_seconds(path, table, segments) if headed and segments else segments


def _in_seconds(path: Path, table: Table, segments: list[Segment]) -> list[Segment]:
    """Whisper's tables count milliseconds, and do not say so."""
    names = list(map(fold, table.headings))
    if (
        not {"start", "end"} <= set(names)
        or WORDS.isdisjoint(names)
        or any(segment.start % 1 or segment.end % 1 for segment in segments)
        or median(segment.end - segment.start for segment in segments) < _LONGEST_TURN
    ):
        return segments
    if names != ["start", "end", "text"]:
        warn(
            f"{path} is read in milliseconds, as Whisper writes them. If they are seconds, use the "
            "headings 'start_s' and 'end_s'."
        )
    return [Segment(start / 1000, end / 1000, *rest) for start, end, *rest in segments]


def _headed_row(path: Path, row: Row, table: Table) -> tuple[Segment, Cells]:
    (line, cells, separator), columns = row, table.columns
    width = len(table.headings)
    if (extra := len(cells) - width) > 0:
        if fold(table.headings[-1]) in WORDS:
            cells = cells[:width]  # The words may hold the separator.
        elif separator == " " and "speaker" in columns:  # The name holds spaces.
            at = columns["speaker"].position
            cells = [*cells[:at], " ".join(cells[at : at + extra + 1]), *cells[at + extra + 1 :]]
        elif "speaker" not in columns and seconds(cells[width]) is None:
            columns = {**columns, "speaker": Column(width, 1)}
            cells = [*cells[:width], " ".join(cells[width:])]
        else:
            raise line.error(
                path,
                "there are more cells than headings. Put quotes round a name or a number that "
                "holds a comma.",
            )

    return line.parse(path, read_cells, table.headings, cells, columns)


def _bare_row(path: Path, row: Row) -> tuple[Segment, Cells]:
    """Read ``start end name`` or ``name start end``."""
    cells = [cell for cell in row.cells if cell not in ("", "-", "–", "-->")]
    if row.separator == " " and len(cells) > 3 and seconds(cells[0]) is None:
        cells = [" ".join(cells[:-2]), *cells[-2:]]
    at = 1 if cells and seconds(cells[0]) is None else 0
    start, end, third, fourth = [*map(seconds, cells[at : at + 4]), None, None, None, None][:4]
    if start is None or end is None:
        raise row.line.error(path, "expected a start and an end, in seconds or as mm:ss.")
    is_audacity = row.separator == "\t" and len(cells) == 3
    if (
        third is not None
        and not is_audacity
        and (at or fourth is not None or not cells[2].isdigit())
    ):
        raise row.line.error(
            path,
            "it is not clear which numbers are the start and the end. Add a header such as "
            "'start,end,speaker', and do not separate decimal commas with commas.",
        )
    name = cells[:1] if at else cells[2:] if row.separator == " " else cells[2:3]
    unused = [] if row.separator == " " and not at else cells[3:]
    rest = {f"number {position}": cell for position, cell in enumerate(unused, 4)}
    return Segment(start, end, tidy(" ".join(name))), rest


def _elan_row(row: Row) -> tuple[Segment, Cells] | None:
    """Read ``tier participant start end duration words``, each time in one notation or several."""
    names = list(takewhile(lambda cell: seconds(cell) is None, row.cells))
    cells = list(takewhile(lambda cell: seconds(cell) is not None, row.cells[len(names) :]))
    if not 1 <= len(names) <= 2 or len(cells) < 3:
        return None
    clocks = [cell for cell in cells if ":" in cell]
    times = [seconds(cell) or 0.0 for cell in clocks or cells]
    repeated = clocks and all(
        seconds(cells[i + 1]) in (time, round(1000 * time))
        for i, time in ((cells.index(cell), seconds(cell) or 0.0) for cell in clocks)
        if i + 1 < len(cells)
    )
    adds_up = len(times) >= 3 and abs(times[1] - times[0] - times[2]) < 0.002
    if adds_up or (repeated and len(times) == 2):
        return Segment(times[0], times[1], tidy(names[-1] or names[0])), {}
    return None
