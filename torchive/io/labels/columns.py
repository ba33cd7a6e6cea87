"""The columns that label tables and JSON share, and the limit on the size of a label file."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchive.io._errors import InputError, warn
from torchive.io._tables import Column, heading, number, seconds
from torchive.io.names import fold, tidy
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

UNITS = dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0)
UNITS |= dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3) | {"min": 60.0, "minutes": 60.0}
NON_SPEECH = frozenset({"non-speech", "nonspeech", "non_speech", "no speech", "silence", "silent"})
"""What speech detectors call a pause. Nobody has such a name."""
PAUSES = NON_SPEECH | {"sil", "sp", "<sil>", "<eps>", "<p:>"}
"""What stands in a pause in place of words. Forced aligners write the further ones."""
WORDS = frozenset({"text", "words", "word", "transcript", "transcription", "annotation"})
# These columns name neither a speaker nor a recording, so ignoring them needs no warning.
_HARMLESS = WORDS | set(
    "n no index id row line seek tokens confidence score comment comments note notes language "  # noqa: SIM905
    "alignment custom location ref utteranceid segmentid chars duration".split()
)


def resolve_offset(columns: dict[str, Column]) -> dict[str, Column]:
    """Drop the end column if it is the start column: "offset" is an end only beside "onset"."""
    return {k: v for k, v in columns.items() if k != "end" or v != columns.get("start")}


def read_cells(
    headings: Sequence[str], cells: Sequence[str], columns: Mapping[str, Column]
) -> tuple[Segment, dict[str, str]]:
    """Return the segment in a row and its unused cells by heading, or raise ``ValueError``."""
    found = {name: tidy(cells[at]) for name, (at, _) in columns.items() if at < len(cells)}

    def time(name: str) -> float:
        if (value := seconds(cell := found.get(name, ""))) is None:
            raise ValueError(f"the {name}, {cell[:40]!r}, is neither seconds nor mm:ss.")
        return value if ":" in cell else round(value * columns[name].scale, 9)

    start = time("start")
    end = time("end") if "end" in columns else round(start + time("duration"), 9)
    used = {column.position for column in columns.values()}
    rest = {name: cells[at] for at, name in enumerate(headings[: len(cells)]) if at not in used}
    text = next((cell.strip() for name, cell in rest.items() if name.lower() in WORDS), "")
    return Segment(start, end, found.get("speaker", ""), text, found.get("recording", "")), rest


def check_count(path: Path, count: int, what: str = "spans") -> None:
    if count > MAX_SPANS:
        raise InputError(
            f"{path} has more than {MAX_SPANS:,} {what}, the limit for a label file. Give each "
            "recording a file of its own."
        )


class UnknownColumns:
    """Warns if rows of one speaker differ in an ignored column, which may be the real speaker."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[tuple[str, str, str], str] = {}
        self._settled: set[str] = set()

    def check(self, segment: Segment, cells: Mapping[str, str]) -> None:
        for name, value in cells.items():
            if name in self._settled or not value:
                continue
            first = self._first.setdefault((name, segment.speaker, segment.recording), value)
            if fold(first) == fold(value):
                continue
            self._settled.add(name)
            is_measure = any((number(cell) or 0) % 1 for cell in (first, value))
            if not is_measure and heading(name, UNITS)[0] not in _HARMLESS:
                warn(
                    f"{self._path}: the column {name[:40]!r} is ignored, so its rows with "
                    f"{first[:40]!r} and {value[:40]!r} are merged. If it says who speaks, or in "
                    "which recording, give it the heading 'speaker' or 'recording'."
                )
