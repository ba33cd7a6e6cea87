"""Find and suppress slams, claps and beeps: loud sounds on all microphones that are not speech."""

import torch
from torch import Tensor

from torchive.stages.levels import power, ratio, smooth
from torchive.stages.screening import thresholds
from torchive.stages.screening.signals import Bands, runs, widened


def find(samples: Tensor, powers: Tensor, bands: Bands) -> Tensor:
    """Return the frames ``(frame,)`` of a block's transients, with their reverberation.

    Args:
        powers: ``(channel, band, frame)``, and NaN where a channel is faulty
    """
    total = powers.sum(1)
    level = ratio(total, total.nanquantile(0.9, 1, keepdim=True)).nanmedian(0).values.nan_to_num(0)
    loud, found = level > 10 ** (thresholds.TRANSIENT / 10), torch.zeros_like(level).bool()
    events = [slice(*run) for run in runs(widened(level > 1, 1)) if loud[slice(*run)].any()]
    # Fainter transients do little harm, and are more often a part of a word.
    outweighing = thresholds.OUTWEIGHS * level.sum()
    if sum(level[event].sum() for event in events) < outweighing:
        return found
    for event in events:
        alone = torch.zeros(bands.count, len(level))
        alone[:, event] = 1
        sound = bands.masked(samples[:1], alone)
        if not bands.speech(sound)[0, event].any():
            found[event.start : event.stop + (event.stop - event.start) // 2] = True
    return found & (level[found].sum() > outweighing)


def suppressed(samples: Tensor, during: Tensor, bands: Bands) -> Tensor:
    """Hold each bin to the block's usual level ``during`` transients, which keeps the rest."""
    x = bands.frames.analyze(samples)
    level = power(x)
    level = ratio(level, level[:, ~during].mean((1, 2), keepdim=True)).mean(0)
    gains = ratio(level[~during].mean(0), smooth(level[during], 3)).clamp_max(1).sqrt()
    x[:, during] *= gains
    return bands.frames.synthesize(x, samples.shape[1])
