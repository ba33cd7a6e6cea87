"""The columns that label tables and JSON share, and the limit on the size of a label file."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from torchive.io._errors import InputError
from torchive.io._tables import Column, heading, number
from torchive.io.names import fold
from torchive.segments import Segment

MAX_SPANS = 250_000
_SPELLINGS = {
    "start": "start starttime begin begintime onset from tmin tbeg beg startsec tstart offset",
    "end": "end endtime stop stoptime offset to tmax tend finish endsec",
    "duration": "duration dur length tdur",
    "speaker": "speaker speakerid speakername speakerlabel spk spkid talker talkerid participant "
    "participantid person who name label tier",
    "recording": "recording recordingid file fileid filename uri session sessionid meeting "
    "meetingid audiofilepath",
}
HEADINGS = {name: spellings.split() for name, spellings in _SPELLINGS.items()}
"""The spellings of each column's heading, in order of preference."""

UNITS = dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0) | {
    "ms": 1e-3,
    "msec": 1e-3,
    "milliseconds": 1e-3,
    "min": 60.0,
    "minutes": 60.0,
}
WORDS = frozenset({"text", "words", "word", "transcript", "transcription", "annotation"})
# These say neither who speaks nor in which recording.
_HARMLESS = WORDS | set(
    "n no index id row line seek tokens confidence score comment comments note notes language "  # noqa: SIM905
    "alignment custom location ref utteranceid segmentid chars duration".split()
)


def without_false_end(columns: dict[str, Column]) -> dict[str, Column]:
    """The heading "offset" is an end after "onset", but a start without it."""
    return {k: v for k, v in columns.items() if k != "end" or v != columns.get("start")}


def check_count(path: Path, count: int, what: str = "spans") -> None:
    if count > MAX_SPANS:
        raise InputError(
            f"{path} has more than {MAX_SPANS:,} {what}, the limit for a label file. Give each "
            "recording a file of its own."
        )


class UnknownColumns:
    """Warns of a column that tells apart rows which are read as one speaker of one recording."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[tuple[str, str, str], str] = {}
        self._settled: set[str] = set()

    def check(self, label: Segment, cells: Mapping[str, str]) -> None:
        for name, value in cells.items():
            if name in self._settled or not value:
                continue
            first = self._first.setdefault((name, label.speaker, label.recording), value)
            if fold(first) == fold(value):
                continue
            self._settled.add(name)
            is_measure = any((number(cell) or 0) % 1 for cell in (first, value))
            if not is_measure and heading(name, UNITS)[0] not in _HARMLESS:
                warnings.warn(
                    f"{self._path}: the column {name[:40]!r} is ignored, so its rows with "
                    f"{first[:40]!r} and {value[:40]!r} are merged. If it says who speaks, or in "
                    "which recording, give it the heading 'speaker' or 'recording'.",
                    stacklevel=2,
                )
