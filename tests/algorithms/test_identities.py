"""The paper's identities, and those of the implicit step."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.algorithms import boxes
from tests.algorithms.problems import assert_near, covariance, fields, normal, problem, tensors
from torchive import OGIVEExtractor, algorithms
from torchive.functional import equations as fn


@given(st.booleans(), st.integers(2, 6), st.integers(0, 1000))
def test_the_parameterisation(real, d, seed):
    rng = np.random.default_rng(seed)
    x, w = tensors(normal(rng, real, 2, d, 40), normal(rng, real, 2, d))
    a = fn.mixing_vector(w, fn.covariance(x))
    W, A = algorithms.demixing_matrix(w, a), algorithms.mixing_matrix(w, a)
    s, z = fn.apply_filter(w, x)[:, None], algorithms.background(a, x)
    assert_near(W @ A, torch.eye(d).expand(2, d, d), 1e-7)
    assert_near(W @ x, torch.cat([s, z], 1))
    assert_near(torch.linalg.det(W), (-1) ** (d - 1) * a[:, 0] ** (d - 2), 1e-7)
    assert (algorithms.blocking_matrix(a) @ a[..., None]).abs().max() < 1e-12
    assert (s @ z.mH).abs().max() < 1e-10


@fields
@pytest.mark.parametrize("method", [algorithms.ogice, algorithms.ogive, algorithms.fastica])
def test_a_solution_leaves_source_and_background_uncorrelated(real, method):
    x, a = tensors(*problem(real)[:2])
    found = method(x, a, iterations=5)
    outputs = found.demixing @ x
    assert_near(outputs[:, 0], found.source)
    assert covariance(outputs)[:, 0, 1:].abs().max() < 1e-12


@fields
@pytest.mark.parametrize("score", ["rational", "tanh"])
def test_whitened_ogice_w_with_the_adaptive_step_is_fastica(real, score):
    X, a, *_ = problem(real)
    for n in range(1, 5):
        common = {"iterations": n, "tolerance": None, "score": score}
        ours = algorithms.ogice(
            X, a, variant="w", precondition="whiten", step_size="adaptive", **common
        )
        assert_near(ours.separating, algorithms.fastica(X, a, **common).separating)


@fields
def test_preconditioning_is_working_on_transformed_data(real):
    X, a, *_ = problem(real)
    D = np.eye(3) + 0.3 * normal(np.random.default_rng(1), real, 3, 3, 3)
    common = {"variant": "w", "iterations": 8}
    expected = algorithms.ogive(D @ X, (D @ a[..., None])[..., 0], **common).source
    assert_near(algorithms.ogive(X, a, precondition=D, **common).source, expected)


def _weighted_score(x, w):
    """Return a, V and Δ for the score conj(s)/√(1 + |s|²)."""
    s = fn.apply_filter(w, x)
    alpha = (1 + s.abs() ** 2).rsqrt()
    a = (x * s.conj()[:, None]).mean(-1) / (s.abs() ** 2).mean(-1, keepdim=True)
    moment = (x * (alpha * s.conj())[:, None]).mean(-1)
    nu = (alpha * s.abs() ** 2).mean(-1, keepdim=True)
    return a, fn.covariance(x, alpha), a - moment / nu


@fields
@pytest.mark.parametrize("in_w", [True, False])
def test_the_implicit_step_tends_to_the_papers(real, in_w):
    x, start = tensors(*problem(real)[:2])
    w = algorithms.fastica(x, start, iterations=0).separating  # at unit variance
    a, V, delta = _weighted_score(x, w)
    C, branch = covariance(x), torch.full((3,), in_w)
    length = (a.abs() ** 2).sum(-1, keepdim=True)
    errors = []
    for mu in (1e-3, 1e-4, 1e-5):
        ours = fn.implicit_step(w, a, V, fn.step_metric(C, branch), branch, mu)
        if in_w:
            paper = w + mu / length * delta
        else:
            moved = a + mu * length * torch.linalg.solve(C, delta)
            paper = torch.linalg.solve(C, moved)
        ours, paper = (v / (a.conj() * v).sum(-1, keepdim=True) for v in (ours, paper))
        errors.append(float((ours - paper).norm() / (paper - w).norm()))
    assert errors[0] < 0.1
    assert errors[1:] == pytest.approx([errors[0] / 10, errors[0] / 100], rel=0.15)


def test_the_extractors_implicit_step_tends_to_the_numpy_box():
    X, a, *_ = problem()
    a /= np.linalg.norm(a, axis=-1, keepdims=True)  # so that the two step lengths are the same
    x, start = tensors(X[None], a[None])
    phi = boxes.joint(boxes.split_tanh, boxes.unit)
    w0 = np.array([*map(boxes.mpdr, a, covariance(X))])
    errors = []
    for mu in (1e-3, 1e-4):
        w = next(boxes.ogive_s(X, a, mu, phi, boxes.normalized_criterion))[0]
        extractor = OGIVEExtractor(1, step_size=mu, score="tanh")
        ours = extractor.solve(x, initial_mixing=start).separating[0].numpy()
        ours, w = (v / (a.conj() * v).sum(-1, keepdims=True) for v in (ours, w))
        errors.append(np.linalg.norm(ours - w, axis=-1) / np.linalg.norm(w - w0, axis=-1))
    assert errors[0].max() < 0.1
    assert errors[1] == pytest.approx(errors[0] / 10, rel=0.15)


def test_the_implicit_step_has_the_papers_fixed_points():
    x, a = tensors(*problem()[:2])

    def implicit(iterations, mu, start):
        extractor = OGIVEExtractor(iterations, step_size=mu, score="tanh")
        return extractor.solve(x[None], initial_mixing=start[None]).mixing[0]

    fixed = algorithms.ogive(x, a, iterations=400, tolerance=1e-7)
    assert fixed.converged
    at_reference = fixed.mixing / fixed.mixing[:, :1]
    assert (a / a[:, :1] - at_reference).abs().max() > 1e-2
    for mu in (0.1, 10, float("inf")):
        assert_near(implicit(3, mu, fixed.mixing), at_reference, 1e-5)

    # The other way round. This tanh depends on the phase of s, which the extractor's result
    # leaves out, so the score here is one that does not.
    def weights(source, pilot):
        power = source.abs() ** 2
        return (1 + power / power.mean(-1, keepdim=True)).reciprocal()

    module = torch.nn.Module()
    module.forward = weights
    found = OGIVEExtractor(80, step_size=1e3, score=module).solve(x[None], initial_mixing=a[None])
    for variant in "wa":
        again = algorithms.ogice(
            x, found.mixing[0], variant=variant, score="rational", tolerance=1e-6, iterations=1
        )
        assert again.converged.all()
