"""The paper's nonlinearities, ``φ = −∂ log f/∂s``, and their slopes ``∂φ/∂conj(s)``."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.kernels.plain import abs2

Score = str | Callable[[Tensor], Tensor]


class Named(NamedTuple):
    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]


def _tanh_slope(source: Tensor) -> Tensor:
    return 1 - abs2(fn.tanh_score(source)) / (2 if source.is_complex() else 1)


def _rational_slope(source: Tensor) -> Tensor:
    g = (1 + abs2(source)).reciprocal()
    return g * g if source.is_complex() else g * (2 * g - 1)


NAMED = {
    "tanh": Named(fn.tanh_score, _tanh_slope),
    "complex_tanh": Named(lambda s: s.tanh().conj(), lambda s: 1 - s.tanh().conj().square()),
    "rational": Named(lambda s: s.conj() * (1 + abs2(s)).reciprocal(), _rational_slope),
}


def check_score(score: Score, *, slope: bool = False) -> None:
    """Refuse an unknown score, and a function where the slope is needed too."""
    if callable(score) and slope:
        raise ValueError(f"this step needs the score's derivative: choose one of {[*NAMED]}")
    if not callable(score) and score not in NAMED:
        raise ValueError(f"score must be a function or one of {[*NAMED]}, not {score!r}")


def apply_score(score: Score, source: Tensor) -> Tensor:
    """Return ``φ(s)``."""
    value = score(source) if callable(score) else NAMED[score].value(source)
    if not isinstance(value, Tensor) or value.shape != source.shape:
        raise ValueError(
            f"a score must return a tensor of its argument's shape, {tuple(source.shape)}"
        )
    return value.to(source.dtype)


def apply_joint_score(score: Score, sources: Tensor, pilot: Tensor | None) -> Tensor:
    """Return ``φᵏ(s¹, …, sᴷ, p)`` for sources ``(..., mixture, time)`` and a pilot ``(..., time)``.

    A named score is divided by ``√(Σ|sˡ|² + |p|²)``. A function is the whole joint score, and
    gets the pilot as one more source.
    """
    rows = sources
    if pilot is not None:
        pilot = pilot if sources.is_complex() or not pilot.is_complex() else pilot.abs()
        rows = torch.cat([sources, pilot[..., None, :].to(sources.dtype)], -2)
    if callable(score):
        return apply_score(score, rows)[..., : sources.shape[-2], :]
    return apply_score(score, sources) * (abs2(rows).sum(-2, keepdim=True) + fn.TINY).rsqrt()
