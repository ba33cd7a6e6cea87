"""Batches, stopping, precision and bad input."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.algorithms.problems import assert_near, fields, problem, tensors
from torchive import algorithms
from torchive.algorithms import moments
from torchive.algorithms.problems import Problems
from torchive.kernels import native, plain_path
from torchive.kernels.moments import RADIUS

METHODS = {
    "ogice": algorithms.ogice,
    "ogive": algorithms.ogive,
    "correlated": partial(algorithms.ogive, correlated=True),
    "fastica": algorithms.fastica,
    "bell_sejnowski": algorithms.bell_sejnowski,
    "natural": algorithms.natural_gradient,
    "scaled": partial(algorithms.natural_gradient, scaled=True),
}
methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@fields
@pytest.mark.parametrize("method", [algorithms.ogice, algorithms.ogive, algorithms.fastica])
def test_it_finds_the_source(real, method):
    X, a, matrix, _ = problem(real, samples=600)
    options = {} if method is algorithms.fastica else {"tolerance": 0.01}
    found = method(X, a + 0.05, iterations=300, **options)
    gains = abs(np.einsum("kc,kcs->ks", found.separating.numpy().conj(), matrix)) ** 2
    assert found.converged.all()
    assert (gains[:, 0] > 30 * gains[:, 1:].sum(-1)).all()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_problems_leave_the_batch_with_the_result_they_have_alone(dtype):
    sets = [problem(mixtures=2, seed=seed) for seed in range(3)]
    x, a, _, pilot = tensors(*map(np.stack, zip(*sets, strict=True)))
    x, starts = x.to(dtype), torch.stack([a, a + 0.1])
    options = {"tolerance": 0.25, "iterations": 14}
    together = algorithms.ogive(x, starts, pilot=pilot, **options)
    assert len(together.iterations.unique()) > 2 and not together.converged.all()
    for i, j in np.ndindex(2, 3):
        alone = algorithms.ogive(x[j], starts[i, j], pilot=pilot[j], **options)
        for whole, part in zip(together, alone, strict=True):
            torch.testing.assert_close(whole[i, j], part)


def test_a_converged_problem_costs_nothing_more():
    X, a, *_ = problem()
    rows = []

    def score(s):
        rows.append(len(s))
        return s.conj() / (1 + s.abs() ** 2)

    found = algorithms.ogice(X, a, score=score, tolerance=0.05, iterations=100)
    assert sum(rows) == found.iterations.sum() < 3 * len(rows)


def test_the_limit_is_not_convergence():
    X, a, *_ = problem()
    for tolerance in (None, 1e-12):
        found = algorithms.ogice(X, a, iterations=3, tolerance=tolerance)
        assert found.iterations.tolist() == [3, 3, 3] and not found.converged.any()


@fields
@methods
def test_single_precision_follows_double(real, method, device):
    x, a = tensors(*problem(real)[:2])
    single = x.to(device, torch.float32 if real else torch.complex64)
    found = method(single, a, iterations=4, tolerance=None)
    assert found.source.dtype == found.mixing.dtype == single.dtype
    assert_near(found.source, method(x, a, iterations=4, tolerance=None).source, 1e-4)


@pytest.mark.parametrize("level", [1e-8, 1e8])
def test_the_level_has_no_effect(level):
    x, a, _, pilot = tensors(*problem())
    found = algorithms.ogive((x * level).cfloat(), a, pilot=pilot / level, iterations=5)
    assert_near(
        found.source / level, algorithms.ogive(x, a, pilot=pilot, iterations=5).source, 1e-4
    )


@methods
def test_gradients_reach_the_data(method):
    x, a = tensors(*problem(mixtures=2, channels=2, samples=12)[:2])

    def source(x):
        return method(x, a, iterations=2, tolerance=None).source

    assert torch.autograd.gradcheck(source, x.requires_grad_(), fast_mode=True)
    assert source(x.cfloat()).requires_grad


@pytest.mark.skipif(native.library is None, reason="the compiled pass is not built")
@given(st.integers(2, 8), st.integers(20, 600), st.sampled_from([0.01, 1, 30]), st.integers(0, 2))
def test_the_compiled_pass_is_its_twin(channels, samples, gain, kind):
    torch.manual_seed(samples)
    x = torch.randn(2, 3, channels, samples, dtype=torch.complex64)
    pilot = torch.randn(4, samples) if kind == 2 else None

    def moment():
        batch = Problems(x, torch.ones(2, 1, 1, channels), None, joint=kind > 0)
        filters = torch.randn(
            *batch.state["w"].shape[:2],
            1 if kind else 3,
            channels,
            dtype=torch.complex128,
            generator=torch.Generator().manual_seed(0),
        )
        compute = moments.Moments(batch, "tanh", pilot)
        return compute.compiled, compute(batch.state, gain * filters)

    with plain_path():
        plain_is_compiled, expected = moment()
    is_compiled, ours = moment()
    assert is_compiled and not plain_is_compiled
    assert_near(ours, expected, 2e-5)


@pytest.mark.skipif(native.library is None, reason="the compiled pass is not built")
@pytest.mark.parametrize("channels", [2, 5, 8, 9])
def test_the_tangent_is_as_good_as_a_fresh_sum(channels):
    x = torch.randn(2, channels, 300, dtype=torch.complex64)
    w = torch.randn(2, 1, 3, channels, dtype=torch.complex128) / channels**0.5
    step = 0.15 * RADIUS * torch.nn.functional.normalize(torch.randn_like(w), dim=-1)
    batches = [Problems(data, torch.ones(channels), None, joint=False) for data in (x, x.cdouble())]
    ours, exact = (partial(moments.Moments(batch, "tanh"), batch.state) for batch in batches)
    errors = [float((ours(w + i * step) - exact(w + i * step)).abs().max()) for i in range(30)]
    assert max(errors) < RADIUS**2
    assert (max(errors) > 1e-6) == (channels <= 8)  # the tangent was used


def test_divergence_is_reported_and_spares_the_others():
    X, a, *_ = problem()
    X[0] *= 1e6
    options = {"score": lambda s: s.conj() ** 3, "step_size": 1e-3, "iterations": 30}
    with pytest.warns(UserWarning, match="1 of 3 extractions diverged"):
        found = algorithms.natural_gradient(X, a, **options)
    assert not found.converged[0] and found.iterations[0] < 30
    assert_near(found.source[1:], algorithms.natural_gradient(X[1:], a[1:], **options).source)


X, A = tensors(*problem()[:2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X.mT}, "axes are swapped"),
        ({"x": X[:, :1]}, "two channels"),
        ({"x": X[0]}, "mixture, channel, time"),
        ({"x": X.real.long()}, "single or double"),
        ({"x": X.real}, "x is real"),
        ({"x": X / 0}, "NaN"),
        ({"x": X[:, [0, 1, 1]]}, "singular"),
        ({"x": X * 0}, "singular"),
        ({"initial_mixing": None}, "one starting point"),
        ({"initial_separating": A}, "one starting point"),
        ({"initial_mixing": A[:2]}, r"must be \(3, 3\)"),
        ({"initial_mixing": A[:, :1]}, r"must be \(3, 3\)"),
        ({"initial_mixing": A * 0}, "zeros"),
        ({"pilot": torch.ones(7)}, r"must be \(150,\)"),
        ({"pilot": torch.ones(3, 150)}, r"must be \(150,\)"),
        ({"variant": "x"}, "'w', 'a' or 's'"),
        ({"iterations": -1}, "whole number"),
        ({"tolerance": -1}, "tolerance"),
        ({"step_size": 0}, "positive"),
        ({"score": "cube"}, "one of"),
        ({"score": lambda s: s[0]}, "shape"),
        ({"criterion": "other"}, "one of"),
        ({"switch_period": 0}, "whole number"),
        ({"precondition": "whiten"}, "variant='w'"),
        ({"precondition": "white", "variant": "w"}, "'whiten'"),
        ({"precondition": torch.zeros(3, 3), "variant": "w"}, "non-singular"),
        ({"x": X[..., :8], "correlated": True}, "at least 9 samples"),
        ({"x": X[[0, 0, 1]], "correlated": True}, "copy"),
        ({"initial_mixing": torch.eye(3), "correlated": True}, "first channel"),
        (
            {"initial_mixing": torch.eye(3), "variant": "w", "precondition": "demix"},
            "first channel",
        ),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        algorithms.ogive(**{"x": X, "initial_mixing": A, "iterations": 1, **changes})


def test_a_start_that_is_zero_in_the_first_channel():
    start = torch.tensor([0.0, 1, 0])
    assert algorithms.ogice(X, start, iterations=3).source.isfinite().all()
    with pytest.raises(ValueError, match="first channel"):
        algorithms.natural_gradient(X, start)
