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
_SILENT_PILOT = 1e-9  # added to a frame pilot's power, so that a silent one is a constant one
_BAND = 8  # bins


class Terms(NamedTuple):
    """``V`` for the implicit step, and ``Xφᵀ`` where that is not ``Vw``."""

    weighted: Tensor | None
    moment: Tensor | None = None


class Gauss:
    """A Gaussian source whose variance changes from frame to frame: ``α = 1/(r + δ)``.

    A frame pilot multiplies ``r``. A time-frequency pilot takes its place, so ``V`` then holds
    for as long as the pilot does.
    """

    exponent = 1.0
    floor = 1e-3
    yields_to_pilot = True

    def __init__(self, mixture: Mixture, power: Tensor | None) -> None:
        self.mixture = mixture
        self.frames: Tensor | float = 1 / self.floor
        self.points: Tensor | None = None
        self.fixed: Tensor | None = None
        self.levels = mixture.levels  # each bin's amplitude in r
        # What the fused iterations were set up for, and the w and r that they last gave
        self.branches: Tensor | None = None
        self.latest: tuple[Tensor | None, Tensor | None] = (None, None)
        if power is not None and power.ndim == 2:
            self.frames = mixture.relative(power + _SILENT_PILOT) / PILOT_FLOOR
        elif power is not None:
            self.points = mixture.weakness(power, PILOT_FLOOR)

    def variance(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``(r + δ)/δ``."""
        return self.known_power(separating, mixing) * self.frames + 1

    def known_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``r``, from the fused iterations if ``w`` is their result."""
        known, power = self.latest
        if known is separating and power is not None:
            return power
        return self.frame_power(separating, mixing)

    def frame_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        """Return ``r``: each frame's power at the reference microphone, over its mean."""
        m = self.mixture
        heard = m.projected(separating, mixing, self.levels)
        return m.relative(ops.pooled_power(m.packed, heard, m.frames))

    @property
    def follows_output(self) -> bool:
        return self.points is None or not self.yields_to_pilot

    def fused_step(
        self, separating: Tensor, mixing: Tensor, in_separating: Tensor, step_size: float | Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Return ``w`` and ``a`` after an implicit step, if no gradient has to pass it."""
        if self.branches is not in_separating or self.latest[0] is not separating:
            m = self.mixture
            inputs = (m.packed, separating, self.frames, self.points, step_size)
            at_hand = not isinstance(step_size, Tensor) or native.readable(step_size)
            if not (self.follows_output and at_hand and fused.serves(*inputs)):
                return None
            state = separating, mixing, self.known_power(separating, mixing)
            weights = m.mean, self.frames * torch.ones_like(m.mean), self.points
            fixed = m.covariance, in_separating, self.levels, m.reference[:, 0, 0]
            numbers = m.loading, self.exponent, FLOOR
            home = native if native.serves(*inputs, backward=False) else fused
            self.iterate = home.iterations(m.packed, *weights, *fixed, state, numbers)
            self.branches = in_separating
        separating, mixing, power = self.iterate(float(step_size))
        self.latest = separating, power
        return separating, mixing

    def terms(self, separating: Tensor, mixing: Tensor, implicit: bool) -> Terms:
        if self.follows_output:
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
    """A source with a Laplacean norm over bins: ``α = 1/√(r + δ)``, times the pilot's weights."""

    exponent = 0.5
    yields_to_pilot = False


class Sparse(Gauss):
    """``α = (r + δ)^(−3/2)``, with an ``r`` that listens to the bands that sound like speech.

    A voice's harmonics never rest, so its narrow bands change from each frame to the next. Hum
    and hiss do not, and bangs do so in few frames. A band's power counts by the cube of its mean
    change in the first estimate, which keeps the iterations from following a noise.
    """

    exponent = 1.5
    floor = 1e-2
    weighed = False

    def frame_power(self, separating: Tensor, mixing: Tensor) -> Tensor:
        if self.weighed:
            return super().frame_power(separating, mixing)
        m = self.mixture
        bands = m.power(m.projected(separating, mixing, m.levels), _BAND)
        self.levels, power = speech_levels(bands, m.mean, m.levels, _BAND)
        self.weighed = True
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
        """This score is no density's gradient, so report the Laplacean contrast that it is near."""
        return -self.mixture.average(self.norm(self.mixture.filtered(separating))).mean((1, 2))


class Custom(Tanh):
    """A user's module, which returns the weights ``α``."""

    def __init__(self, mixture: Mixture, power: Tensor | None, module: nn.Module) -> None:
        super().__init__(mixture, power)
        self.module = module

    def terms(self, separating: Tensor, mixing: Tensor, implicit: bool) -> Terms:
        mixture = self.mixture
        heard = mixture.filtered(mixture.projected(separating, mixing, mixture.levels))
        level = mixture.average(abs2(heard)).mean(1, keepdim=True) + FLOOR
        weights = self.module(heard * level.rsqrt(), self.power)
        batch, bins, frames = heard.shape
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
