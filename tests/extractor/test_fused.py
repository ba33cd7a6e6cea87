from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.measuring import launches_and_bytes
from tests.extractor.mixtures import DEGENERATE, known, small_network, snr
from torchive import OGIVEExtractor
from torchive.extractor import fused
from torchive.functional import equations as fn
from torchive.kernels import native, ops, plain_path

pytestmark = pytest.mark.skipif(native.library is None, reason="the kernels are not built")


@given(
    bins=st.sampled_from([1, 5, 32, 71]),
    channels=st.sampled_from([2, 3, 4, 7, 16]),
    frames=st.sampled_from([31, 64, 300]),
    pilot=st.sampled_from([None, "frames", "points"]),
    step_size=st.sampled_from([0.01, 1.0, 1e3, float("inf")]),
)
def test_the_iterations_and_their_twin_equal_the_equations(
    bins, channels, frames, pilot, step_size
):
    x = torch.randn(2, bins, channels, frames, dtype=torch.cdouble)
    x[1, :, 0] = 0  # so that the items have different references
    extractor = OGIVEExtractor(
        3,
        step_size=step_size,
        score="laplace" if pilot == "points" else "sparse",
        threshold=0.5,
        switch_period=2,
    )
    pilot = pilot and torch.rand(2, *[bins] * (pilot == "points"), frames).double()
    lengths = [frames, frames - 3]
    with plain_path():
        expected = extractor.solve(x.clone().requires_grad_(), pilot, lengths)
        torch.testing.assert_close(extractor.solve(x, pilot, lengths), expected)
    torch.testing.assert_close(extractor.solve(x, pilot, lengths), expected)


@given(
    bins=st.sampled_from([1, 19, 2060]),
    channels=st.sampled_from([2, 3, 8, 11]),
    frames=st.sampled_from([3, 16, 32, 45]),
    guide=st.sampled_from([None, "frames", "points"]),
)
def test_the_kernels_of_the_network_and_the_adaptation_equal_their_twins(
    bins, channels, frames, guide
):
    x = torch.randn(2, bins, 2 if bins > 100 else channels, frames, dtype=torch.cdouble)
    extractor = OGIVEExtractor(1, pilot_network=small_network(), wiener=True, adaptations=2)
    extractor.double().requires_grad_(False)
    guide = guide and torch.rand(2, *[bins] * (guide == "points"), frames).double()
    with plain_path():
        expected = extractor(x, guide, [frames, frames - 2])
    assert snr(extractor(x, guide, [frames, frames - 2]), expected) > 80


@pytest.mark.parametrize("channels", [2, 11])
def test_the_adaptations_kernel_gives_a_network_the_plain_gradients(channels):
    x = torch.randn(2, 9, channels, 45, dtype=torch.cdouble)
    extractor = OGIVEExtractor(1, pilot_network=small_network(), wiener=True, adaptations=2)
    weights = extractor.double().pilot_network.mask_head.weight

    def derivatives():
        loss = (extractor(x, None, [45, 38]) - x[:, :, 1]).abs().square().sum()
        (first,) = torch.autograd.grad(loss, weights, create_graph=True)
        return first, torch.autograd.grad(first.square().sum(), weights)

    with plain_path():
        expected = derivatives()
    torch.testing.assert_close(derivatives(), expected, rtol=1e-6, atol=1e-8)


def test_a_plain_iteration_launches_at_most_24_operators():
    x = torch.randn(1, 9, 4, 40, dtype=torch.cfloat)
    with plain_path():
        one, two = (launches_and_bytes(partial(OGIVEExtractor(n), x))[0] for n in (1, 2))
    assert 10 < two - one <= 24


@pytest.mark.parametrize("channels", [2, 3, 4, 8])
def test_the_kernels_that_are_unrolled_for_usual_arrays_equal_the_equations(channels):
    x = torch.randn(2, 37, channels, 70, dtype=torch.cfloat)
    with plain_path():
        expected = OGIVEExtractor(2)(x)
    assert snr(OGIVEExtractor(2)(x), expected) > 60


