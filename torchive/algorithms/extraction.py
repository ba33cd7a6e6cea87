"""OGICE and OGIVE: the paper's orthogonally constrained gradient algorithms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchive._arguments import count
from torchive.algorithms.contrasts import cross_covariance, in_mixing, third_term
from torchive.algorithms.model import demixing_matrix
from torchive.algorithms.moments import Moments
from torchive.algorithms.nonlinearities import Score, check_score
from torchive.algorithms.problems import (
    Problems,
    Solution,
    State,
    check_step_size,
    finite,
    is_singular,
    norm,
)
from torchive.functional import equations as fn
from torchive.kernels import ops
from torchive.kernels.plain import abs2


def printed_criterion(mixing: Tensor, covariance: Tensor) -> Tensor:
    """Return ``‖a/a₁ − b/λ‖·‖C − λbbᴴ/‖b‖²‖/‖C‖`` for ``b = Ca`` and ``λ = b₁/a₁``, as printed."""
    b = ops.multiply(covariance, mixing)[0]
    eigenvalue = b[..., :1] / mixing[..., :1]
    along = eigenvalue * b / fn.inner(b, b)[..., None]
    rest = covariance - along[..., None] * b.conj()[..., None, :]
    distance = norm(mixing / mixing[..., :1] - b / eigenvalue)
    return distance * norm(rest.flatten(-2)) / norm(covariance.flatten(-2))


_CRITERIA = {"normalized": fn.switch_criterion, "printed": printed_criterion}


@dataclass
class _Update:
    """One iteration of any variant. It returns the length of each problem's largest gradient."""

    moments: Moments
    variant: str
    step_size: float | None  # None selects FastICA's adaptive step.
    unit_variance: bool
    criterion: str
    threshold: float
    switch_period: int
    demix: bool = False

    def __post_init__(self) -> None:
        if self.variant not in ("w", "a", "s"):
            raise ValueError(f"variant must be 'w', 'a' or 's', not {self.variant!r}")
        if self.criterion not in _CRITERIA:
            raise ValueError(f"criterion must be one of {[*_CRITERIA]}, not {self.criterion!r}")
        if not self.threshold >= 0:
            raise ValueError(f"threshold must be zero or more, not {self.threshold}")
        count("switch_period", self.switch_period, 1)

    def __call__(self, state: State, i: int) -> Tensor:
        w, covariance = state["w"], state["C"]
        product, variance = fn.product_and_form(covariance, w)
        a = fn.scaled(product, variance.reciprocal())
        scored = fn.scaled(w, variance.rsqrt()) if self.unit_variance else w
        moment = self.moments(state, scored[:, :, None])[:, :, 0]
        gradient = fn.gradient(w, a, moment)
        if "cross" in state:
            gradient = gradient + third_term(w, a, state["cross"])
        if self.variant == "w":
            return self._in_separating(state, a, gradient, moment).amax(1)

        assert self.step_size is not None
        if i == 0 and self.variant == "a":
            state["in_w"] = torch.zeros_like(variance, dtype=torch.bool)
        elif i % self.switch_period == 0 and self.variant == "s":
            kappa = _CRITERIA[self.criterion](a.detach(), covariance.detach())
            state["in_w"] = kappa < self.threshold
        state["w"] = fn.gradient_step(w, gradient, covariance, state["in_w"], self.step_size)
        sizes = norm(gradient), norm(in_mixing(gradient, w, covariance))
        return torch.where(state["in_w"], *sizes).amax(1)

    def _in_separating(self, state: State, a: Tensor, gradient: Tensor, moment: Tensor) -> Tensor:
        w, direction = state["w"], gradient
        matrix = demixing_matrix(w, a) if self.demix else state.get("D")
        if matrix is not None:
            gradient = ops.multiply(matrix, gradient)[0]
            direction = ops.multiply(matrix.mH, gradient)[0]
        if self.step_size is None:
            nu = fn.inner(w, moment)
            w = w + fn.scaled(direction, nu / (self.moments.slope(state, w) - nu))
            state["w"] = fn.normalized(w, state["C"])[0]
        else:
            state["w"] = w + self.step_size * direction
        return norm(gradient)


