"""How much channels have in common, on frames long enough to hold most of a room's response."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.functional.frames import spectra
from torchive.kernels import ops
from torchive.stages.levels import power

WINDOW = 0.256  # seconds
_BAND = (100.0, 4000.0)  # hertz
BINS_IN_A_BAND = 32
STRIDE = 4
"""Only every fourth bin has its phase compared, since neighbouring bins are nearly redundant."""
STRETCH, STRETCH_HOP = 12, 4
"""The frames over which coherence is measured (1.5 s), and those from one stretch to the next."""


class Spectra:
    """The speech band of ``(channel, time)`` samples with a peak of at most one.

    Attributes:
        x: ``(channel, frame, freq)``
        frequencies: ``(freq,)`` in hertz
        times: ``(frame,)``, the frames' centres in seconds
    """

    def __init__(self, samples: Tensor, rate: int) -> None:
        self.rate, self.hop = rate, max(round(WINDOW * rate / 2), BINS_IN_A_BAND * 2)
        size = 2 * self.hop
        samples = pad(samples, (0, max(size - samples.shape[1], 0)))
        self.first = min(round(_BAND[0] * size / rate), self.hop // 4)
        count = round(min(_BAND[1] / rate, 0.45) * size) - self.first
        count = max(count - count % BINS_IN_A_BAND, BINS_IN_A_BAND)
        window, used = torch.hann_window(size), slice(self.first, self.first + count)
        self.x = spectra(samples, window, self.hop, bins=used)
        self.frequencies = (self.first + torch.arange(count)) * (rate / size)
        self.times = (1 + torch.arange(self.x.shape[1])) * (self.hop / rate)

    @cached_property
    def levels(self) -> Tensor:
        """Each band's level in dB over its median, ``(channel, frame, band)``. NaN in silence."""
        bands = ops.power(self.x).unflatten(2, (-1, BINS_IN_A_BAND)).sum(3)
        levels = 10 * torch.where(bands > 0, bands, torch.nan).log10()
        return levels - levels.nanmedian(1, keepdim=True).values

    @cached_property
    def onsets(self) -> Tensor:
        """How many dB each band rises from a frame to the next, within 10 either way."""
        return self.levels.diff(dim=1).nan_to_num(0).clamp(-10, 10)

    @cached_property
    def phases(self) -> Tensor:
        """Some bins' unit phasors, ``(channel, frame, freq)``, and zero in silence."""
        return unit(self.x[..., ::STRIDE])

    def spread(self, bands: Tensor) -> Tensor:
        """Give each bin of :attr:`phases` the value of its band."""
        return bands.repeat_interleave(BINS_IN_A_BAND // STRIDE, -1)

    @cached_property
    def loudness(self) -> Tensor:
        """From 0 to 1, how far each band stands above its median: ``(channel, frame, band)``."""
        return (self.levels / 4).sigmoid().nan_to_num(0)

    @cached_property
    def coherences(self) -> Tensor:
        """Each pair's phase coherence in each stretch, ``(stretch, channel, channel)``.

        Stretch ``n`` has ``STRETCH`` frames from frame ``n * STRETCH_HOP`` on. It is short enough
        for talkers to stand still and clocks to agree. A pair that is mostly silent gets NaN.
        """
        phases, count = self.phases, len(self.x)
        starts = torch.arange(0, max(len(self.times) - STRETCH, 0) + STRETCH_HOP, STRETCH_HOP)
        since = torch.arange(len(self.times)) - starts[:, None]
        within = ((since >= 0) & (since < STRETCH)).float()  # (stretch, frame)
        observed = within.new_zeros(len(within), count, count)
        for c in range(count):
            products = torch.view_as_real(phases[c:] * phases[c].conj()).flatten(2)
            sums = (within @ products).square_().sum(2).T / phases.shape[2]
            observed[:, c, c:] = observed[:, c:, c] = sums
        heard = (phases[..., 0] != 0).float()
        counts = (within[:, None] * heard) @ heard.T
        coherence = _beyond_chance(observed, counts, counts**2)
        return coherence.where(2 * counts > within.sum(1)[:, None, None], torch.nan)

    def frames_of(self, stretches: Tensor) -> Tensor:
        """Return the frames ``(frame,)`` that lie in any of the ``(stretch,)`` that are true."""
        since = torch.arange(len(self.times))[:, None] - STRETCH_HOP * torch.arange(len(stretches))
        return (stretches & (since >= 0) & (since < STRETCH)).any(1)

    def coherence(self, channel: int, others: list[int], where: Tensor) -> float:
        """Return a channel's coherence with its best partner, in the ``(frame, band)`` given."""
        phases = self.phases[channel] * self.phases[others].conj() * self.spread(where)
        counts = (phases != 0).sum(1).float()
        sums = (values.sum(1) for values in (power(phases.sum(1)), counts, counts**2))
        return float(_beyond_chance(*sums).max())


def unit(x: Tensor) -> Tensor:
    """Return the phasors of ``(n, frame, freq)``, as ``sgn`` does, but several times as fast."""
    return ops.masked(x, (ops.power(x) + 1e-37).rsqrt())


def _beyond_chance(observed: Tensor, random: Tensor, equal: Tensor) -> Tensor:
    """Scale the power of a sum of phasors so that random ones give 0 and equal ones give 1."""
    chance = 1.05 * random  # Neighbouring frames overlap, which makes their phases a little alike.
    return (observed - chance) / (equal - chance).clamp_min(1) * (equal > chance)
