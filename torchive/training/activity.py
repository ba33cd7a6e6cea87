"""The activity labels that a person or a diariser would give a signal."""

from collections.abc import Sequence

import numpy as np

from torchive.segments import Span
from torchive.training.audio import block_power


def active_spans(signal: np.ndarray, rate: int) -> list[Span]:
    """Return when a signal is audible, to 0.1 s, bridging pauses of up to 0.3 s."""
    block = rate // 10
    power = block_power(signal, block)
    loud = np.flatnonzero(power > 0.02 * power.mean())
    if not len(loud):
        return []
    breaks = np.flatnonzero(np.diff(loud) > 4)
    starts, ends = loud[np.r_[0, breaks + 1]], loud[np.r_[breaks, -1]] + 1
    return [(start, end) for start, end in np.stack([starts, ends], axis=1) * block / rate]


def span_mask(spans: Sequence[Span], length: int, rate: int) -> np.ndarray:
    """Return ``length`` samples that are one inside ``spans`` and zero elsewhere."""
    mask = np.zeros(length, np.float32)
    for start, end in np.clip(np.round(np.multiply(spans, rate)), 0, length).astype(int):
        mask[start:end] = 1
    return mask