def _precondition(problems: Problems, precondition: Tensor | str | None, variant: str) -> bool:
    """Put a fixed ``D`` in the state, and return whether ``D`` is ``W_ICE`` instead."""
    if precondition is None:
        return False
    if variant != "w":
        raise ValueError("the paper preconditions the step in w only: pass variant='w'")
    covariance = problems.state["C"]
    if not isinstance(precondition, str):
        matrix = problems.double("precondition", precondition)
        own = covariance.shape[1 if problems.joint else 2 :]
        if matrix.shape[-2:] != own[-2:] or (torch.linalg.slogdet(matrix)[0] == 0).any():
            raise ValueError(f"precondition must hold non-singular {own[-1]} × {own[-1]} matrices")
        problems.state["D"] = problems.flat("precondition", matrix, *own).reshape(covariance.shape)
    elif precondition == "whiten":
        problems.state["D"] = torch.linalg.inv(torch.linalg.cholesky(covariance)).contiguous()
    elif precondition == "demix":
        problems.blocking_start()
    else:
        raise ValueError(f"precondition must be a matrix, 'whiten' or 'demix': {precondition!r}")
    return "D" not in problems.state


def ogice(
    x: Tensor,
    initial_mixing: Tensor | None = None,
    *,
    initial_separating: Tensor | None = None,
    variant: str = "s",
    iterations: int = 5000,
    tolerance: float | None = 1e-3,
    step_size: float | str = 0.1,
    score: Score = "tanh",
    unit_variance: bool = True,
    precondition: Tensor | str | None = None,
    criterion: str = "normalized",
    threshold: float = 0.1,
    switch_period: int = 10,
) -> Solution:
    """Extract one independent component from each mixture by OGICE_w, OGICE_a or OGICE_s.

    With ``ν = sφᵀ/N`` and ``Δ = a − Xφᵀ/(Nν)``, a step is ``w += μΔ`` and then ``a = Cw/(wᴴCw)``,
    or ``a += μσ²C⁻¹Δ`` and then ``w = C⁻¹a/(aᴴC⁻¹a)``.

    Args:
        x: real or complex data with zero mean, ``(..., channel, time)``
        initial_mixing: a guess of ``a``, ``(..., channel)``. It broadcasts with ``x``.
        initial_separating: a guess of ``w``, in its place
        variant: step in ``"w"``, in ``"a"``, or switch between them: ``"s"``
        iterations: the most that a problem gets
        tolerance: a problem stops when the gradient that it steps along is shorter than this.
            With None, all run for exactly ``iterations``.
        step_size: ``μ``, or ``"adaptive"`` for ``μ = ν/(ρ − ν)`` with ``σ²`` held at one, which
            with whitening is FastICA
        score: ``φ``: ``"tanh"`` of the real and imaginary parts, the printed ``"complex_tanh"``,
            ``"rational"`` for ``conj(s)/(1 + |s|²)``, or a function that works sample by sample
        unit_variance: give the score ``s/σ``, so that the data's level has no effect
        precondition: ``D`` in ``w += μDᴴDΔ``: matrices ``(..., channel, channel)``, ``"whiten"``
            for ``DᴴD = C⁻¹``, or ``"demix"`` for the current ``W_ICE``. The gradient is ``DΔ``.
        criterion: the switch's ``B(a)``, ``"normalized"`` to ``a₁ = 1`` or as ``"printed"``
        threshold: ``τ``: the step is in ``w`` while ``B(a) < τ``
        switch_period: ``Q``, the iterations between evaluations of ``B(a)``

    Example:
        >>> x = torch.randn(8, 3, 500) ** 3
        >>> ogice(x, torch.tensor([1.0, 0.1, 0.1])).source.shape
        torch.Size([8, 500])
    """
    problems = Problems(x, initial_mixing, initial_separating, joint=False)
    if step_size == "adaptive":
        if variant != "w":
            raise ValueError("the adaptive step is a step in w: pass variant='w'")
        check_score(score, slope=True)
        problems.state["w"] = fn.normalized(problems.state["w"], problems.state["C"])[0]
    else:
        check_step_size(step_size)
    mu = None if isinstance(step_size, str) else step_size
    demix = _precondition(problems, precondition, variant)
    switch = criterion, threshold, switch_period
    update = _Update(Moments(problems, score), variant, mu, unit_variance, *switch, demix)
    return problems.solve(update, iterations, tolerance)


