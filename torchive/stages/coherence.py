"""How much channels have in common, on frames long enough to hold most of a room's response."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.kernels import ops
from torchive.stages.levels import power, ratio

WINDOW = 0.256  # seconds
_BAND = (100.0, 4000.0)  # hertz
_BINS_IN_A_BAND = 32
STRIDE = 4
"""Every so many bins have their phases compared. Neighbours would say the same."""


class Spectra:
    """The speech band of ``(channel, time)`` samples with a peak of at most one.

    Attributes:
        x: ``(channel, frame, freq)``
        frequencies: ``(freq,)`` in hertz
        times: ``(frame,)``, the frames' centres in seconds
    """

    def __init__(self, samples: Tensor, rate: int) -> None:
        self.rate, self.hop = rate, max(round(WINDOW * rate / 2), _BINS_IN_A_BAND * 2)
        size = 2 * self.hop
        frames = pad(samples, (0, max(size - samples.shape[1], 0))).unfold(1, size, self.hop)
        self.first = min(round(_BAND[0] * size / rate), self.hop // 4)
        count = round(min(_BAND[1] / rate, 0.45) * size) - self.first
        count = max(count - count % _BINS_IN_A_BAND, _BINS_IN_A_BAND)
        window, used = torch.hann_window(size), slice(self.first, self.first + count)
        self.x = torch.stack([torch.fft.rfft(row * window)[:, used] for row in frames])
        self.frequencies = (self.first + torch.arange(count)) * (rate / size)
        self.times = (1 + torch.arange(frames.shape[1])) * (self.hop / rate)

    @cached_property
    def levels(self) -> Tensor:
        """Each band's level in dB over its median, ``(channel, frame, band)``. NaN in silence."""
        bands = ops.power(self.x).unflatten(2, (-1, _BINS_IN_A_BAND)).sum(3)
        levels = 10 * torch.where(bands > 0, bands, torch.nan).log10()
        return levels - levels.nanmedian(1, keepdim=True).values

    @cached_property
    def phases(self) -> Tensor:
        """Some bins' unit phasors, ``(channel, frame, freq)``, and zero in silence."""
        return unit(self.x[..., ::STRIDE])

    def spread(self, bands: Tensor) -> Tensor:
        """Give each bin of :attr:`phases` the value of its band."""
        return bands.repeat_interleave(_BINS_IN_A_BAND // STRIDE, -1)

    @cached_property
    def loudness(self) -> Tensor:
        """From 0 to 1, how far each band stands above its median: ``(channel, frame, band)``."""
        return (self.levels / 4).sigmoid().nan_to_num(0)

    def coherences(self) -> Tensor:
        """Return how steady each pair's phase difference is, ``(channel, channel)``."""
        weights = self.loudness.permute(2, 0, 1)
        phases = (self.phases * self.spread(self.loudness)).permute(2, 0, 1).contiguous()
        total, squares = (self.spread((w @ w.mT).permute(1, 2, 0)) for w in (weights, weights**2))
        return _beyond_chance((phases @ phases.mH).permute(1, 2, 0), total, squares)

    def coherence(self, channel: int, others: list[int], where: Tensor) -> float:
        """Return the same for a channel's best partner, in the ``(frame, band)`` ``where``."""
        weights = self.spread(where) * (self.phases[channel] != 0) * (self.phases[others] != 0)
        sums = (self.phases[channel] * self.phases[others].conj() * weights).sum(1)
        counts = weights.sum(1).float()
        return float(_beyond_chance(sums, counts, counts).max())


def unit(x: Tensor) -> Tensor:
    """Return the phasors of ``(n, frame, freq)``: what ``sgn`` does, several times as fast."""
    return ops.masked(x, (ops.power(x) + 1e-37).rsqrt())


def _beyond_chance(sums: Tensor, total: Tensor, squares: Tensor) -> Tensor:
    """Return 0 for sums of random phasors and 1 for equal ones, given their weights' sums."""
    chance = squares + 0.06 * (squares - ratio(squares**2, total**2))  # frames overlap
    return ratio((power(sums) - chance).sum(-1), (total**2 - chance).sum(-1).clamp_min(1))
