"""WebVTT and SRT captions, with the ways in which transcribers name a speaker."""

import html
import re
from collections.abc import Iterator
from pathlib import Path

from torchive.io._errors import warn
from torchive.io._tables import seconds
from torchive.io._text import Line, split_lines
from torchive.io.labels.columns import MAX_SPANS, check_count
from torchive.io.names import tidy
from torchive.segments import Segment

_TIMING = re.compile(r"\s*([\d:.,]+)\s*-->\s*([\d:.,]+)(?:\s.*)?")
_BROKEN_TIMING = re.compile(r"-->|^\W*\d+:\d\d[:.,][\d.,]+\W+\d+:\d\d")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]+)>")
_TAG = re.compile(r"<[^<>]*>|\{\\[^{}]*\}")
_BRACKETED = re.compile(
    r"[-\s]*[\[(]([^\[\]()]{1,80})[\])]\s*:|[-\s]*[\[(](speaker[ _]?\w+)[\])]", re.I
)
_PREFIX = re.compile(r"[->\s]*+([^:!?\s][^:!?]{0,39}):(?:\s|$)")


def read_captions(path: Path, text: str) -> Iterator[Segment]:
    """Yield a span for each name in each cue."""
    check_count(path, text.count("-->"))
    cues = list(_cues(path, split_lines(path, text, 6 * MAX_SPANS)))
    marked = [[name for line in lines for name in _marked_names(line)] for *_, lines in cues]
    if not any(marked):
        # "Ana: hello" names a speaker only if most cues begin so. It may be a sentence.
        prefixes = [
            [m[1] for line in lines[:1] if (m := _PREFIX.match(_TAG.sub("", line)))]
            for *_, lines in cues
        ]
        if 2 * sum(map(bool, prefixes)) > len(cues):
            marked = prefixes
        elif found := next(filter(None, prefixes), None):
            warn(
                f"{path}: few cues begin like {found[0] + ':'!r}, so that is not taken for a "
                "name. To name speakers, begin every cue with one."
            )
    for (start, end, lines), names in zip(cues, marked, strict=True):
        for name in names or [""]:
            yield Segment(start, end, tidy(html.unescape(name)), " ".join(lines))


def _marked_names(line: str) -> list[str]:
    bracketed = _BRACKETED.match(_TAG.sub("", line))
    return _VOICE.findall(line) or ([bracketed[1] or bracketed[2]] if bracketed else [])


def _cues(path: Path, lines: list[Line]) -> Iterator[tuple[float, float, list[str]]]:
    """Yield each cue's times, and the lines from there to the next blank one."""
    cue: tuple[float, float, list[str]] | None = None
    for line in lines:
        timing = _TIMING.fullmatch(line.text)
        if cue and (timing or (cue[2] and not line.text.strip())):
            yield cue
            cue = None
        if timing:
            start, end = seconds(timing[1]), seconds(timing[2])
            if start is None or end is None or end < start:
                raise line.error(path, "expected a start and a later end, as hh:mm:ss.mmm.")
            cue = start, end, []
        elif _BROKEN_TIMING.search(line.text[:100]) and not (cue and cue[2] == []):
            raise line.error(path, "expected a cue's times, as 00:00:01.000 --> 00:00:02.000.")
        elif cue and line.text.strip():
            cue[2].append(line.text)
    if cue:
        yield cue
