"""Find the times at which a microphone of an array is not what the other microphones predict.

A channel is suspect where it shares no sound with the others, or where its level is not theirs.
It is faulty there unless the difference is a sound in the room, or speech.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchive.stages.coherence import BINS_IN_A_BAND, STRIDE
from torchive.stages.levels import power, ratio
from torchive.stages.screening import repairs, thresholds
from torchive.stages.screening.block import Block, runs, widened
from torchive.stages.screening.thresholds import CLEARLY_COHERENT, COHERENT, DEVIATION, OFTEN

_CLIPPED = 0.9999  # of a channel's peak
_LOW_BANDS = 16  # of the spectra: up to 2 kHz, where an array predicts its microphones best
_MARGIN = 2  # frames that are repaired on either side of a fault


def find(block: Block, coherence: Tensor) -> dict[str, Tensor]:
    """Return where each kind of fault is in a block of an array, as ``(channel, band, frame)``.

    Args:
        coherence: ``(channel, channel)``, the highest that each pair has had in the recording
    """
    total = block.power.sum(1)
    level = 10 * ratio(total, total.quantile(1 - OFTEN, 1, keepdim=True)).log10()
    silent = level < -thresholds.SILENCE
    others_sound = ~widened(level < -thresholds.SILENCE / 2, 2 * _MARGIN).all(0)
    lost = (silent & others_sound) | _unshared(block, coherence)

    # Each channel's levels are moved by their usual difference from the soundest channel's.
    level = 10 * avg_pool1d(block.power, 3, 1, 1).log10()
    level = level.masked_fill((lost | silent)[:, None], torch.nan)
    soundest = level[(lost | silent).sum(1).argmin()]
    level = level - (level - soundest).nanmedian(2, keepdim=True).values
    # The levels of microphones that are far apart differ more, even while both work.
    spread = (level - level.roll(1, 0)).abs().flatten(1).nanmedian(1).values.nan_to_num(0)
    limit = (3 * spread.minimum(spread.roll(-1))).clamp_min(DEVIATION)[:, None]

    dropouts = widened(lost | _faint(block, level, limit), _MARGIN)[:, None]
    bursts = _bursts(block, level.masked_fill(dropouts, torch.nan), limit)
    found = {"dropouts": dropouts}
    # A distorted microphone is still worth more than what a single other one predicts of it.
    if len(level) > 2:
        found["clipping"] = _clipped(block)[:, None]
        faulty = dropouts | found["clipping"] | bursts.any(1, keepdim=True)
        found |= _wrong_gain(block, level.masked_fill(faulty, torch.nan))
    found["bursts"] = bursts
    # A moment that has two faults is named after the first.
    named = torch.zeros_like(bursts)
    for fault, where in found.items():
        found[fault] = where & ~named
        named |= where
    # A fault of all channels at once leaves nothing to predict from, and is not repaired.
    return {fault: where & ~named.any(1).all(0) for fault, where in found.items()}


def _others(block: Block, channel: int) -> list[int]:
    return [other for other in range(len(block.samples)) if other != channel][:8]


def _best_partner(coherences: Tensor) -> Tensor:
    """Reduce ``(..., channel, channel)`` to each channel's highest coherence with another one."""
    ignored = torch.eye(coherences.shape[-1], dtype=torch.bool) | coherences.isnan()
    best = coherences.masked_fill(ignored, -torch.inf).amax(-1)
    return best.where(best.isfinite(), torch.nan)


def _unshared(block: Block, coherence: Tensor) -> Tensor:
    """Return the frames in which a channel shares nothing, and so misses the others' speech."""
    spectra, best = block.spectra, _best_partner(block.spectra.coherences)
    suspect = (best < 2 * COHERENT) & (_best_partner(coherence) > CLEARLY_COHERENT)
    found = torch.zeros_like(block.power[:, 0], dtype=torch.bool)
    for channel in suspect.any(0).nonzero()[:, 0].tolist():
        others = _others(block, channel)
        frames = block.to_short(widened(spectra.frames_of(suspect[:, channel]), 1))
        agreeing = suspect[:, channel] & (best[:, others] > CLEARLY_COHERENT).any(1)
        outvoted = block.to_short(spectra.frames_of(agreeing))
        # The edges of a stretch may be healthy, so only the speech well inside it counts.
        speech = block.speech & ~widened(~frames, round(thresholds.SHORTEST / 2 / block.bands.step))
        for run in runs(frames):
            own, theirs = speech[channel, run], speech[others, run].any(0)
            # Of two channels that share nothing, one that holds speech is never replaced.
            if outvoted[run].any() or own.sum() < theirs.sum() / 4:
                found[channel, run] = block.bands.holds_speech(theirs)
    return found