def ogive(
    x: Tensor,
    initial_mixing: Tensor | None = None,
    *,
    initial_separating: Tensor | None = None,
    variant: str = "s",
    pilot: Tensor | None = None,
    correlated: bool = False,
    iterations: int = 4000,
    tolerance: float | None = 1e-3,
    step_size: float = 0.1,
    score: Score = "tanh",
    unit_variance: bool = True,
    precondition: Tensor | str | None = None,
    criterion: str = "normalized",
    threshold: float = 0.1,
    switch_period: int = 10,
) -> Solution:
    """Extract dependent sources from a set of mixtures by OGIVE_w, OGIVE_a or OGIVE_s.

    Each mixture takes the step of :func:`ogice`, with its own switch, and with the joint score
    ``φᵏ = φ(sᵏ)/√(Σₗ|sˡ|² + |p|²)``. A problem stops when all its gradients meet the tolerance.
    The other arguments are those of :func:`ogice`, with a ``mixture`` axis before ``channel``.

    Args:
        x: real or complex data with zero mean, ``(..., mixture, channel, time)``
        pilot: ``p``, a signal that depends on the sources, ``(..., time)``: Piloted OGIVE.
            With ``unit_variance`` it is scaled to a power of one, like them.
        correlated: add the third term ``CᵏᵏBᵏᴴεᵏ/σₖ²``, for mutually correlated mixtures
        score: a name, or the whole joint score as a function of ``(problem, mixture, time)``,
            which gets the pilot as one more mixture and returns the same shape
    """
    problems = Problems(x, initial_mixing, initial_separating, joint=True)
    check_step_size(step_size)
    if pilot is not None:
        pilot = finite("pilot", pilot, problems.x.device)
        pilot = problems.flat("pilot", pilot, problems.x.shape[-1])
        pilot = pilot.to(torch.complex128 if pilot.is_complex() else torch.float64)
        if unit_variance:
            pilot = pilot * (abs2(pilot).mean(-1, keepdim=True) + fn.TINY).rsqrt()
    if correlated:
        problems.state["cross"] = _checked_cross(problems)[problems.state["index"]]
    demix = _precondition(problems, precondition, variant)
    switch = criterion, threshold, switch_period
    moments = Moments(problems, score, pilot)
    update = _Update(moments, variant, step_size, unit_variance, *switch, demix)
    return problems.solve(update, iterations, tolerance)


def _checked_cross(problems: Problems) -> Tensor:
    _, mixtures, channels, samples = problems.x.shape
    if mixtures * channels > samples:
        raise ValueError(
            f"correlated=True inverts the covariance of all {mixtures} mixtures together, so it "
            f"needs at least {mixtures * channels} samples, and x has {samples}"
        )
    problems.blocking_start()
    cross = cross_covariance(problems.x.to(problems.dtype))
    if is_singular(cross.flatten(1, 2).flatten(-2)).any():
        raise ValueError(
            "correlated=True needs mixtures that are not fully correlated, but a channel of one "
            "is a copy or a combination of the others' channels"
        )
    return cross
