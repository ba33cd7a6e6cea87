"""Each analytic gradient against autograd of the contrast."""

import numpy as np
import pytest
import torch

from tests.algorithms import boxes
from tests.algorithms.problems import assert_near, covariance, fields, problem, tensors
from torchive import algorithms
from torchive.algorithms.nonlinearities import NAMED
from torchive.functional import equations as fn

variables = pytest.mark.parametrize("variable", ["w", "a"])


def setting(real, channels=4):
    """Return mixtures that are mutually correlated, and a pair of vectors that is no solution."""
    X, a, *_ = problem(real, channels=channels)
    X = X + 0.3 * np.roll(X, 1, 0)
    return tensors(X, np.array([*map(boxes.mpdr, a, covariance(X))]), a)


def autograd(function, x, w, a, variable):
    """Differentiate ``function(w, a)`` in one vector, with the other tied to it."""
    free = (w if variable == "w" else a).clone().requires_grad_()
    C = covariance(x)
    product = ((C if variable == "w" else C.inverse()) @ free[..., None])[..., 0]
    tied = product / (free.conj() * product).sum(-1, keepdim=True)
    value = function(free, tied) if variable == "w" else function(tied, free)
    # For complex tensors, torch returns twice Wirtinger's derivative.
    return torch.autograd.grad(value.sum(), free)[0] / (2 if x.is_complex() else 1)


def laplace(s):
    return -(2 if s.is_complex() else 1) * torch.linalg.vector_norm(s, dim=-2)


def laplace_score(s):
    return s.conj() / torch.linalg.vector_norm(s, dim=-2, keepdim=True)


@fields
@variables
@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("held", [False, True], ids=["profiled", "R held"])
def test_ice_gradient(real, variable, channels, held):
    x, w, a = setting(real, channels)
    R = covariance(algorithms.background(a, x)).inverse() if held else None
    expected = autograd(lambda w, a: algorithms.contrast(x, w, a, weighting=R), x, w, a, variable)
    assert_near(algorithms.contrast_gradient(x, w, variable=variable), expected)


@fields
def test_the_rational_score_is_its_densitys(real):
    x, w, a = setting(real)

    def contrast(w, a):
        factor = -0.5 if real else -1
        return algorithms.contrast(x, w, a, log_density=lambda s: factor * (s.abs() ** 2).log1p())

    expected = autograd(contrast, x, w, a, "w")
    assert_near(algorithms.contrast_gradient(x, w, score="rational"), expected)


@fields
@variables
@pytest.mark.parametrize("correlated", [False, True])
def test_ive_gradient_and_the_step_along_it(real, variable, correlated):
    x, w, a = setting(real)

    def contrast(w, a):
        return algorithms.joint_contrast(x, w, a, log_density=laplace, correlated=correlated)

    expected = autograd(contrast, x, w, a, variable)
    options = {"score": laplace_score, "correlated": correlated}
    assert_near(algorithms.joint_contrast_gradient(x, w, variable=variable, **options), expected)

    # Where every ν is one, the algorithm's normalised step is this gradient too.
    for _ in range(60):
        s = fn.apply_filter(w, x)
        nu = (s * laplace_score(s)).mean(-1, keepdim=True).real
        w, a = w / nu.sqrt(), a * nu.sqrt()
    found = algorithms.ogive(x, a, variant=variable, iterations=1, unit_variance=False, **options)
    moved = found.separating - w if variable == "w" else found.mixing - a
    assert_near(moved, 0.1 * autograd(contrast, x, w, a, variable), 1e-6)


def test_the_third_term_is_not_small_here():
    x, w, _ = setting(False)
    with_it, without = (algorithms.joint_contrast_gradient(x, w, correlated=c) for c in (1, 0))
    assert (with_it - without).norm() > 0.1 * without.norm()


def test_the_contrast_is_the_printed_sum():
    x, w, a = (part[0].numpy() for part in setting(False))
    B, R = boxes.w_ice(w, a)[1:], np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])
    terms = [-abs(np.vdot(w, v)) - np.vdot(B @ v, R @ B @ v).real for v in x.T]
    *arguments, weighting = tensors(x, w, a, R)
    ours = algorithms.contrast(*arguments, log_density=lambda s: -s.abs(), weighting=weighting)
    assert_near(ours, np.mean(terms) + 2 * np.log(abs(a[0]) ** 2))


@fields
@pytest.mark.parametrize("name", NAMED)
def test_a_slope_is_the_scores_derivative(real, name):
    s = 0.5 * torch.randn(20, dtype=torch.float64 if real else torch.complex128)
    value, slope = NAMED[name]

    def along(h):
        return (value(s + h) - value(s - h)) / (2 * abs(h))

    assert_near(slope(s), along(1e-6) if real else (along(1e-6) + 1j * along(1e-6j)) / 2, 1e-7)