def _faint(block: Block, level: Tensor, limit: Tensor) -> Tensor:
    """Return the frames in which a channel falls below its noise floor, and the others do not."""
    expected = -(-level).nanmedian(0).values  # Of two middle values, this is the higher.
    quiet = expected < expected.nanquantile(2 * OFTEN, 1, keepdim=True)
    floor = level.where(quiet, torch.nan).nanmedian(2, keepdim=True).values
    least = -widened(-expected.nan_to_num(-torch.inf), _MARGIN)
    suspect = (torch.minimum(floor, least) - level).clamp_min(0).nanmean(1) > limit
    # One microphone may hear a sound a little later, and a pause is not worth a repair.
    loud = least.mean(0) > least.mean(0).median()
    suspect &= ~widened(~suspect, 1) & widened(suspect & loud, 8 * _MARGIN)
    for channel in suspect.any(1).nonzero()[:, 0].tolist():
        suspect[channel] &= not _in_the_room(block, channel, -1, suspect[channel])
    return suspect


def _bursts(block: Block, level: Tensor, limit: Tensor) -> Tensor:
    """Return the bands and frames in which a channel has a loud sound of its own."""
    bands, expected = block.bands, level.nanmedian(0).values
    lead = (level - widened(expected.nan_to_num(torch.inf), 1)).nan_to_num(0).clamp_min(0)
    own, usual = (10 ** (values.nan_to_num(-torch.inf) / 10) for values in (level, expected))
    # A sound that is fainter than the block's usual level does less harm than a repair.
    loud = (own * (lead > DEVIATION)).sum(1) > usual.sum(0).median()
    suspect = loud & (lead.mean(1) > limit)
    found = torch.zeros_like(level, dtype=torch.bool)
    for channel in suspect.any(1).nonzero()[:, 0].tolist():
        if _in_the_room(block, channel, 1, suspect[channel]):
            continue
        where = widened(suspect[channel], 2 * _MARGIN) & widened(lead[channel] > DEVIATION / 2, 1)
        removed = bands.masked(block.samples[channel], where * (1 - 10 ** (-lead[channel] / 10)))
        speech = bands.speech(removed[None])[0] & suspect[channel]
        for run in runs(where.any(0)):
            found[channel, :, run] = where[:, run] & ~bands.holds_speech(speech[run])
    return found


def _in_the_room(block: Block, channel: int, sign: int, frames: Tensor) -> bool:
    """Tell whether the others share a channel's sound where it is too loud (1) or faint (-1)."""
    spectra, others = block.spectra, _others(block, channel)
    lead = sign * (spectra.levels[channel] - spectra.levels[others].nanmedian(0).values)
    during = block.to_long(widened(frames, spectra.hop // block.bands.frames.hop))
    where = during[:, None] & (lead > 1.5 * DEVIATION)
    return not where.any() or spectra.coherence(channel, others, where) > CLEARLY_COHERENT


def _clipped(block: Block) -> Tensor:
    """Return the frames in which some channels are often at their peak, and another is not."""
    share, reached = torch.zeros_like(block.hop_peaks), block.hop_peaks >= _CLIPPED
    share[reached] = (block.hops[reached] >= _CLIPPED).float().mean(1)
    return widened(share > OFTEN / 2, 1) & (share == 0).any(0)


def _wrong_gain(block: Block, level: Tensor) -> dict[str, Tensor]:
    """Find a channel whose phases the others predict, but not its level, and name the cause.

    Somebody who speaks near a microphone changes both.
    """
    lead = (level - level.nanmedian(0).values).nanmean(1)
    swing = lead.nanquantile(torch.tensor([OFTEN, 1 - OFTEN]), 1).diff(dim=0)[0].nan_to_num(0)
    channel, limit = int(swing.argmax()), DEVIATION / 2
    if swing[channel] < limit:
        return {}
    good = block.to_long(lead.isfinite().all(0))
    x = block.spectra.x[..., : _LOW_BANDS * BINS_IN_A_BAND : STRIDE].permute(2, 0, 1)
    own, others = x[:, channel, None], x[:, _others(block, channel)]
    weighted = others * ratio(good.float(), power(others).mean(1, keepdim=True))
    predicted = repairs.regression(weighted @ others.mH, weighted @ own.mH).mH @ others
    own, predicted = (y.reshape(-1, BINS_IN_A_BAND // STRIDE, len(good)) for y in (own, predicted))
    agreement = (own * predicted.conj()).sgn().real.mean(1)  # (band, frame)
    gain = 10 * ratio(power(own).sum(1), power(predicted).sum(1)).log10()
    # Where a close-talk microphone is fainter than predicted, its phases are wrong too.
    low = (gain < -limit) & good
    least = thresholds.PREDICTED * agreement[:, good].mean().clamp_min(thresholds.PREDICTED**2)
    if low.float().mean() < OFTEN or not agreement[low].mean() > least:
        return {}
    gain = gain.where((agreement > least) & good, torch.nan)
    gain = gain - gain.nanmean(1, keepdim=True)
    common = gain.nanmedian(0).values
    frames = widened((common - common.nanmedian()).abs() > limit, 1)
    # A noise suppressor gives each band its own gain, and a gain control gives all the same.
    processed = bool((gain - common).abs().nanmean() > limit / 2)
    # A gain that keeps changing is never right.
    where = torch.zeros_like(level[:, :1], dtype=torch.bool)
    where[channel] = block.to_short(frames | (processed or len(runs(frames)) > 3))
    return {"processed" if processed else "gain": where}
