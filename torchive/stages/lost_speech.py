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

RESIDUE = 12.0
"""Decibels under a voice, below which a trace of speech is taken for a leak of it."""


def find_lost_speech(
    chunk: Chunk, kept: Tensor, removed: Tensor, thresholds: Thresholds
) -> list[Span]:
    """Return the spans of a chunk in which somebody speaks alone and is not in the output.

    Args:
        kept: ``(time,)``, the sum of the outputs
        removed: ``(time,)``, the rest of the microphone's signal
    """
    excess = _excess(chunk, kept, removed, thresholds.gap / 2)
    if not ((excess > thresholds.lost) & (chunk.microphone_speech > 0.5)).any():
        return []
    speech = chunk.speech(removed)
    audible = (speech > 1 - thresholds.clear) & (excess > -RESIDUE)
    lost = (speech > 0.5) & (excess > thresholds.lost)
    sure = (speech > thresholds.clear) & (chunk.microphone_speech > 0.5)
    found: list[Span] = []
    for utterance in spans_of(audible, chunk.times, chunk.hop, thresholds.gap):
        frames = lost & inside([utterance], chunk.times)
        spans = spans_of(frames, chunk.times, chunk.hop, thresholds.gap)
        # A rival who speaks over the talker is bound to be alone in the talker's short pauses.
        if 2 * (excess[inside([utterance], chunk.times)] > thresholds.lost).mean() < 1:
            spans = [span for span in spans if duration([span]) > thresholds.turn]
        clear = spans_of(frames & sure, chunk.times, chunk.hop)
        found += [span for span in spans if overlap([span], clear) > thresholds.least_speech / 2]
    return [span for span in found if duration([span]) > thresholds.least_speech]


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


def _excess(chunk: Chunk, kept: Tensor, removed: Tensor, reach: float) -> np.ndarray:
    """Return the decibels by which the removed sound exceeds the output's own, in each frame.

    The output's own sound is in the points that it leads. A quiet talker under a loud rival has
    such points, and a leak of the removed speech has none. The loudest frame within ``reach``
    seconds stands for each, or the dips between syllables would count as pauses.
    """
    own, other = power(chunk.module.analyze(torch.stack([kept, removed]))[:, chunk.band.start :])
    levels = torch.stack([other, own * ratio(own, own + other).square()]).sum(1)
    frames = round(reach / chunk.hop)
    decibels = 10 * (max_pool1d(levels, 2 * frames + 1, 1, frames) + 1e-20).log10()
    return (decibels[0] - decibels[1]).cpu().numpy()
