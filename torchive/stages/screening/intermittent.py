"""Find the times at which a microphone of an array is not what the other microphones predict.

A channel is suspect where it shares no sound with the others, or where its level is not theirs.
It is faulty there unless the difference is a sound in the room, or speech.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchive.stages.coherence import BINS_IN_A_BAND, STRIDE, Spectra
from torchive.stages.levels import power, ratio
from torchive.stages.screening import repairs, thresholds
from torchive.stages.screening.signals import Bands, at_times, runs, widened
from torchive.stages.screening.thresholds import CLEARLY_COHERENT, COHERENT, DEVIATION, OFTEN

_SILENCE = 1e-7  # of a channel's usual power: only a muted input is 70 dB down
_CLIPPED = 0.9999  # of a channel's peak
_LOW_BANDS = 16  # of the spectra: up to 2 kHz, where an array predicts its microphones best
_MARGIN = 2  # frames that are repaired on either side of a fault


class ArrayBlock:
    """One block of an array's ``(channel, time)`` samples, each channel with a peak of at most one.

    Attributes:
        power: ``(channel, band, frame)``
    """

    def __init__(self, samples: Tensor, bands: Bands) -> None:
        self.samples, self.bands, self.power = samples, bands, bands.power(samples)
        self.channels = list(range(len(samples)))
        self._spectra: Spectra | None = None

    @property
    def spectra(self) -> Spectra:
        self._spectra = self._spectra or Spectra(self.samples, self.bands.rate)
        return self._spectra

    def faults(self, coherences: Tensor, usual: Tensor) -> dict[str, Tensor]:
        """Return where each kind of fault is, as ``(channel, band, frame)``.

        Args:
            coherences: ``(stretch, channel, channel)`` in this block
            usual: ``(channel,)``, each channel's coherence with its best partner while it works
        """
        total = self.power.sum(1)
        share = ratio(total, total.quantile(0.9, 1, keepdim=True))
        silent = (share <= _SILENCE) & (-widened(-share, 2 * _MARGIN).amin(0) > _SILENCE**0.5 / 3)
        lost = silent | self._unshared(coherences, usual)
        level = 10 * avg_pool1d(self.power, 3, 1, 1).log10()
        level = level.masked_fill((lost | (share <= _SILENCE))[:, None], torch.nan)
        anchor = level[level.isfinite().sum((1, 2)).argmax()]
        level = level - (level - anchor).nanmedian(2, keepdim=True).values
        # The levels of microphones that are far apart differ more, even while both work.
        spread = (level - level.roll(1, 0)).abs().flatten(1).nanmedian(1).values.nan_to_num(0)
        limit = (3 * spread.minimum(spread.roll(-1))).clamp_min(DEVIATION)[:, None]
        faint = self._faint(level, limit)
        bursts = self._bursts(level.masked_fill(faint[:, None], torch.nan), limit)
        dropouts = widened(lost | faint, _MARGIN)
        found = {"dropouts": dropouts[:, None], "clipping": self._clipped()[:, None]}
        faulty = found["dropouts"] | found["clipping"] | bursts.any(1, keepdim=True)
        found |= self._wrong_gain(level.masked_fill(faulty, torch.nan)) | {"bursts": bursts}
        # A moment that has two faults is named after the first.
        named = torch.zeros_like(bursts)
        for fault, where in found.items():
            found[fault] = where & ~named
            named |= where
        return found

    def _others(self, channel: int) -> list[int]:
        return [other for other in self.channels if other != channel][:8]

    def _on_frames(self, values: Tensor) -> Tensor:
        """Move values from the long frames of the spectra to the short frames of the bands."""
        hops = self.bands.frames.hop / self.spectra.hop
        return at_times(values, torch.arange(self.power.shape[2]) * hops - 1)

    def _unshared(self, coherences: Tensor, usual: Tensor) -> Tensor:
        """Return the frames in which a channel shares nothing, and so misses the others' speech."""
        best = best_partner(coherences)
        suspect = (best < 2 * COHERENT) & (usual > CLEARLY_COHERENT)
        found = torch.zeros_like(self.power[:, 0], dtype=torch.bool)
        if not suspect.any():
            return found
        speech = self.bands.speech(self.samples)
        for channel in self.channels:
            others = self._others(channel)
            frames, agreed = (
                self._on_frames(widened(self.spectra.frames_of(stretches), 1))
                for stretches in (
                    suspect[:, channel],
                    suspect[:, channel] & (best[:, others] > CLEARLY_COHERENT).any(1),
                )
            )
            # The edges of a stretch may be healthy, so only the speech well inside it counts.
            inside = speech & ~widened(~frames, round(thresholds.SHORTEST / 2 / self.bands.step))
            for start, stop in runs(frames):
                own, theirs = inside[channel, start:stop], inside[others, start:stop].any(0)
                # Of two channels that share nothing, one that holds speech is never replaced.
                outvoted = agreed[start:stop].any() or own.sum() < theirs.sum() / 4
                found[channel, start:stop] = outvoted and self.bands.holds_speech(theirs)
        return found

    def _faint(self, level: Tensor, limit: Tensor) -> Tensor:
        """Return the frames in which a channel falls below its noise floor, and no other does."""
        expected = -(-level).nanmedian(0).values
        quiet = expected < expected.nanquantile(2 * OFTEN, 1, keepdim=True)
        floor = level.where(quiet, torch.nan).nanmedian(2, keepdim=True).values
        least = -widened(-expected.nan_to_num(-torch.inf), _MARGIN)
        suspect = (torch.minimum(floor, least) - level).clamp_min(0).nanmean(1) > limit
        # One microphone may hear a sound a little later, and a pause is not worth a repair.
        loud = least.mean(0) > least.mean(0).median()
        suspect &= ~widened(~suspect, 1) & widened(suspect & loud, 8 * _MARGIN)
        for channel in suspect.any(1).nonzero()[:, 0].tolist():
            suspect[channel] &= not self._in_the_room(channel, -1, suspect[channel])
        return suspect

    def _bursts(self, level: Tensor, limit: Tensor) -> Tensor:
        """Return the bands and frames in which a channel has a loud sound of its own."""
        expected = level.nanmedian(0).values
        lead = (level - widened(expected.nan_to_num(torch.inf), 1)).nan_to_num(0).clamp_min(0)
        own, usual = (10 ** (values.nan_to_num(-300) / 10) for values in (level, expected))
        # A sound that is fainter than the block's usual level does less harm than a repair.
        loud = (own * (lead > DEVIATION)).sum(1) > usual.sum(0).median()
        suspect = loud & (lead.mean(1) > limit)
        found = torch.zeros_like(level, dtype=torch.bool)
        for channel in suspect.any(1).nonzero()[:, 0].tolist():
            if self._in_the_room(channel, 1, suspect[channel]):
                continue
            where = widened(suspect[channel], 2 * _MARGIN) & widened(
                lead[channel] > DEVIATION / 2, 1
            )
            excess = where * (1 - 10 ** (-lead[channel] / 10))
            removed = self.bands.masked(self.samples[channel], excess)
            speech = self.bands.speech(removed[None])[0]
            for start, stop in runs(where.any(0)):
                if not self.bands.holds_speech(speech[start:stop] & suspect[channel, start:stop]):
                    found[channel, :, start:stop] = where[:, start:stop]
        return found

    def _in_the_room(self, channel: int, sign: int, frames: Tensor) -> bool:
        """Tell whether the others share a channel's sound where it is high (1) or low (-1)."""
        spectra, others = self.spectra, self._others(channel)
        lead = sign * (spectra.levels[channel] - spectra.levels[others].nanmedian(0).values)
        hops = spectra.hop / self.bands.frames.hop
        during = at_times(widened(frames, round(hops)), spectra.times / self.bands.step)
        where = during[:, None] & (lead > 1.5 * DEVIATION)
        return not where.any() or spectra.coherence(channel, others, where) > CLEARLY_COHERENT

    def _clipped(self) -> Tensor:
        """Return the frames in which some channels are often at their peak, and another is not."""
        at_peak = (self.samples.abs() >= _CLIPPED).float()
        share = avg_pool1d(at_peak, self.bands.frames.hop, ceil_mode=True)
        share = at_times(share, torch.arange(self.power.shape[2]).float())
        return widened(share > OFTEN / 2, 1) & (share == 0).any(0)

    def _wrong_gain(self, level: Tensor) -> dict[str, Tensor]:
        """Find a channel whose phases the others predict, but not its level, and name the cause.

        Somebody who speaks near a microphone changes both. Of two channels, either could be wrong.
        """
        lead = (level - level.nanmedian(0).values).nanmean(1)
        swing = lead.nanquantile(torch.tensor([OFTEN, 1 - OFTEN]), 1).diff(dim=0)[0].nan_to_num(0)
        channel, limit = int(swing.argmax()), DEVIATION / 2
        if len(level) < 3 or swing[channel] < limit:
            return {}
        good = at_times(lead.isfinite().all(0), self.spectra.times / self.bands.step)
        x = self.spectra.x[..., : _LOW_BANDS * BINS_IN_A_BAND : STRIDE].permute(2, 0, 1)
        own, others = x[:, channel, None], x[:, self._others(channel)]
        weighted = others * ratio(good.float(), power(others).mean(1, keepdim=True))
        predicted = repairs.regression(weighted @ others.mH, weighted @ own.mH).mH @ others
        own, predicted = (
            y.reshape(-1, BINS_IN_A_BAND // STRIDE, len(good)) for y in (own, predicted)
        )
        agreement = (own * predicted.conj()).sgn().real.mean(1)  # (band, frame)
        gain = 10 * ratio(power(own).sum(1), power(predicted).sum(1)).log10()
        # Where a close-talk microphone is fainter than predicted, its phases are wrong too.
        low = (gain < -limit) & good
        least = thresholds.PREDICTED * agreement[:, good].mean().clamp_min(thresholds.PREDICTED**2)
        if low.float().mean() < OFTEN or not agreement[low].mean() > least:
            return {}
        gain = gain.where((agreement > least) & good, torch.nan)
        gain = gain - gain.nanmedian(1, keepdim=True).values
        common = gain.nanmedian(0).values
        frames = widened(common.abs() > limit, 1)
        # A noise suppressor gives each band its own gain, and a gain control gives all the same.
        uneven = bool((gain - common).abs().nanmean() > limit / 2)
        where = torch.zeros_like(level[:, :1], dtype=torch.bool)
        where[channel] = self._on_frames(frames | (uneven or len(runs(frames)) > 3))
        return {"processed" if uneven else "gain": where}


def best_partner(coherences: Tensor) -> Tensor:
    """Reduce ``(stretch, channel, channel)`` to each channel's highest coherence with another."""
    alone = torch.eye(coherences.shape[1], dtype=torch.bool) | coherences.isnan()
    best = coherences.masked_fill(alone, -torch.inf).amax(2)
    return best.where(best.isfinite(), torch.nan)
