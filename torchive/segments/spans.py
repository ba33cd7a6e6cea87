"""Arithmetic on spans, and between spans and frames that are on or off."""

from collections.abc import Iterable

import numpy as np

from torchive.segments import Span


def union(spans: Iterable[Span], gap: float = 0.0) -> list[Span]:
    """Return ordered spans that cover all the given ones, and the gaps of up to ``gap`` seconds."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start - joined[-1][1] <= gap:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((start, end))
    return joined


def duration(spans: Iterable[Span]) -> float:
    """Return the seconds that spans add up to."""
    return sum(end - start for start, end in spans)


def spans_of(on: np.ndarray, times: np.ndarray, step: float, gap: float = 0.0) -> list[Span]:
    """Return the spans of the frames that are ``on``, which are centred on ``times``."""
    frames = ((time - step / 2, time + step / 2) for time in times[on].tolist())
    return union(frames, gap + step / 2)


def inside(spans: Iterable[Span], times: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Tell for each time whether a span, widened by ``margin`` on either side, holds it."""
    starts, ends = np.sort(np.reshape([*spans], (-1, 2)), 0).T
    begun = np.searchsorted(starts - margin, times, "right")
    return begun > np.searchsorted(ends + margin, times, "right")


def overlap(first: list[Span], second: list[Span]) -> float:
    """Return the seconds that two lists, each without overlaps of its own, have in common."""
    return duration(first) + duration(second) - duration(union(first + second))
