"""NIST's formats: RTTM of speaker turns, and STM of transcribed segments."""

import re
from collections.abc import Iterable
from pathlib import Path

from torchive.io._tables import seconds, split
from torchive.io._text import Line
from torchive.io.names import tidy
from torchive.segments import Segment

_RTTM_TYPES = re.compile(
    r"""[\s"]*(SPEAKER|SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER"""
    r"""|EDIT|IP|SU|CB|A/P)[\s",;]""",
    re.IGNORECASE,
)
# After the name come a confidence, from 0 to 1, and in newer files a look-ahead time.
_ABSENT_OR_FRACTION = r"<?NA>?|NaN|-|[-+]?(?:\d*[.,]\d+|\d+\.|[\d.]+e[-+]?\d+)"
_AFTER_NAME = re.compile(rf" (?:{_ABSENT_OR_FRACTION})(?: (?:{_ABSENT_OR_FRACTION}|\d+))?$", re.I)
_WHOLE_CONFIDENCE = re.compile(r"(.+) [01]")
_DAMAGED = re.compile(r"<NA>|\d[.,]\d+[\s,;]+\d+[.,]\d", re.IGNORECASE)
_STM = re.compile(r"\s*(\S+)\s+(\S+)\s+(\S+)\s+([\d.,]+)\s+([\d.,]+)(?:\s+(.*))?")
_STM_CHANNEL = re.compile(r"[A-Z]|[A-Za-z]*\d+|<?NA>?")
_STM_GAP = re.compile("inter_?segment_gap|excluded_region|ignore_time_segment_in_scoring", re.I)


def is_rttm(lines: list[Line]) -> bool:
    return any(_rttm_segment(line) for line in lines[:1000])


def _rttm_segment(line: Line) -> Segment | None:
    """Return the segment on a SPEAKER line."""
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
            name = _AFTER_NAME.sub("", " ".join(words[i + 4 :]))
            speaker = " ".join(word for word in name.split() if word.upper() != "<NA>")
            recording = tidy(" ".join(words[1 : i - 1]))
            return Segment(start, round(start + duration, 9), tidy(speaker), recording=recording)
    return None


def _without_whole_confidences(segments: list[Segment], lines: list[Line]) -> list[Segment]:
    """Read "A 1" as the speaker A with a confidence of 1, unless names end in numbers here."""
    names = {segment.speaker for segment in segments}
    short = {name: match[1] for name in names if (match := _WHOLE_CONFIDENCE.fullmatch(name))}
    numbered = r" (?:[2-9]|\d\d+)$|^(?:speaker|spk|talker) \d+$"
    if not short or any(re.search(numbered, name, re.I) for name in names):
        return segments
    if any(re.search(r" [01]\s+<NA>\s+<NA>\s*$", line.text) for line in lines):
        return segments  # Both later fields are there, so the number is part of the name.
    return [s._replace(speaker=short.get(s.speaker, s.speaker)) for s in segments]


def read_rttm(path: Path, lines: list[Line]) -> list[Segment]:
    segments = []
    for line in lines:
        if segment := _rttm_segment(line):
            if segment.end < segment.start:
                raise line.error(path, "the duration is negative.")
            segments.append(segment)
            continue
        is_title = not segments and not _DAMAGED.search(line.text)
        if kind := _RTTM_TYPES.match(line.text):
            harmless = kind[1].upper() != "SPEAKER" or (
                is_title and not re.search(r"\d[.,]\d", line.text)
            )
        else:
            harmless = is_title or _is_comment(line)
        if not harmless:
            raise line.error(
                path, "expected SPEAKER recording channel start duration <NA> <NA> name."
            )
    return _without_whole_confidences(segments, lines)


def rttm_name(name: str) -> str:
    """Return a name as one field. Other programs split at every space, and pair up quotes."""
    return re.sub(r'[\s"]', "_", tidy(name)) or "_"


def format_rttm(segments: Iterable[Segment]) -> str:
    """Return the text of an RTTM file, in order of time."""
    return "".join(
        f"SPEAKER {rttm_name(recording)} 1 {start:.3f} {end - start:.3f} <NA> <NA> "
        f"{rttm_name(speaker)} <NA> <NA>\n"
        for start, end, speaker, _, recording in sorted(segments)
    )


def is_stm(path: Path, lines: list[Line]) -> bool:
    rows = [_STM.fullmatch(line.text) for line in lines[:1000] if not _is_comment(line)]
    if path.name.lower().removesuffix(".gz").rpartition(".")[2] == "stm":
        return any(rows)
    # Without words after the times, "Ana B Lopez 0.2 1.9" would fit too.
    fits = [r for r in rows if r and _STM_CHANNEL.fullmatch(r[2]) and seconds(r[1]) is None]
    return 2 * len(fits) > len(rows) and any(re.match(r"[^\d\s]", row[6] or "") for row in fits)


def read_stm(path: Path, lines: list[Line]) -> list[Segment]:
    segments: list[Segment] = []
    for line in lines:
        if _is_comment(line):
            continue
        row = _STM.fullmatch(line.text)
        start, end = (seconds(row[4]), seconds(row[5])) if row else (None, None)
        if row and start is not None and end is not None and start <= end:
            if not _STM_GAP.search(line.text):
                segments.append(Segment(start, end, tidy(row[3]), row[6] or "", tidy(row[1])))
        elif segments or row or re.search(r"\d[.,]\d", line.text):  # Other lines are a title.
            raise line.error(path, "expected recording channel speaker start end words.")
    return segments


def _is_comment(line: Line) -> bool:
    return not line.has_content or line.text.lstrip().startswith(";")
