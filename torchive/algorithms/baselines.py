"""The methods that the paper compares with. Data, starts and limits are as in ``ogice``."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchive.algorithms.model import demixing_matrix
from torchive.algorithms.moments import Moments
from torchive.algorithms.nonlinearities import Score, check_score
from torchive.algorithms.problems import Problems, Solution, State, check_step_size, norm
from torchive.functional import equations as fn
from torchive.kernels import ops
from torchive.kernels.plain import abs2


def mpdr(x: Tensor, mixing: Tensor) -> Solution:
    """Steer the minimum-power distortionless beamformer, ``w = C⁻¹a/(aᴴC⁻¹a)``, at ``a``."""
    problems = Problems(x, mixing, None, joint=False, name="mixing")
    none = torch.zeros_like(problems.state["index"])
    return problems.solution(problems.state["w"], none, none == 0)


def fastica(
    x: Tensor,
    initial_mixing: Tensor | None = None,
    *,
    initial_separating: Tensor | None = None,
    iterations: int = 1000,
    tolerance: float | None = 1e-6,
    score: str = "rational",
) -> Solution:
    """Extract one component by one-unit FastICA (Hyvärinen, 1999).

    A step is ``w −= (C⁻¹Xφᵀ/N − νw)/(ρ − ν)``, then ``w /= σ``, with ``ν = sφᵀ/N`` and ``ρ`` the
    mean of ``∂φ/∂conj(s)``. A problem stops when ``1 − |w_newᴴCw|`` is below the tolerance.
    """
    check_score(score, slope=True)
    problems = Problems(x, initial_mixing, initial_separating, joint=False)
    problems.state["w"] = fn.normalized(problems.state["w"], problems.state["C"])[0]
    moments = Moments(problems, score)

    def update(state: State, _: int) -> Tensor:
        w, covariance = state["w"], state["C"]
        moment = moments(state, w[:, :, None])[:, :, 0]
        nu, rho = fn.inner(w, moment), moments.slope(state, w)
        step = fn.scaled(ops.solve(covariance, moment) - fn.scaled(w, nu), (rho - nu).reciprocal())
        state["w"] = fn.normalized(w - step, covariance)[0]
        return (1 - fn.inner(state["w"], ops.multiply(covariance, w)[0]).abs()).abs()[:, 0]

    return problems.solve(update, iterations, tolerance)


def _ica_update(
    problems: Problems, score: Score, step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> Callable[[State, int], Tensor]:
    """Start from ``W_ICE``. ``step(W, conj(φ)Xᴴ/N)`` returns the new ``W`` and the gradient."""
    a = problems.blocking_start()
    problems.state["W"] = demixing_matrix(problems.state.pop("w"), a)
    moments = Moments(problems, score)

    def update(state: State, _: int) -> Tensor:
        state["W"], gradient = step(state["W"], moments(state, state["W"].conj()).conj())
        return norm(gradient.flatten(1))

    return update


def bell_sejnowski(
    x: Tensor,
    initial_mixing: Tensor | None = None,
    *,
    initial_separating: Tensor | None = None,
    iterations: int = 5000,
    tolerance: float | None = 1e-3,
    step_size: float = 0.02,
    score: Score = "tanh",
) -> Solution:
    """Separate all components by Bell and Sejnowski's (1995) ``W += μ(W⁻ᴴ − conj(φ(WX))Xᴴ/N)``.

    It starts from ``W_ICE``, and stops when the bracket's Frobenius norm is below the tolerance.
    """
    check_step_size(step_size)
    problems = Problems(x, initial_mixing, initial_separating, joint=False)

    def step(demixing: Tensor, moment: Tensor) -> tuple[Tensor, Tensor]:
        gradient = torch.linalg.inv_ex(demixing)[0].mH - moment
        return demixing + step_size * gradient, gradient

    return problems.solve(_ica_update(problems, score, step), iterations, tolerance)


def natural_gradient(
    x: Tensor,
    initial_mixing: Tensor | None = None,
    *,
    initial_separating: Tensor | None = None,
    scaled: bool = False,
    iterations: int = 5000,
    tolerance: float | None = 1e-3,
    step_size: float = 0.02,
    score: Score = "tanh",
) -> Solution:
    """Separate all components by ``W += μ(I − G)W`` (Amari et al., 1996), ``G = conj(φ(Y))Yᴴ/N``.

    It starts from ``W_ICE``, and stops when ``‖I − G‖`` is below the tolerance, leaving out the
    imaginary part of the diagonal, which only turns each output's phase. ``scaled`` gives Douglas
    and Gupta's (2007) bounded step, ``W ← (W + μ(I − G/c)W)/c`` with ``c = Σ|Gᵢⱼ|/d``.
    """
    check_step_size(step_size)
    problems = Problems(x, initial_mixing, initial_separating, joint=False)
    channels = problems.x.shape[-2]
    identity = torch.eye(channels, dtype=problems.dtype, device=problems.x.device)
    diagonal = identity == 1

    def step(demixing: Tensor, moment: Tensor) -> tuple[Tensor, Tensor]:
        relative = moment @ demixing.mH
        change = relative @ demixing
        gradient = identity - torch.where(diagonal, relative.real, relative)
        if not scaled:
            return demixing + step_size * (demixing - change), gradient
        gain = channels / (abs2(relative) + fn.TINY).sqrt().sum((-2, -1), keepdim=True)
        return gain * (demixing + step_size * (demixing - gain * change)), gradient

    return problems.solve(_ica_update(problems, score, step), iterations, tolerance)
