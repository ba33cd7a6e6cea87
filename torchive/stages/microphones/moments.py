"""The moments of a block in which a microphone is bad."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchive.functional.frames import ShortFrames
from torchive.stages.coherence import STRIDE, Spectra
from torchive.stages.levels import power, ratio
from torchive.stages.microphones import limits, repairs

_EDGES = (0, 150, 400, 1000, 2500, 6000)  # hertz
_PER_DB = 0.2302585  # the natural logarithm of a power ratio of one decibel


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
        times = ((torch.tensor(runs(frames)) - 0.5) * self.frames.hop).clamp(0, length) / self.rate
        return [(start, end) for start, end in times.tolist()]


def runs(frames: Tensor) -> list[list[int]]:
    """Return where each run of true ``(frame,)`` starts and stops."""
    return pad(frames.int(), (1, 1)).diff().nonzero().view(-1, 2).tolist()


def widened(values: Tensor, reach: int) -> Tensor:
    """Return the largest of each value and ``reach`` neighbours on either side in time."""
    flat = values.reshape(-1, 1, values.shape[-1]).float()
    return max_pool1d(flat, 2 * reach + 1, 1, reach).view(values.shape).to(values.dtype)


def _of_the_others(values: Tensor) -> Tensor:
    """Return for each channel the median of all the other channels' values."""
    middle = (len(values) - 1) // 2
    below, above = torch.from_numpy(np.sort(values.numpy(), 0)[middle : middle + 2])
    return torch.where(values <= below, above, below)


def bad_moments(
    bands: Bands, spectra: Spectra, array: list[int], near: set[int]
) -> tuple[Tensor, Tensor]:
    """Return an array's dropouts ``(channel, frame)`` and bursts ``(channel, band, frame)``.

    ``near`` gathers the channels that somebody has spoken close to. Those have no bursts.
    """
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
        if channel in near or not over[index].any():
            continue
        if spectra.coherence(channel, others, apart > 10) >= limits.HEARD:
            near.add(channel)
        else:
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
    lost = ~widened(~lost, 2)  # what is over within half a second is a burst, or chance
    loudness = spectra.loudness[array].mean(2).median(0).values
    for index in lost.any(1).nonzero()[:, 0].tolist():
        first, *others = (array[:index] + array[index + 1 :])[:8]
        for start, stop in runs(lost[index]):
            during = torch.zeros_like(lost[index])
            during[start:stop] = True
            where = widened(during, 1)[:, None].expand(spectra.levels.shape[1:])
            own = spectra.coherence(array[index], [first, *others], where)
            # Another talker turns the phases too, but keeps them steady. And a close-talk
            # microphone shares nothing either, but only in the pauses.
            steady = own > min(
                limits.LOST * spectra.coherence(first, others, where), limits.COHERENT
            )
            if steady or loudness[during].max() < loudness.quantile(0.7):
                lost[index] &= ~during
    return _on_short_frames(widened(lost, 4), spectra, frames)


def regained(spectra: Spectra, array: list[int], frames: int) -> Tensor:
    """Return the short frames ``(channel, frame)`` in which one of an array is at another gain.

    The others then predict its phases as well as ever, but not its level. Somebody who speaks
    close to a microphone changes both. A gain that keeps changing is never right.
    """
    found = torch.zeros(len(array), frames, dtype=torch.bool)
    levels = spectra.levels[array].nanmean(2)
    apart = levels - levels.nanmedian(0).values
    low, high = apart.nanquantile(torch.tensor([0.05, 0.95]), 1)
    swing, index = (high - low).nan_to_num(0).max(0)
    if len(array) < 3 or swing < 2 * limits.GAIN:  # of two, either could be the one
        return found
    x = spectra.x[..., ::STRIDE].permute(2, 0, 1)
    own, others = x[:, array[index], None], x[:, (array[:index] + array[index + 1 :])[:8]]
    weighted = others * ratio(torch.ones(()), power(others).mean(1, keepdim=True))
    predicted = repairs.regression(weighted @ others.mH, weighted @ own.mH).mH @ others
    own, predicted = own[:, 0], predicted[:, 0]
    sure = (own * predicted.conj()).sgn().real.mean(0) > limits.PREDICTED
    if sure.float().mean() < 0.5:
        return found
    gain = 10 * ratio(power(own), power(predicted)).median(0).values.log10()
    off = sure & ((gain - gain[sure].median()).abs() > limits.GAIN)
    # A near talker raises the level by far more than the prediction misses.
    if off.float().mean() < 0.08 or (apart[index] - gain)[sure].std() > gain[sure].std() / 2:
        return found
    off = widened(off, 1)
    found[index] = True if len(runs(off)) > 3 else _on_short_frames(off, spectra, frames)
    return found


def _on_short_frames(values: Tensor, spectra: Spectra, frames: int) -> Tensor:
    times = torch.arange(frames) * ShortFrames(spectra.rate, 2).hop / spectra.hop - 1
    return values[..., times.round().long().clamp(0, values.shape[-1] - 1)]
