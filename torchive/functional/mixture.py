"""A batch of STFTs, normalised and laid out for the kernels, with its spatial covariance."""

import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.kernels import low_memory, native, ops
from torchive.kernels.plain import abs2, frame_mask, largest
from torchive.kernels.precision import product, without_autocast
from torchive.kernels.split import like

DEAD = 1e-6
"""A microphone with less than this share of the loudest one's power is dead."""

FLOOR = 1e-12
"""A power that counts as silence, when the peak is one."""


def averaged(values: Tensor, mean: Tensor) -> Tensor:
    """Return the mean of ``(batch, n, time)`` with the weights ``(batch, time)``."""
    with without_autocast(values):
        return product(values, mean[..., None].to(values.dtype))


@native.or_kernel
def microphones(
    covariance: Tensor, peaks: Tensor, wanted: int, dead: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a :class:`Mixture`'s ``levels``, ``live`` and ``reference``."""
    batch, bins, channels, _ = covariance.shape
    levels = peaks / peaks.amax(1, keepdim=True)
    power = fn.scaled(covariance.real.diagonal(dim1=2, dim2=3), levels.square()).sum(1)
    live = power >= dead * power.amax(1, keepdim=True)
    preferred = torch.arange(channels, device=peaks.device) == wanted % channels
    chosen = (live.long() * (1 + preferred.long())).argmax(1)
    return levels, live, chosen[:, None, None].expand(batch, bins, 1)


@native.or_kernel
def projected(
    separating: Tensor, mixing: Tensor, reference: Tensor, gains: Tensor | None
) -> Tensor:
    """Scale ``w`` to give the source's image at the reference (Murata et al., 2001)."""
    result = separating * mixing.gather(-1, reference).conj()
    return result if gains is None else fn.scaled(result, gains)


class Mixture:
    """One copy of the input with a peak of one in each bin, and what every iteration needs of it.

    No step depends on a bin's scale. Normalising it prevents overflow at any input level, and
    makes every floor relative.

    Attributes:
        valid: ``(batch, time)``, true on each item's own frames
        mean: ``(batch, time)``, weights that average over those frames
        peaks: ``(batch, freq)``, the scale that was taken out
        levels: the same, as a share of each item's largest
        covariance: ``C``, with its diagonal loaded
        live: ``(batch, channel)``, false for a dead microphone
        reference: ``(batch, freq, 1)``, the reference channel, or the first live one if it is dead
    """

    def __init__(self, x: Tensor, lengths: Tensor | None, reference_channel: int) -> None:
        self.batch, self.bins, self.channels, self.frames = x.shape
        self.original, self.lengths = x, lengths
        if lengths is None:
            lengths = torch.full((self.batch,), self.frames, device=x.device)
        self.packed, self.peaks = ops.pack(x, lengths)
        self.valid = frame_mask(lengths, self.frames)
        self.mean = self.valid.to(self.peaks.dtype) / lengths.clamp(1, self.frames)[:, None]
        self.loading = fn.loading(x.dtype, self.channels)
        self.covariance = self.weighted()
        found = microphones(self.covariance.detach(), self.peaks, reference_channel, DEAD)
        self.levels, self.live, self.reference = found
        self.index = torch.arange(self.channels, device=x.device)
        self._microphone: Tensor | None = None

    def weighted(self, frames: Tensor | None = None, points: Tensor | None = None) -> Tensor:
        """Return ``V`` for weights that are a product of one for each frame and each point.

        Weights must be at most one. Otherwise the diagonal loading would count for less in ``V``
        than in ``C``, and a dead microphone would look like the best source.
        """
        weights = self.mean if frames is None else self.mean * frames
        return ops.covariance(self.packed, weights, points, self.loading)

    def unit_vector(self) -> Tensor:
        """Return the filter that picks the reference microphone."""
        return like(self.packed, self.index == self.reference)

    def microphone(self) -> Tensor:
        """Return the reference microphone at the scale of ``packed``, ``(batch, freq, time)``."""
        if self._microphone is None:
            self._microphone = self.filtered(self.unit_vector())
        return self._microphone

    def projected(self, separating: Tensor, mixing: Tensor, gains: Tensor | None = None) -> Tensor:
        """Return the filter projected back to the reference microphone, times each bin's gain."""
        return projected(separating, mixing, self.reference, gains)

    def filtered(self, separating: Tensor) -> Tensor:
        """Return ``wᴴX``."""
        return ops.apply_filter(self.packed, separating, self.frames)

    def nearest_filter(self, signal: Tensor) -> Tensor:
        """Return ``C⁻¹Xyᴴ/N``, the multichannel Wiener filter: the least-squares fit to ``y``."""
        moment = ops.correlate(self.packed, signal) * self.mean[:, :1, None]
        return ops.solve(self.covariance, moment)

    def power(self, separating: Tensor, width: int = 1) -> Tensor:
        """Return ``|wᴴX|²``, summed over each ``width`` bins."""
        return ops.band_power(self.packed, separating, self.frames, width)

    def average(self, values: Tensor) -> Tensor:
        """Return the mean over each item's frames of ``(batch, time)`` or ``(batch, n, time)``."""
        if values.ndim == 2:
            return (values * self.mean).sum(-1, keepdim=True)
        return averaged(values, self.mean)

    def relative(self, power: Tensor) -> Tensor:
        """Return a power over its mean in time."""
        return power / (self.average(power) + FLOOR)

    def inverse_power(self, power: Tensor, floor: float) -> Tensor:
        """Return ``floor/(P + floor)``, for the power ``P`` over its mean in time."""
        if power.ndim == 3 and low_memory.serves(power):
            return low_memory.InversePower.apply(power, self.mean.to(power.dtype), floor, FLOOR)[0]
        scale = (floor * (self.average(power) + FLOOR)).reciprocal()
        return (power * scale).add_(1).reciprocal_()  # Working in place saves two copies.

    def pilot_power(self, pilot: Tensor) -> Tensor:
        """Return a pilot's power with a peak near one, and zero beyond each item's length."""
        pilot = pilot.to(self.packed.dtype if pilot.is_complex() else self.peaks.dtype)
        if self.lengths is not None:
            pilot = torch.where(self.valid if pilot.ndim == 2 else self.valid[:, None], pilot, 0)
        peak = largest(pilot, tuple(range(1, pilot.ndim)))
        gain = torch.where(peak > fn.TINY, peak, 1).reciprocal()
        gain = gain.reshape(-1, *[1] * (pilot.ndim - 1))
        return (
            low_memory.Square.apply(pilot, gain) if low_memory.serves(pilot) else abs2(pilot * gain)
        )
