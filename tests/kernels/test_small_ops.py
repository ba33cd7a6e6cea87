import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchive.extractor.scores import speech_levels
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture, projected
from torchive.kernels import native, plain_path
from torchive.pilots import network

pytestmark = pytest.mark.skipif(native.library is None, reason="the kernels are not built")
DTYPES = st.sampled_from([torch.cfloat, torch.cdouble])


@given(channels=st.sampled_from([2, 3, 4, 8]), dtype=DTYPES, gains=st.booleans())
def test_normalising_and_projecting_equal_their_equations(channels, dtype, gains):
    x = torch.randn(2, 11, channels, 30, dtype=dtype)
    x[0, 0] = 0
    start, covariance = x[..., 0], fn.covariance(x)
    w, a = native.normalized(start, covariance)
    torch.testing.assert_close((w, a), fn.normalized(start, covariance))
    inputs = w, a, torch.randint(channels, (2, 11, 1)), x.real[..., 0, 1] if gains else None
    with plain_path():
        expected = projected(*inputs)
    torch.testing.assert_close(native.projected(*inputs), expected)


@pytest.mark.parametrize(("wanted", "chosen"), [(0, [0, 1, 2]), (1, [1, 1, 2]), (-1, [3, 1, 3])])
@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_a_dead_reference_gives_way_to_the_first_live_microphone(wanted, chosen, dtype):
    gains = torch.tensor([[1, 1, 0.01, 1], [0, 1, 1, 1e-4], [1e-5, 0, 1, 1]])
    x = torch.randn(3, 9, 4, 50, dtype=dtype) * gains[:, None, :, None]
    x[:, 0] = 1e-6 * torch.randn_like(x[:, 0])  # a faint bin revives nothing
    ours = Mixture(x, None, wanted)
    with plain_path():
        plain = Mixture(x, None, wanted)
    for mixture in ours, plain:
        assert torch.equal(mixture.live, gains > 1e-3)
        assert mixture.reference[..., 0].T.tolist() == [chosen] * 9
    torch.testing.assert_close(ours.levels, plain.levels)


def test_the_kernels_own_logarithm_is_exact_to_single_precision():
    estimate = torch.logspace(-15, 15, 20001).to(torch.cfloat)[None, None]
    inputs = torch.ones(1, 1), 0 * estimate, torch.zeros(1).long(), torch.ones(1, 1), 0.0
    expected = estimate.real.double().square().log().float()
    found = native.estimate_powers(estimate, *inputs)[0]
    torch.testing.assert_close(found, expected, atol=3e-7, rtol=2e-7)


def test_the_estimates_powers_have_first_and_second_derivatives():
    torch.manual_seed(0)
    estimate, microphone = torch.randn(2, 2, 5, 3, dtype=torch.cdouble)
    band = torch.tensor([0, 0, 2, 2, 2])  # One band is empty.
    members = (band == torch.arange(3)[:, None]).double()
    fixed = torch.rand(2, 5).double() + 0.5, microphone, band, members, 0.1

    def powers(estimate):
        return network._EstimatePowers.apply(estimate, *fixed)

    torch.testing.assert_close(powers(estimate), network.estimate_powers(estimate, *fixed))
    assert torch.autograd.gradcheck(powers, estimate.requires_grad_())
    assert torch.autograd.gradgradcheck(powers, estimate)


@given(bins=st.integers(1, 40), frames=st.integers(1, 70), dtype=DTYPES)
def test_speech_levels_equal_their_equation(bins, frames, dtype):
    real, own = dtype.to_real(), -(-frames // 2)
    bands, levels = torch.rand(2, -(-bins // 8), frames, dtype=real), torch.rand(2, bins).to(real)
    mean = (torch.arange(frames) < own).to(real).repeat(2, 1) / own
    bands[0, 0] = 0

    heard = bands.double().numpy()[..., :own]
    now = heard / (heard.mean(-1, keepdims=True) + 1e-12) + 0.2
    change = ((np.diff(now) / (now[..., 1:] + now[..., :-1])) ** 2).sum(-1) / own + 1e-6
    weights = torch.from_numpy((change / change.max(1, keepdims=True)) ** 1.5).to(real)
    expected = (
        levels * weights.repeat_interleave(8, 1)[:, :bins],
        (bands * weights[..., None] ** 2).sum(1),
    )
    torch.testing.assert_close(native.speech_levels(bands, mean, levels, 8), expected)
    with plain_path():
        torch.testing.assert_close(speech_levels(bands, mean, levels, 8), expected)
