"""The moments of a block in which a microphone is bad, or all hear a bang."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchive.frames import ShortFrames
from torchive.stages.coherence import STRIDE, Spectra
from torchive.stages.levels import ratio
from torchive.stages.microphones import limits
from torchive.stages.pitch import pitches, seems_speech

_EDGES = (0, 150, 400, 1000, 2500, 6000)  # hertz
_PER_DB = 0.2302585  # the natural logarithm of a power ratio of one decibel
_VOWEL_BANDS = 4
_RINGING = 10  # frames: a bang rings on for twice as many


class Bands:
    """The power of ``(channel, time)`` samples in a few bands, every 16 ms.

    Attributes:
        power: ``(channel, band, frame)``
        of_bin: ``(freq,)``, each bin's band
    """

    def __init__(self, samples: Tensor, rate: int) -> None:
        self.frames, self.rate = ShortFrames(rate, 2), rate
        frequencies = torch.fft.rfftfreq(2 * self.frames.hop, 1 / rate)
        edges = torch.tensor([edge for edge in _EDGES[1:] if edge < 0.4 * rate])
        self.of_bin = torch.bucketize(frequencies, edges)
        members = (
            self.of_bin.repeat_interleave(2)[:, None] == torch.arange(len(edges) + 1)
        ).float()
        # A channel at a time stays in the processor's cache.
        spectra = (torch.view_as_real(self.frames.analyze(row)) for row in samples)
        self.power = torch.stack([members.T @ x.square_().flatten(1).T for x in spectra])

    def spans(self, frames: Tensor, length: int) -> list[tuple[float, float]]:
        """Return the runs of true ``(frame,)`` in seconds, within so many samples."""
        edges = pad(frames.int(), (1, 1)).diff().nonzero()[:, 0]
        times = ((edges - 0.5) * self.frames.hop).clamp(0, length) / self.rate
        return list(pairwise(times.tolist()))[::2]


def widened(values: Tensor, reach: int) -> Tensor:
    """Return the largest of each value and ``reach`` neighbours on either side in time."""
    flat = values.reshape(-1, 1, values.shape[-1]).float()
    return max_pool1d(flat, 2 * reach + 1, 1, reach).view(values.shape).to(values.dtype)


def _of_the_others(values: Tensor) -> Tensor:
    """Return for each channel the median of all the other channels' values."""
    middle = (len(values) - 1) // 2
    below, above = torch.from_numpy(np.sort(values.numpy(), 0)[middle : middle + 2])
    return torch.where(values <= below, above, below)


def bad_moments(bands: Bands, spectra: Spectra, array: list[int]) -> tuple[Tensor, Tensor]:
    """Return an array's dropouts ``(channel, frame)`` and bursts ``(channel, band, frame)``."""
    level = bands.power[array]
    total = level.sum(1)
    # Beside its own loud moments a microphone is silent, and another one is not.
    share = ratio(total, total.quantile(0.9, 1, keepdim=True))
    faint = share <= 1e-7
    dropouts = faint & (-widened(-share, 4).amin(0) > 1e3 * share)
    level = (10 * level.log10()).masked_fill(faint[:, None] | (level == 0), torch.nan)
    level = level - (level - level.nanmean(0)).nanmedian(2, keepdim=True).values

    known = level.nan_to_num(-300)
    theirs, their_least = _of_the_others(widened(known, 2)), _of_the_others(-widened(-known, 2))
    lead = (level - theirs).masked_fill(theirs < -200, torch.nan)
    floor = known.amax(0).quantile(0.1, 1, keepdim=True)
    under = level < torch.minimum(their_least - limits.DROPOUT, floor - limits.DROPOUT / 2)
    under = under.sum(1) > 0.7 * under.shape[1]
    over, energy = lead > limits.BURST, (known * _PER_DB).exp()
    loud = (energy * over).sum(1) > energy.sum(1).median()
    over = loud & ((over.sum(1) >= 2) | (lead > 2 * limits.BURST).any(1))

    bursts = torch.zeros_like(level, dtype=torch.bool)
    for index in (under | over).any(1).nonzero()[:, 0].tolist():
        channel, others = array[index], (array[:index] + array[index + 1 :])[:8]
        apart = spectra.levels[channel] - spectra.levels[others].nanmedian(0).values
        # A close-talk microphone can be as quiet, but only while the others hear nobody either.
        heard = (theirs[index] * _PER_DB).exp().sum(0)
        missed = under[index] & (heard > heard.quantile(0.8))
        if missed.any() and spectra.coherence(channel, others, apart < -10) < limits.HEARD:
            dropouts[index] |= under[index]
        if over[index].any() and spectra.coherence(channel, others, apart > 10) < limits.HEARD:
            raised = lead[index] > limits.BURST / 3
            raised |= raised.float().mean(0) > 0.6  # a broad one is under the speech too
            bursts[index] = widened(over[index], 3) & widened(raised, 1)
    dropouts = widened(dropouts, 2)
    return dropouts, bursts & (2 * dropouts.sum(0) < len(array))


