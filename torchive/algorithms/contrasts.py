"""The contrast functions, and their gradients under the orthogonal constraint.

A gradient is ``∂/∂conj(w)`` for complex data and ``∂/∂w`` for real data, where the background's
Gaussian terms carry a factor ½. The same formulas then serve both.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchive.algorithms.model import background, blocking_matrix
from torchive.algorithms.nonlinearities import Score, apply_joint_score, apply_score, check_score
from torchive.functional import equations as fn
from torchive.kernels import ops
from torchive.kernels.plain import abs2

Function = Callable[[Tensor], Tensor]


def _log_sech(source: Tensor) -> Tensor:
    if source.is_complex():
        return 2 * (_log_sech(source.real) + _log_sech(source.imag))
    return math.log(2) + source - softplus(2 * source, threshold=40)


def _background_terms(z: Tensor, mixing: Tensor, weighting: Tensor | None) -> Tensor:
    """Return the contrast's other terms for ``z (..., n, time)``, ``a (..., mixture, channel)``."""
    covariance = fn.covariance(z)
    if weighting is None:
        total = -torch.linalg.slogdet(covariance)[1] - z.shape[-2]
    else:
        total = -(weighting * covariance.mT).sum((-2, -1)).real
    if mixing.shape[-1] > 2:
        total = total + (mixing.shape[-1] - 2) * abs2(mixing[..., 0]).log().sum(-1)
    return total if z.is_complex() else total / 2


def contrast(
    x: Tensor,
    separating: Tensor,
    mixing: Tensor,
    *,
    log_density: Function | None = None,
    weighting: Tensor | None = None,
) -> Tensor:
    """Return ``mean(log f(wᴴx) − xᴴBᴴRBx) + (d − 2)·log|γ|²``, the contrast of ICE, as ``(...)``.

    Args:
        x: ``(..., channel, time)``
        separating: ``w``, ``(..., channel)``
        mixing: ``a``, ``(..., channel)``
        log_density: ``log f``, sample by sample; by default the one whose score is ``"tanh"``
        weighting: ``R``. By default it is ``Cz⁻¹`` at this ``a``, and the likelihood's term
            ``−log det Cz`` is kept, since it is then no constant.
    """
    source = (log_density or _log_sech)(fn.apply_filter(separating, x)).mean(-1)
    return source + _background_terms(background(mixing, x), mixing[..., None, :], weighting)


def joint_contrast(
    x: Tensor,
    separating: Tensor,
    mixing: Tensor,
    *,
    log_density: Function,
    correlated: bool = False,
) -> Tensor:
    """Return ``mean(log f(s¹, …, sᴷ)) − log det Cz − K(d − 1) + Σ log|det W_ICEᵏ|²``, as ``(...)``.

    This is the contrast of IVE at ``R = Cz⁻¹``. The paper's joint score is not the gradient of
    any density, so there is no default density.

    Args:
        x: ``(..., mixture, channel, time)``
        separating: ``(..., mixture, channel)``
        mixing: ``(..., mixture, channel)``
        log_density: takes ``(..., mixture, time)`` and returns ``(..., time)``
        correlated: keep the blocks of ``Cz`` that link different mixtures
    """
    source = log_density(fn.apply_filter(separating, x)).mean(-1)
    z = background(mixing, x)
    if correlated:
        return source + _background_terms(z.flatten(-3, -2), mixing, None)
    return source + _background_terms(z, mixing[..., None, :], None).sum(-1)


def cross_covariance(x: Tensor) -> Tensor:
    """Return every ``Cᵏˡ``, as ``(..., k, channel, l, channel)``."""
    blocks = x.shape[-3:-1]
    return fn.covariance(x.flatten(-3, -2)).unflatten(-1, blocks).unflatten(-3, blocks)


