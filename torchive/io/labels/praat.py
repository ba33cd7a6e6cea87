"""Praat's TextGrid, long or short. Both hold the same strings and numbers in the same order."""

import re
from pathlib import Path

from torchive.io._errors import InputError
from torchive.io._tables import number
from torchive.io.labels.columns import PAUSES, check_count
from torchive.io.names import fold, tidy
from torchive.segments import Segment

_VALUE = re.compile(r'"((?:[^"]++|"")*+)"|!.*|(?<![^\s=])([-+]?[.\d][^\s"!]*)')
# The tiers of forced aligners (Montreal, FAVE, MAUS) and of Praat's speech detectors. They name a
# level of annotation, after the speaker's name if there is one.
_LEVEL = re.compile(
    r"(?:(.*) - )?(?:(utterances?|TRN)|(?:word|phone|syllable)s?|(?:\w+-)?MAU|silences|VAD)", re.I
)


def read_textgrid(path: Path, text: str) -> list[Segment]:
    """Return the intervals that hold text. A tier is a speaker, unless its name says otherwise."""
    values = (m for m in _VALUE.finditer(text, max(text.find('"ooText'), 0)) if m.lastindex)

    def take(group: int, what: str) -> str:
        if (match := next(values, None)) is None:
            raise InputError(f"{path} is truncated: it ends where {what} should come.")
        if match[group] is None or (group == 2 and number(match[2]) is None):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"{path}, line {line}: expected {what}, not {match[0][:40]!r}.")
        return match[group]

    def string() -> str:
        return tidy(take(1, "text in quotes").replace('""', '"'))

    def amount() -> float:
        return number(take(2, "a number")) or 0.0

    string()
    if (held := string()) != "TextGrid":
        raise InputError(f"{path} holds a Praat {held[:40]!r}, not a TextGrid.")
    amount(), amount()
    total = 0
    segments: list[Segment] = []
    utterances: list[Segment] = []
    for _ in range(int(amount())):
        kind, name, _, _, size = string(), string(), amount(), amount(), int(amount())
        check_count(path, total := total + max(size, 1), "intervals")
        level = _LEVEL.fullmatch(name)
        speaker = (level[1] or "") if level else name
        for _ in range(size):
            start = amount()
            end, mark = amount() if kind == "IntervalTier" else start, string()
            if mark and fold(mark) not in PAUSES:
                who = mark if fold(name) in ("speaker", "speakers") else speaker
                tier = utterances if level and level[2] else segments
                tier.append(Segment(start, end, who, mark))
    if next(values, None):
        raise InputError(f"{path} goes on after the tiers that it counts. Save it again in Praat.")
    # An aligner's utterance includes its pauses, so it counts only where there are no words.
    aligned = {segment.speaker for segment in segments}
    return segments + [segment for segment in utterances if segment.speaker not in aligned]
