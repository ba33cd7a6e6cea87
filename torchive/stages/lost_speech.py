"""The last check: compare the speech in the input with that in the outputs.

It listens to the removed sound afresh, and so notices a wrong decision of any earlier stage.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchive.segments import Span
from torchive.segments.spans import duration, inside, overlap, spans_of
from torchive.stages.chunk import Chunk, Chunks
from torchive.stages.levels import power, ratio
from torchive.stages.thresholds import Thresholds

_SHREDS = 0.35  # the share of a magnitude that is 9 dB under it

RESIDUE = 12.0
"""Decibels under a voice, below which a trace of speech is taken for a leak of it."""


def find_lost_speech(
    chunk: Chunk, kept: Tensor, removed: Tensor, thresholds: Thresholds
) -> dict[Span, float]:
    """Return the spans of a chunk in which somebody speaks alone and is not in the output.

    Each has the decibels by which the removed sound exceeds the output's own.

    Args:
        kept: ``(time,)``, the sum of the outputs
        removed: ``(time,)``, the rest of the microphone's signal
    """
    own, other = (chunk.module.analyze(x[None])[0, chunk.band.start :] for x in (kept, removed))
    excess = _excess(power(own), power(other), round(thresholds.gap / 2 / chunk.hop))
    if not ((excess > 0) & (chunk.microphone_speech > 0.5)).any():
        return {}
    speech = chunk.speech(removed)
    audible = (speech > 1 - thresholds.clear) & (excess > -RESIDUE)
    sure = np.minimum(speech, chunk.microphone_speech) > thresholds.clear
    found: list[Span] = []
    for utterance in spans_of(audible, chunk.times, chunk.hop, thresholds.gap):
        during = inside([utterance], chunk.times)
        lost, frames = excess > thresholds.lost, during & (speech > 0.5)
        # A remark of which only shreds are left is lost too, though they lead a few points.
        if duration([utterance]) < thresholds.turn and _in_shreds(own, other, frames):
            lost = during
        spans = spans_of(frames & lost, chunk.times, chunk.hop, thresholds.gap)
        # A rival who speaks over the talker is bound to be alone in the talker's short pauses.
        least = thresholds.turn if lost[during].mean() < 0.5 else thresholds.least_speech
        clear = spans_of(frames & lost & sure, chunk.times, chunk.hop)
        spans = [span for span in spans if duration([span]) > least]
        found += [span for span in spans if overlap([span], clear) > thresholds.least_speech / 2]
    return {span: float(np.median(excess[inside([span], chunk.times)])) for span in found}


def reference_is_deaf(chunks: Chunks, thresholds: Thresholds) -> bool:
    """Tell whether some channel has the first speech, and the reference has none to extract."""
    for chunk in () if chunks.isolated else chunks:
        if chunk.microphone_speech.max() > thresholds.clear:
            break
        seconds = [
            (chunk.speech(row) > thresholds.clear).sum() * chunk.hop for row in chunk.waveform
        ]
        if max(seconds) > thresholds.evidence:
            return True
    return False


def _excess(own: Tensor, other: Tensor, reach: int) -> np.ndarray:
    """Return the decibels by which the removed power exceeds the output's own, in each frame.

    The output's own sound is in the points that it leads. A quiet talker under a loud rival has
    such points, and a leak of the removed speech has none. The loudest frame within ``reach``
    frames stands for each, or the dips between syllables would count as pauses.
    """
    levels = torch.stack([other.sum(0), (own * ratio(own, own + other).square()).sum(0)])
    decibels = 10 * (max_pool1d(levels, 2 * reach + 1, 1, reach) + 1e-20).log10()
    return (decibels[0] - decibels[1]).cpu().numpy()


def _in_shreds(own: Tensor, other: Tensor, frames: np.ndarray) -> bool:
    """Tell whether the output in some frames is far under the input, and under its usual level."""
    kept, heard = own[:, frames].abs(), (own[:, frames] + other[:, frames]).abs()
    gain, levels = ratio((kept * heard).sum(), heard.square().sum()), power(own).sum(0).sqrt()
    return bool(frames.any() and gain < _SHREDS and levels[frames].max() < levels.quantile(0.9) / 2)
