"""From a curve to the spans in which it is on, and back."""

import numpy as np

from torchive.stages.talkers.thresholds import LIMITS


def spans_of(on: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Return ``(span, 2)`` seconds for frames ``step`` wide, without short gaps and blips."""
    centres = np.sort(times[on])
    if not len(centres):
        return np.zeros((0, 2))
    breaks = np.flatnonzero(np.diff(centres) > LIMITS.gap + step)
    firsts, lasts = np.r_[0, breaks + 1], np.r_[breaks, len(centres) - 1]
    spans = np.stack([centres[firsts] - step / 2, centres[lasts] + step / 2], 1)
    return spans[(lasts - firsts + 1) * step >= LIMITS.blip]


def inside(spans: np.ndarray, times: np.ndarray, margin: float = 0) -> np.ndarray:
    """Tell for each time whether one of the ordered spans, widened by ``margin``, holds it."""
    begun = np.searchsorted(spans[:, 0] - margin, times, "right")
    return begun > np.searchsorted(spans[:, 1] + margin, times, "right")


def union(spans: np.ndarray) -> np.ndarray:
    """Return the ordered spans that cover what any of ``(span, 2)`` covers."""
    starts, ends = np.sort(spans, 0).T
    breaks = starts[1:] > ends[:-1]
    return (
        np.stack([starts[np.r_[True, breaks]], ends[np.r_[breaks, True]]], 1)
        if len(spans)
        else spans
    )


def duration(spans: np.ndarray) -> float:
    """Return the seconds that spans add up to."""
    return float(np.diff(spans).sum())