def clipped(bands: Bands, samples: Tensor) -> Tensor:
    """Return the frames ``(channel, frame)`` in which some of an array clip, but not all."""
    hop, count = bands.frames.hop, bands.power.shape[2]
    channels, times = np.divmod(np.flatnonzero(np.abs(samples.numpy()) >= 0.9999), samples.shape[1])
    counts = np.bincount(channels * count + times // hop, minlength=len(samples) * count)
    share = torch.from_numpy(counts).view(-1, count) / hop
    return widened(share > limits.CLIPPED, 1) & (share == 0).any(0)


def strayed(spectra: Spectra, array: list[int], frames: int) -> Tensor:
    """Return the short frames ``(channel, frame)`` in which one of an array holds something else.

    At low frequencies, each microphone of an array keeps its phase to the others, whoever speaks.
    """
    if len(array) < 3:  # of two, either could be the one
        return torch.zeros(len(array), frames, dtype=torch.bool)
    x = spectra.phases[array][..., : 192 // STRIDE].permute(2, 0, 1)
    pairs = (x @ x.mH).sgn().conj()
    agreement = torch.empty(len(array), x.shape[-1])
    for index in range(len(array)):  # with the partner that agrees best
        with_each = (x[:, index, None] * x.conj() * pairs[:, index, :, None]).real.mean(0)
        agreement[index] = with_each.index_fill(0, torch.tensor(index), -1).amax(0)
    agreement = avg_pool1d(agreement[:, None], 3, 1, 1, count_include_pad=False)[:, 0]
    usual = agreement.quantile(0.8, 1, keepdim=True)
    share = ratio(agreement, usual.clamp_min(0))
    heard = (x != 0).any(0)
    lost = (share < limits.LOST) & (usual > 0.6) & (share.quantile(0.6, 0) > 0.7) & heard
    times = torch.arange(frames) * ShortFrames(spectra.rate, 2).hop / spectra.hop - 1
    lost = ~widened(~lost, 2)  # what is over within half a second is a burst, or chance
    loudness = spectra.loudness[array].mean(2).median(0).values
    for index in lost.any(1).nonzero()[:, 0].tolist():
        first, *others = (array[:index] + array[index + 1 :])[:8]
        runs = lost[index] * (lost[index].diff(prepend=lost.new_zeros(1))).cumsum(0)
        for during in (runs == run for run in runs.unique().tolist() if run):
            where = widened(during, 1)[:, None].expand(spectra.levels.shape[1:])
            own = spectra.coherence(array[index], [first, *others], where)
            # Another talker turns the phases too, but keeps them steady. And a close-talk
            # microphone shares nothing either, but only in the pauses.
            steady = own > min(
                limits.LOST * spectra.coherence(first, others, where), limits.COHERENT
            )
            if steady or loudness[during].max() < loudness.quantile(0.7):
                lost[index] &= ~during
    return widened(lost, 4)[:, times.round().long().clamp(0, lost.shape[1] - 1)]


def bang_gains(bands: Bands, samples: Tensor, array: list[int]) -> Tensor | None:
    """Return ``(band, frame)`` gains for moments that outweigh all else and are not speech."""
    level = bands.power[array]
    level = ratio(level, level.sum(1).quantile(0.9, 1)[:, None, None].clamp_min(1e-12))
    level = level.median(0).values
    total, low = level.sum(0), level[:_VOWEL_BANDS].sum(0)
    # A sibilant can be as loud, and is not voiced either, but it has nothing low in it.
    loud = (total > 10 ** (limits.BANG / 10)) & (low > 10 ** (limits.BANG / 20) * low.quantile(0.9))
    if total[loud].sum() <= limits.OUTWEIGHS * total[~loud].sum():
        return None
    during = widened(loud, 1).repeat_interleave(bands.frames.hop)[: samples.shape[1]]
    waveform = samples[array[0]]
    voiced = len(pitches(waveform * during, bands.rate)) > max(0.2 * int(loud.sum()), 1)
    if seems_speech(waveform * ~during, bands.rate):
        if voiced and total.max() < 10 ** (limits.BANG / 5):  # a raised voice
            return None
    elif voiced or max(end - start for start, end in bands.spans(loud, len(waveform))) > 0.3:
        return None  # it is all that was said
    ringing = pad(widened(loud, _RINGING), (_RINGING, 0))[: len(loud)]
    moments = widened(loud, 2) | (ringing & (widened(total, 2) > 1))
    ceiling = level[:, ~loud].mean(1, keepdim=True) / 4
    return torch.where(moments, ratio(ceiling, widened(level, 1)).clamp_max(1).sqrt(), 1)
