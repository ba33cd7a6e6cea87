"""NIST's RTTM format of speaker turns."""

import re
from pathlib import Path
from typing import NamedTuple

from torchive.io._tables import seconds, split
from torchive.io._text import Line
from torchive.io.names import tidy

_RTTM_TYPES = re.compile(
    r"""[\s"]*(SPEAKER|SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER"""
    r"""|EDIT|IP|SU|CB|A/P)[\s",;]""",
    re.IGNORECASE,
)
_NOT_A_NAME = re.compile(r"<?NA>?|-|[0-9]*[.,][0-9]+", re.IGNORECASE)


class Label(NamedTuple):
    start: float
    end: float
    speaker: str
    recording: str


def is_rttm(lines: list[Line]) -> bool:
    return any(_rttm_fields(line) for line in lines[:1000])


def _rttm_fields(line: Line) -> tuple[str, float, float, str] | None:
    """Return the recording, start, duration and speaker of a SPEAKER line."""
    kind = _RTTM_TYPES.match(line.text)
    if not kind or kind[1].upper() != "SPEAKER":
        return None
    separator = kind[0][-1] if kind[0][-1] in ",;" else " "
    words = split(line.text, separator)
    # Names may hold spaces, so the times are found as the two numbers before two non-numbers.
    for i in range(3, len(words) - 4):
        start, duration = seconds(words[i]), seconds(words[i + 1])
        if start is None or duration is None:
            continue
        if seconds(words[i + 2]) is None and seconds(words[i + 3]) is None:
            # The name is followed by a confidence and, in newer files, a look-ahead.
            name = words[i + 4 :]
            for _ in range(2):
                if len(name) > 1 and _NOT_A_NAME.fullmatch(name[-1]):
                    del name[-1]
            speaker = " ".join(word for word in name if word.upper() != "<NA>")
            return tidy(" ".join(words[1 : i - 1])), start, duration, tidy(speaker)
    return None


def read_rttm(path: Path, lines: list[Line]) -> list[Label]:
    labels = []
    for line in lines:
        if fields := _rttm_fields(line):
            recording, start, duration, speaker = fields
            if duration < 0:
                raise line.error(path, "the duration is negative.")
            labels.append(Label(start, round(start + duration, 9), speaker, recording))
            continue
        if kind := _RTTM_TYPES.match(line.text):
            is_title = not labels and not re.search(r"\d[.,]\d", line.text)
            harmless = is_title or kind[1].upper() != "SPEAKER"
        else:
            harmless = not labels or not line.has_content or line.text.lstrip().startswith(";")
        if not harmless:
            raise line.error(
                path, "expected SPEAKER recording channel start duration <NA> <NA> name."
            )
    return labels
