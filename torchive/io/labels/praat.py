"""Praat's TextGrid, long or short. Both hold the same strings and numbers in the same order."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchive.io._errors import InputError
from torchive.io._tables import number
from torchive.io.labels.columns import check_count
from torchive.io.names import fold, tidy
from torchive.segments import Segment

_VALUE = re.compile(r'"((?:[^"]++|"")*+)"|!.*|(?<![^\s=])([-+]?[.\d][^\s"!]*)')
# What Praat's silence detector and forced aligners write in a pause.
_PAUSES = frozenset({"", "silent", "silence", "sil", "sp", "<sil>", "<eps>", "<p:>"})
_ALIGNED = re.compile(r"(?:(.*) - )?(?:words?|phones?|silences)", re.IGNORECASE)


def read_textgrid(path: Path, text: str) -> Iterator[Segment]:
    """Yield the intervals that hold text. A tier is a speaker, unless its name says otherwise."""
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
    for _ in range(int(amount())):
        kind, name, _, _, size = string(), string(), amount(), amount(), int(amount())
        check_count(path, total := total + max(size, 1), "intervals")
        aligned = _ALIGNED.fullmatch(name)
        for _ in range(size):
            start = amount()
            end, mark = amount() if kind == "IntervalTier" else start, string()
            if fold(mark) in _PAUSES:
                continue
            if fold(name) in ("speaker", "speakers"):
                yield Segment(start, end, mark)
            else:
                yield Segment(start, end, (aligned[1] or "") if aligned else name, mark)
    if next(values, None):
        raise InputError(f"{path} goes on after the tiers that it counts. Save it again in Praat.")
