"""The one pass over the data that an iteration makes: ``Xφᵀ/N``."""

import torch
from torch import Tensor

from torchive.algorithms.nonlinearities import (
    NAMED,
    Score,
    apply_joint_score,
    apply_score,
    check_score,
)
from torchive.algorithms.problems import Problems, State
from torchive.functional import equations as fn
from torchive.kernels import native
from torchive.kernels.moments import TANGENT_CHANNELS, tanh_moments
from torchive.kernels.plain import PADDING, abs2


class Moments:
    """Computes ``Xφ(wᴴX)ᵀ/N`` for each problem, and keeps what it needs in their state.

    The ``tanh`` score on complex64 CPU data that needs no gradient takes the compiled pass.
    """

    def __init__(self, problems: Problems, score: Score, pilot: Tensor | None = None) -> None:
        check_score(score)
        x, state = problems.x, problems.state
        self.score, self.joint, self.samples = score, problems.joint, x.shape[-1]
        tracked = any(t is not None and t.requires_grad for t in (x, pilot, *state.values()))
        suits = score == "tanh" and x.dtype == torch.complex64 and x.is_cpu and not tracked
        self.compiled = suits and native.library is not None
        self.kept: Tensor | None = None
        if not self.compiled:
            state["x"] = x[state["index"]]
            if pilot is not None:
                state["pilot"] = pilot
            return
        self.x = x.new_zeros(*x.shape[:-1], self.samples + -self.samples % PADDING)
        self.x[..., : self.samples] = x
        if self.joint:
            state["power"] = x.real.new_full((len(state["index"]), self.x.shape[-1]), fn.TINY)
            if pilot is not None:
                state["power"][:, : self.samples] += abs2(pilot)
        elif x.shape[-2] <= TANGENT_CHANNELS:
            state["slot"] = torch.arange(len(state["index"]), device=x.device)

    def __call__(self, state: State, filters: Tensor) -> Tensor:
        """Return a moment for each of the filters, ``(problem, mixture, filter, channel)``."""
        if self.compiled:
            return self._compiled(state, filters).to(filters.dtype) / self.samples
        x = state["x"]
        sources = filters.conj().to(x.dtype) @ x
        if self.joint:
            phi = apply_joint_score(self.score, sources[:, :, 0], state.get("pilot"))
            phi = phi[:, :, None]
        else:
            phi = apply_score(self.score, sources)
        return (phi @ x.mT).to(filters.dtype) / self.samples

    def slope(self, state: State, separating: Tensor) -> Tensor:
        """Return ``ρ``, the mean of ``∂φ/∂conj(s)``."""
        assert isinstance(self.score, str)
        x = self.x[state["index"], ..., : self.samples] if self.compiled else state["x"]
        return NAMED[self.score].slope(fn.apply_filter(separating.to(x.dtype), x)).mean(-1)

    def _compiled(self, state: State, filters: Tensor) -> Tensor:
        slots = state.get("slot")
        if self.kept is None and slots is not None:
            problems, _, count, channels = filters.shape
            shape = problems, count, 2 * channels + 3, 2 * channels
            self.kept = self.x.real.new_full(shape, torch.nan)
        power = state.get("power")
        return tanh_moments(self.x, state["index"], filters, power, state["C"], self.kept, slots)