def third_term(separating: Tensor, mixing: Tensor, cross: Tensor) -> Tensor:
    """Return ``CᵏᵏBᵏᴴεᵏ/σₖ²``, with ``εᵏ = Σₗ Rᵏˡθˡᵏ``, ``θˡᵏ = BˡCˡᵏwᵏ`` and ``R = Cz⁻¹``."""
    blocking = blocking_matrix(mixing)
    blocked = torch.einsum("...lmi,...likj->...lmkj", blocking, cross)
    theta = torch.einsum("...lmkj,...kj->...lmk", blocked, separating).flatten(-3, -2)
    z = torch.einsum("...lmkj,...knj->...lmkn", blocked, blocking.conj())
    weighted = torch.linalg.solve_ex(z.flatten(-4, -3).flatten(-2), theta)[0]
    epsilon = torch.einsum("...kmk->...km", weighted.unflatten(-2, blocking.shape[-3:-1]))
    own = torch.einsum("...kikj->...kij", cross)
    variance = fn.inner(separating, (own @ separating[..., None])[..., 0]).real
    return fn.scaled((own @ blocking.mH @ epsilon[..., None])[..., 0], variance.reciprocal())


def in_mixing(gradient: Tensor, separating: Tensor, covariance: Tensor) -> Tensor:
    """Return ``σ²C⁻¹Δ``, the gradient in ``a`` for a gradient ``Δ`` in ``w`` with ``wᴴΔ = 0``."""
    variance = fn.product_and_form(covariance, separating)[1]
    return fn.scaled(ops.solve(covariance, gradient), variance)


def _gradient(x: Tensor, w: Tensor, phi: Tensor, variable: str, correlated: bool) -> Tensor:
    if variable not in ("w", "a"):
        raise ValueError(f"variable must be 'w' or 'a', not {variable!r}")
    moment = (x @ phi[..., None])[..., 0] / x.shape[-1]
    w = w.expand_as(moment)
    covariance = fn.covariance(x).expand(*w.shape, -1)
    a = fn.mixing_vector(w, covariance)
    gradient = a - moment
    if correlated:
        gradient = gradient + third_term(w, a, cross_covariance(x))
    if variable == "w":
        return gradient
    return in_mixing(gradient, w, covariance) - fn.scaled(w, 2 * fn.inner(w, gradient).real)


def contrast_gradient(
    x: Tensor, separating: Tensor, *, score: Score = "tanh", variable: str = "w"
) -> Tensor:
    """Return the gradient of :func:`contrast` under the orthogonal constraint.

    In ``w`` it is ``a − Xφᵀ/N``, and in ``a`` it is ``(2·Re ν − 1)w − σ²C⁻¹Xφᵀ/N`` with
    ``ν = sφᵀ/N``. The paper prints the latter for ``ν = 1``, which the algorithms ensure by
    dividing ``φ`` by ``ν``. This function takes ``φ`` as it is.

    Args:
        x: ``(..., channel, time)``
        separating: ``w``, ``(..., channel)``
        score: ``φ = −∂ log f/∂s``, as in :func:`ogice`
        variable: ``"w"`` or ``"a"``; the other vector follows it
    """
    check_score(score)
    phi = apply_score(score, fn.apply_filter(separating, x))
    return _gradient(x, separating, phi, variable, False)


def joint_contrast_gradient(
    x: Tensor,
    separating: Tensor,
    *,
    score: Score = "tanh",
    variable: str = "w",
    correlated: bool = False,
) -> Tensor:
    """Return the gradient of :func:`joint_contrast`: in ``w``, ``aᵏ − Xᵏφᵏᵀ/N + CᵏᵏBᵏᴴεᵏ/σₖ²``.

    Args:
        x: ``(..., mixture, channel, time)``
        separating: ``(..., mixture, channel)``
        score: as in :func:`ogive`
        variable: ``"w"`` or ``"a"``
        correlated: include the third term
    """
    check_score(score)
    phi = apply_joint_score(score, fn.apply_filter(separating, x), None)
    return _gradient(x, separating, phi, variable, correlated)