@pytest.mark.parametrize("channels", [2, 3, 4, 8])
@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_the_switch_kernel_equals_its_equation(channels, dtype):
    x = torch.randn(2, 9, channels, 20, dtype=dtype)
    mixing, reference = x[..., 0].clone(), torch.randint(channels, (2, 9, 1))
    mixing[0, 0] = 0
    mixing[0, 1] *= 1e-25
    values = mixing, fn.covariance(x), reference
    found = native.switch_criterion(*values)
    torch.testing.assert_close(found, fn.switch_criterion(*values), atol=0, rtol=1e-4)
    assert found[0, 0] == torch.inf


@pytest.mark.parametrize("channels", [1, 2, 3, 8])
@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_the_power_steps_equal_their_equation_and_find_the_eigenvector(channels, dtype):
    x = torch.randn(2, 19, channels, 40, dtype=dtype)
    x = x + 4 * x[..., :1] * x[:, :, :1]
    x[0, 0] = 0
    matrix, start = fn.covariance(x), torch.randn(2, 19, channels, dtype=dtype)
    torch.testing.assert_close(native.principal(matrix, start, 3), fn.principal(matrix, start, 3))
    found = native.principal(matrix, start, 60)[1]
    wanted = torch.linalg.eigh(matrix[1]).eigenvectors[..., -1]
    assert (fn.inner(found, wanted).abs() / found.norm(dim=-1)).min() > 0.999


def step_arguments(bins, channels, step_size):
    x = torch.randn(2, bins, channels, 40, dtype=torch.cdouble)
    covariance, h = fn.covariance(x), torch.rand(2, bins, 40).double()
    weighted, in_w = ops.covariance(x, torch.rand(2, 40).double(), h, 0.0), h[..., 0] > 0.5
    w, a = fn.normalized(x[..., 0], covariance)
    values = weighted, covariance, in_w, w, a, torch.tensor(step_size).double()
    return tuple(value.requires_grad_(value is not in_w) for value in values)


@given(
    bins=st.sampled_from([1, 5, 32, 71]),
    channels=st.sampled_from([2, 3, 4, 7, 16]),
    step_size=st.sampled_from([0.01, 1.0, 1e3]),
)
def test_the_step_and_its_adjoint_equal_autograd_of_the_equations(bins, channels, step_size):
    values = step_arguments(bins, channels, step_size)
    ours, expected = ops.step(*values), fused.step(*values)
    torch.testing.assert_close(ours, expected)
    leaves = [value for value in values if value.requires_grad]
    grads = [torch.randn_like(vector) for vector in ours]
    pairs = zip(*(torch.autograd.grad(r, leaves, grads) for r in (ours, expected)), strict=True)
    for pair in pairs:
        torch.testing.assert_close(*(g + g.mH if g.ndim == 4 else g for g in pair))


def test_second_derivatives():
    x = known(bins=2, frames=8)[0]
    pilot = torch.rand(1, 2, 8, dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda p: OGIVEExtractor(2, step_size=3)(x, p), pilot)


def test_opcheck():
    torch.library.opcheck(ops.step.default, step_arguments(3, 3, 1.0))


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_result_does_not_depend_on_whether_gradients_are_recorded(case, dtype, monkeypatch):
    calls, run = [], native._run
    monkeypatch.setattr(native, "_run", lambda *a: calls.append(a[0].__name__) or run(*a))
    x = DEGENERATE[case](known(bins=9, frames=40, dtype=dtype)[0])
    output = OGIVEExtractor()(x)
    recorded = OGIVEExtractor()(x.requires_grad_()).detach()
    assert sum(name.startswith("iterate") for name in calls) == 10
    assert output.isfinite().all()
    if dtype == torch.cdouble or "frame" not in case:
        assert torch.equal(output, recorded) or snr(output, recorded) > 40


TRACERS = [lambda module, x: make_fx(module)(x)]
if hasattr(torch.jit, "trace"):  # torch 2.16 has none
    TRACERS.append(torch.jit.trace)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("trace", TRACERS)
def test_a_trace_records_the_work_that_kernels_would_hide(trace):
    first, second = torch.randn(2, 1, 9, 3, 40, dtype=torch.cdouble)
    extractor = OGIVEExtractor(3)
    with torch.no_grad():
        torch.testing.assert_close(trace(extractor, first)(second), extractor(second))
