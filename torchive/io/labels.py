"""Who speaks when: Audacity labels, RTTM, and tables of start and end."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from torchive.io._errors import InputError
from torchive.io._rttm import Label, is_rttm, read_rttm
from torchive.io._tables import Column, Row, Table, read_table, seconds
from torchive.io._text import Line, read_lines
from torchive.io.names import fold, listing, natural_key, tidy
from torchive.io.reading import AUDIO_SUFFIXES

Span = tuple[float, float]

MAX_MEGABYTES = 100
_HEADINGS = {
    "start": "start starttime begin begintime onset from tmin tbeg beg startsec tstart offset",
    "end": "end endtime stop stoptime offset to tmax tend finish endsec",
    "duration": "duration dur length tdur",
    "speaker": "speaker speakerid speakername speakerlabel spk talker who name label tier",
    "recording": "recording recordingid file fileid filename uri",
}
_UNITS = dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0) | {
    "ms": 1e-3,
    "msec": 1e-3,
    "milliseconds": 1e-3,
    "min": 60.0,
    "minutes": 60.0,
}


class Labels:
    """The spans of one recording. :func:`read_labels` makes them.

    Attributes:
        speakers: the names in the file, in natural order. Unnamed spans add none.
    """

    def __init__(self, path: Path, spans: dict[str, list[Span]]) -> None:
        self._path, self._spans = path, spans
        self.speakers = sorted(filter(None, spans), key=natural_key)

    def select(self, speaker: str | None = None) -> tuple[list[Span], list[Span]]:
        """Return the spans of ``speaker``, and those of all other named speakers.

        Spans are ``(start, end)`` in seconds, sorted, with overlaps joined. The speaker may be
        left out if the file names no more than one.
        """
        if speaker is None:
            if len(self.speakers) > 1:
                raise InputError(
                    f"{self._path} has several speakers: {listing(self.speakers)}. Choose one "
                    "with --speaker."
                )
            return _union(self._spans.values()), []
        matches = [name for name in self.speakers if name == tidy(speaker)] or [
            name for name in self.speakers if fold(name) == fold(speaker)
        ]
        if len(matches) != 1:
            present = (
                f"Those present are {listing(self.speakers)}."
                if self.speakers
                else "Its spans have no names, so leave --speaker out."
            )
            raise InputError(f"{self._path} has no speaker {speaker!r}. {present}")
        others = (self._spans[name] for name in self.speakers if name != matches[0])
        return _union([self._spans[matches[0]]]), _union(others)


def read_labels(
    path: str | os.PathLike[str], *, recording: str | Sequence[str] | None = None
) -> Labels:
    """Read Audacity labels, RTTM, or a table of start and end. The content tells which.

    Args:
        recording: for a file that covers many recordings, the name of the wanted one, or
            several names to try in turn.
    """
    path = Path(path)
    lines = read_lines(path, "a label file", MAX_MEGABYTES)
    lines = [line for line in lines if not line.text.lstrip(' \t"').startswith("\\")]
    rttm = is_rttm(lines)
    labels = read_rttm(path, lines) if rttm else _read_rows(path, lines)
    if not labels:
        raise InputError(
            f"{path} has no spans. Expected Audacity labels, RTTM, or rows of start and end in "
            "seconds."
        )
    spans: dict[str, list[Span]] = {}
    spellings: dict[str, str] = {}
    for label in _of_recording(path, labels, recording):
        if label.end > label.start:
            # Programs write RTTM, and mean its case. People type the others.
            name = spellings.setdefault(
                label.speaker if rttm else fold(label.speaker), label.speaker
            )
            spans.setdefault(name, []).append((label.start, label.end))
    if not spans:
        raise InputError(
            f"{path} has only point labels, which have no length. Mark each stretch of speech as "
            "a region."
        )
    return Labels(path, spans)


def _read_rows(path: Path, lines: list[Line]) -> list[Label]:
    headings = {name: spellings.split() for name, spellings in _HEADINGS.items()}
    table = read_table(lines, value=seconds, headings=headings, units=_UNITS)
    if table.columns.get("end") == table.columns.get("start"):
        table.columns.pop("end", None)  # "offset" is an end after "onset", but a start without it
    headed = "end" in table.columns or "duration" in table.columns
    labels = []
    for row in table.rows:
        label = _headed_row(path, row, table) if headed else _bare_row(path, row)
        if label.end < label.start:
            raise row.line.error(
                path,
                "the span ends before it starts. If the second number is a duration, add the "
                "header 'start,duration'.",
            )
        labels.append(label)
    return labels


def _headed_row(path: Path, row: Row, table: Table) -> Label:
    (line, cells, separator), columns = row, table.columns
    if (extra := len(cells) - table.width) > 0:
        if separator == " " and "speaker" in columns:  # a name with spaces
            at = columns["speaker"].position
            cells = [*cells[:at], " ".join(cells[at : at + extra + 1]), *cells[at + extra + 1 :]]
        elif "speaker" not in columns and seconds(cells[table.width]) is None:
            columns = {**columns, "speaker": Column(table.width, 1)}
            cells = [*cells[: table.width], " ".join(cells[table.width :])]
        else:
            raise line.error(
                path,
                "there are more cells than headings. Put quotes round a name or a number that "
                "holds a comma.",
            )

    def text(name: str) -> str:
        present = name in columns and columns[name].position < len(cells)
        return tidy(cells[columns[name].position]) if present else ""

    def time(name: str) -> float:
        value = seconds(text(name))
        if value is None:
            raise line.error(path, f"the {name}, {text(name)!r}, is neither seconds nor mm:ss.")
        return value if ":" in text(name) else round(value * columns[name].scale, 9)

    start = time("start")
    end = time("end") if "end" in columns else round(start + time("duration"), 9)
    return Label(start, end, text("speaker"), text("recording"))


def _bare_row(path: Path, row: Row) -> Label:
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
    return Label(start, end, tidy(" ".join(name)), "")


def _of_recording(
    path: Path, labels: list[Label], wanted: str | Sequence[str] | None
) -> list[Label]:
    present = list(dict.fromkeys(label.recording for label in labels))
    if len(present) == 1:
        return labels
    names = [wanted] if isinstance(wanted, str) else list(wanted or ())
    chosen = _match(path, names, present)
    if chosen is None:
        problem = f"but not {listing(names)}" if names else "and none was chosen"
        raise InputError(
            f"{path} covers {len(present)} recordings, {problem}. Name the audio file, or its id "
            f"in a manifest, after one of {listing(present)}."
        )
    return [label for label in labels if label.recording == chosen]


def _match(path: Path, names: list[str], present: list[str]) -> str | None:
    def bare(name: str) -> str:
        name = PurePath(fold(name)).name
        return PurePath(name).stem if PurePath(name).suffix in AUDIO_SUFFIXES else name

    for form in (tidy, fold, bare):
        for name in names:
            matches = [other for other in present if form(other) == form(name)]
            if len(matches) == 1:
                return matches[0]
    # Corpora name a microphone's file after its session: ES2002a.Array1-01 belongs to ES2002a.
    for name in names:
        starts = [p for p in present if p and re.match(re.escape(bare(p)) + "[._ -]", bare(name))]
        if starts:
            chosen = max(starts, key=len)
            warnings.warn(
                f"{path} has no recording {name!r}, so the spans of {chosen!r} are used.",
                stacklevel=4,
            )
            return chosen
    return None


def _union(groups: Iterable[list[Span]]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(span for group in groups for span in group):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined
