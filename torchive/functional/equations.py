"""The equations of independent vector extraction, each pure, batched and differentiable.

Data is ``(..., channel, time)``, vectors are ``(..., channel)`` and matrices are
``(..., channel, channel)``, real or complex. ``w`` is the separating vector, ``a`` the mixing
vector, ``C`` the mixture's covariance, ``s = wᴴX`` the output and ``σ² = wᴴCw`` its variance.
"""

import torch
from torch import Tensor

from torchive.kernels import ops
from torchive.kernels.plain import abs2, real_inner
from torchive.kernels.precision import product
from torchive.kernels.split import Split, like, partwise

TINY = 1e-30
"""A floor for denominators, far below any value that the equations meet."""


def loading(dtype: torch.dtype, channels: int) -> float:
    """Return the relative diagonal loading that outweighs a covariance's rounding errors."""
    return channels * (1e-12 if dtype in (torch.float64, torch.complex128) else 5e-7)


def inner(u: Tensor, v: Tensor) -> Tensor:
    """Return ``uᴴv``."""
    return torch.linalg.vecdot(u, v)


def scaled(vector: Tensor, factor: Tensor) -> Tensor:
    """Return each vector times its factor."""
    return vector * factor[..., None]


def rescaled(signal: Tensor, factor: Tensor) -> Tensor:
    """Return each complex ``(..., time)`` times its real factor, with no complex product."""
    if isinstance(signal, Split):
        return scaled(signal, factor)
    return partwise(lambda parts: parts * factor[..., None, None], signal)


def inverse(value: Tensor) -> Tensor:
    """Return ``1/value``, and zero at zero."""
    zero = (value.real == 0) & (value.imag == 0) if isinstance(value, Split) else value == 0
    return torch.where(zero, 0, torch.where(zero, 1, value).reciprocal())


def product_and_form(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``Sv`` and ``vᴴSv``. The latter is kept positive despite rounding."""
    result, form = ops.multiply(matrix, vector)
    return result, form.abs().clamp_min(TINY)


def covariance(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return ``C = XXᴴ/N``, or ``V = X diag(α) Xᴴ/N`` for real weights ``α``, ``(..., time)``."""
    *leading, channels, frames = x.shape
    if weights is not None:
        weights = weights.expand(*leading, frames).reshape(1, -1, frames)
    mean = torch.full((1, frames), 1 / frames, dtype=x.real.dtype, device=x.device)
    result = ops.covariance(x.reshape(1, -1, channels, frames), mean, weights, 0.0)
    return result.reshape(*leading, channels, channels)


def apply_filter(separating: Tensor, x: Tensor) -> Tensor:
    """Return ``s = wᴴX``."""
    return product(separating[..., None].mH, x).squeeze(-2)


def mixing_vector(separating: Tensor, covariance: Tensor) -> Tensor:
    """Return ``a = Cw / (wᴴCw)``, which leaves source and background uncorrelated."""
    mixing, variance = product_and_form(covariance, separating)
    return scaled(mixing, variance.reciprocal())


def principal(matrix: Tensor, vector: Tensor, steps: int) -> Tensor:
    """Approach the principal eigenvector by power iteration, whose gradient is always finite."""
    for _ in range(steps):
        vector = mixing_vector(vector, matrix)
    return vector


def separating_vector(mixing: Tensor, covariance: Tensor) -> Tensor:
    """Return ``w = C⁻¹a / (aᴴC⁻¹a)``: the same constraint, and the MPDR beamformer."""
    solution = ops.solve(covariance, mixing)
    return scaled(solution, real_inner(mixing, solution).abs().clamp_min(TINY).reciprocal())


def normalized(separating: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``w`` scaled so that ``σ² = 1``, and its ``a``."""
    mixing, variance = product_and_form(covariance, separating)
    scale = variance.rsqrt()
    return scaled(separating, scale), scaled(mixing, scale)


def tanh_score(source: Tensor) -> Tensor:
    """Return ``φ = conj(tanh s)``, taking ``tanh`` of the real and imaginary parts apart.

    The complex ``tanh`` has poles. This one is bounded, and equal to it on real data.
    """
    return partwise(torch.tanh, source.conj())


def gradient(separating: Tensor, mixing: Tensor, moment: Tensor) -> Tensor:
    """Return ``Δ = a − Xφᵀ/(Nν)`` with ``ν = sφᵀ/N``: the contrast's gradient in ``w``.

    Args:
        separating: ``w``
        mixing: ``a``
        moment: ``Xφᵀ`` at any scale. Where it vanishes, so does the gradient.
    """
    nu = inner(separating, moment)
    return scaled(scaled(mixing, nu) - moment, inverse(nu))


def switch_criterion(mixing: Tensor, covariance: Tensor, reference: Tensor | None = None) -> Tensor:
    """Return ``B(a) = ‖a − b/λ‖·‖C − λbbᴴ/‖b‖²‖/‖C‖``, for ``a₁ = 1``, ``b = Ca`` and ``λ = b₁``.

    It is small when ``a`` is near an eigenvector that dominates ``C``. The printed formula
    changes with the scale of ``a``, so ``a`` is divided by its first entry before anything else.
    Where ``a₁`` or ``b₁`` is zero the criterion is infinite.

    Args:
        mixing: ``a``
        covariance: ``C``
        reference: ``(..., 1)``, the entry to use in place of the first
    """

    def first(vector: Tensor) -> Tensor:
        return vector[..., 0] if reference is None else vector.gather(-1, reference).squeeze(-1)

    a = scaled(mixing, first(mixing).reciprocal())
    b = ops.multiply(covariance, a)[0]
    eigenvalue = first(b)
    b = scaled(b, eigenvalue.reciprocal())
    size = real_inner(covariance.flatten(-2), covariance.flatten(-2))
    along = ops.multiply(covariance, b)[1] / real_inner(b, b)
    rest = (size - 2 * eigenvalue.real * along + abs2(eigenvalue)).clamp_min(0)
    criterion = (real_inner(a - b, a - b) * rest / size).sqrt()
    return criterion.nan_to_num(nan=torch.inf, posinf=torch.inf)


def gradient_step(
    separating: Tensor,
    gradient: Tensor,
    covariance: Tensor,
    in_separating: Tensor,
    step_size: float | Tensor,
) -> Tensor:
    """Return ``w`` after the paper's step: ``w += μΔ``, or ``a += μσ²C⁻¹Δ`` and its ``w``.

    Args:
        separating: ``w``
        gradient: ``Δ``
        covariance: ``C``
        in_separating: ``(...)``, true where the step is in ``w`` and false where it is in ``a``
        step_size: ``μ``
    """
    mixing, variance = product_and_form(covariance, separating)
    mixing = scaled(mixing, variance.reciprocal())
    mixing = mixing + scaled(ops.solve(covariance, gradient), step_size * variance)
    return torch.where(
        in_separating[..., None],
        separating + gradient * step_size,
        separating_vector(mixing, covariance),
    )


def step_metric(covariance: Tensor, in_separating: Tensor) -> Tensor:
    """Return ``G``, which is ``I`` for a step in ``w`` and ``C²`` for a step in ``a``."""
    channels = covariance.shape[-1]
    identity = torch.eye(channels, dtype=covariance.real.dtype, device=covariance.device)
    square = product(covariance, covariance) * (1 + loading(covariance.dtype, channels) * identity)
    return torch.where(in_separating[..., None, None], like(square, identity), square)


def implicit_step(
    separating: Tensor,
    mixing: Tensor,
    weighted: Tensor,
    metric: Tensor,
    in_separating: Tensor,
    step_size: float | Tensor,
    gradient: Tensor | None = None,
) -> Tensor:
    """Return ``w + (M/μ + V/ν)⁻¹Δ``, with ``M = ‖a‖²I`` in ``w`` and ``M = C²/‖a‖²`` in ``a``.

    This is the paper's step with the term ``Vw`` of ``Δ`` taken at the new ``w``. For a small
    ``μ`` it is that step at length ``μ/‖a‖²`` in ``w``, and ``μ‖a‖²`` in ``a``. For ``μ = ∞`` it is
    ``νV⁻¹a``, the iterative projection of AuxIVA (Ono, 2011).

    Args:
        separating: ``w``, scaled so that ``σ² = 1``
        mixing: ``a``
        weighted: ``V``, at any scale, for a score ``φ = α·conj(s)``
        metric: from :func:`step_metric`
        in_separating: ``(...)``, true where the step is in ``w`` and false where it is in ``a``
        step_size: ``μ``
        gradient: ``Δ``, where the score is only roughly of that form
    """
    moment, nu = ops.multiply(weighted, separating)
    if gradient is None:
        push = torch.addcmul(moment, mixing, nu[..., None], value=-1)  # −νΔ
    else:
        push = scaled(gradient, -nu)
    length = real_inner(mixing, mixing)
    damping = torch.where(in_separating, nu * length, nu / length) / step_size
    return separating - ops.solve(torch.addcmul(weighted, metric, damping[..., None, None]), push)
