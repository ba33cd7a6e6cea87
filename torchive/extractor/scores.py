"""Source models. Each turns the current output and the pilot into the terms of a step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchive.extractor import fused
from torchive.functional import equations as fn
from torchive.functional.mixture import FLOOR, Mixture, averaged
from torchive.kernels import native, ops
from torchive.kernels.plain import abs2

PILOT_FLOOR = 1e-2
_SILENT_PILOT = 1e-9  # Added to a frame pilot's power, so that silence acts as a constant pilot.
_BAND = 8  # Bins in a band of the sparse model.


class Terms(NamedTuple):
    """``V`` for the implicit step, and ``Xφᵀ`` where that is not ``Vw``."""

    weighted: Tensor | None
    moment: Tensor | None = None


class Gauss:
    """The time-varying Gaussian source model (Ono, 2012): ``α = 1/(r + δ)``.

    ``r`` is the output's power in a frame. A frame pilot multiplies it. A time-frequency pilot
    replaces it, so ``V`` is then computed only once for each pilot.
    """

    exponent = 1.0
    floor = 1e-3
    replaced_by_pilot = True

    def __init__(self, mixture: Mixture, power: Tensor | None) -> None:
        self.mixture = mixture
        self.frames: Tensor | float = 1 / self.floor
        self.points: Tensor | None = None
        self.fixed: Tensor | None = None
        self.levels = mixture.levels  # Each bin enters r with this amplitude.
        # The fused iterations were set up for these branches, and last gave this w and r.
        self.branches: Tensor | None = None
        self.latest: tuple[Tensor | None, Tensor | None] = (None, None)
        if power is not None and power.ndim == 2:
            self.frames = mixture.relative(power + _SILENT_PILOT) / PILOT_FLOOR
        elif power is not None:
            self.points = mixture.inverse_power(power, PILOT_FLOOR)

    def variance(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``(r + δ)/δ``."""
        return self.cached_power(separating, mixing) * self.frames + 1

    def cached_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``r``, from the fused iterations if ``w`` is their result."""
        known, power = self.latest
        if known is separating and power is not None:
            return power
        return self.frame_power(separating, mixing)

    def frame_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``r``: each frame's power at the reference microphone, over its mean."""
        m = self.mixture
        image = m.projected(separating, mixing, self.levels)
        return m.relative(ops.pooled_power(m.packed, image, m.frames))

    @property
    def depends_on_output(self) -> bool:
        return self.points is None or not self.replaced_by_pilot

    def fused_step(
        self, separating: Tensor, mixing: Tensor, in_separating: Tensor, step_size: float | Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Return ``w`` and ``a`` after an implicit step, or None if it cannot be fused."""
        if self.branches is not in_separating or self.latest[0] is not separating:
            m = self.mixture
            inputs = (m.packed, separating, self.frames, self.points, step_size)
            readable = not isinstance(step_size, Tensor) or native.readable(step_size)
            if not (self.depends_on_output and readable and fused.serves(*inputs)):
                return None
            state = separating, mixing, self.cached_power(separating, mixing)
            weights = m.mean, self.frames * torch.ones_like(m.mean), self.points
            fixed = m.covariance, in_separating, self.levels, m.reference[:, 0, 0]
            numbers = m.loading, self.exponent, FLOOR
            backend = native if native.serves(*inputs, backward=False) else fused
            self.iterate = backend.iterations(m.packed, *weights, *fixed, state, numbers)
            self.branches = in_separating
        separating, mixing, power = self.iterate(float(step_size))
        self.latest = separating, power
        return separating, mixing

    def terms(self, separating: Tensor, mixing: Tensor, implicit: bool) -> Terms:
        if self.depends_on_output:
            weights = self.variance(separating, mixing) ** -self.exponent
            return Terms(self.mixture.weighted(weights, self.points))
        if self.fixed is None:
            self.fixed = self.mixture.weighted(None, self.points)
        return Terms(self.fixed)

    def contrast(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return the mean log-density whose score has these weights."""
        if self.fixed is not None:
            return -fn.product_and_form(self.fixed, separating)[1].log().mean(1)
        variance, rise = self.variance(separating, mixing), 1 - self.exponent
        return -self.mixture.average(variance**rise / rise if rise else variance.log())[:, 0]


class Laplace(Gauss):
    """The spherical Laplace model (Kim et al., 2007): ``α = 1/√(r + δ)``, times pilot weights."""

    exponent = 0.5
    replaced_by_pilot = False


class Sparse(Gauss):
    """``α = (r + δ)^(−3/2)``, with an ``r`` that favours the bands that are modulated like speech.

    The power of speech in a narrow band changes in almost every frame. That of stationary noise
    does not, and that of a transient does so in few frames. Each band is weighted by the cube of
    its mean change in the first estimate, which keeps the iterations from converging to a noise.
    """

    exponent = 1.5
    floor = 1e-2
    has_band_weights = False

    def frame_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        if self.has_band_weights:
            return super().frame_power(separating, mixing)
        m = self.mixture
        bands = m.power(m.projected(separating, mixing, m.levels), _BAND)
        self.levels, power = speech_levels(bands, m.mean, m.levels, _BAND)
        self.has_band_weights = True
        return m.relative(power)


@native.or_kernel
def speech_levels(bands: Tensor, mean: Tensor, levels: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Return the bins' levels with the weights of :class:`Sparse`, and the frames' power."""
    now = bands / (averaged(bands, mean) + FLOOR) + 0.2
    before = torch.cat([now[..., :1], now[..., :-1]], -1)
    change = averaged(((now - before) / (now + before)).square(), mean) + 1e-6
    weights = (change / change.detach().amax(1, keepdim=True)) ** 1.5
    of_bins = weights.expand(-1, -1, width).flatten(1)[:, : levels.shape[1]]
    return levels * of_bins, (bands * weights.square()).sum(1)


class Tanh:
    """The paper's score, ``φ = conj(tanh s)/√(Σ|s|² + |p|²)``, for unit variance in each bin."""

    def __init__(self, mixture: Mixture, power: Tensor | None) -> None:
        self.mixture = mixture
        self.power = None
        if power is not None:
            self.power = mixture.relative(power[:, None] if power.ndim == 2 else power)

    def norm(self, source: Tensor) -> Tensor:
        total = abs2(source).sum(1, keepdim=True) + FLOOR
        return (total if self.power is None else total + self.power).sqrt()

    def weighted(self, weights: Tensor) -> Tensor:
        weights = torch.where(self.mixture.valid[:, None], weights, 0)
        weights = weights / weights.detach().amax(-1, keepdim=True).clamp_min(FLOOR)
        if weights.shape[1] == 1:
            return self.mixture.weighted(weights[:, 0])
        return self.mixture.weighted(None, weights)

    def terms(self, separating: Tensor, mixing: Tensor, implicit: bool) -> Terms:
        source = self.mixture.filtered(separating)
        score = fn.tanh_score(source) * self.norm(source).reciprocal()
        moment = ops.correlate(self.mixture.packed, score.conj())
        if not implicit:
            return Terms(None, moment)
        return Terms(self.weighted((source * score).real / (abs2(source) + FLOOR)), moment)

    def contrast(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return the Laplacean contrast, since this score is not the gradient of any density."""
        return -self.mixture.average(self.norm(self.mixture.filtered(separating))).mean((1, 2))


class Custom(Tanh):
    """A user's module, which returns the weights ``α``."""

    def __init__(self, mixture: Mixture, power: Tensor | None, module: nn.Module) -> None:
        super().__init__(mixture, power)
        self.module = module

    def terms(self, separating: Tensor, mixing: Tensor, implicit: bool) -> Terms:
        mixture = self.mixture
        image = mixture.filtered(mixture.projected(separating, mixing, mixture.levels))
        level = mixture.average(abs2(image)).mean(1, keepdim=True) + FLOOR
        weights = self.module(image * level.rsqrt(), self.power)
        batch, bins, frames = image.shape
        shapes = ((batch, frames), (batch, 1, frames), (batch, bins, frames))
        if not isinstance(weights, Tensor) or weights.is_complex() or weights.shape not in shapes:
            raise ValueError(
                f"a score module must return real weights α of shape {shapes[0]} or {shapes[2]}, "
                "which stand for the score φ = α·conj(s)"
            )
        weights = weights[:, None] if weights.ndim == 2 else weights
        return Terms(self.weighted(weights.to(level.dtype).clamp_min(0)))


NAMED: dict[str, type[Gauss] | type[Tanh]] = {
    "sparse": Sparse,
    "gauss": Gauss,
    "laplace": Laplace,
    "tanh": Tanh,
}


def source_model(score: str | nn.Module, mixture: Mixture, power: Tensor | None) -> Gauss | Tanh:
    """Return a score's model of one batch, for a pilot's power."""
    return NAMED[score](mixture, power) if isinstance(score, str) else Custom(mixture, power, score)
