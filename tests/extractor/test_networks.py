"""What a pilot network is told, and the filter that changes in time."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.extractor.mixtures import DEGENERATE, known, small_network, snr
from torchive import OGIVEExtractor
from torchive.pilots import Unrolling


class Oracle(nn.Module):
    """Knows the target, and keeps a list of its calls."""

    def __init__(self, target):
        super().__init__()
        self.target, self.calls = target, []

    def forward(self, mixture, estimate, unrolling):
        unrolling.memory["count"] = unrolling.memory.get("count", 0) + 1
        self.calls.append((unrolling.memory["count"], unrolling.final, estimate))
        power = self.target.abs().square()
        mask = power / (power + (unrolling.microphone() - self.target).abs().square() + 1e-20)
        return (mask, mask) if unrolling.final else mask


def test_memory_lasts_for_one_batch_and_the_last_calls_are_final():
    x, images, _ = known(frames=40)
    network = Oracle(images[0, :, :, 0])
    extractor = OGIVEExtractor(4, pilot_network=network, pilot_period=2, wiener=True, adaptations=2)
    extractor(x), extractor(x)
    assert [call[:2] for call in network.calls] == [
        (1, False),
        (2, False),
        (3, True),
        (4, True),
    ] * 2


def test_the_whitened_mixture_and_the_microphone_are_what_they_say():
    x = known(frames=40)[0] * 1e3
    unrolling = Unrolling.of(x)
    form = (x.conj() * torch.linalg.solve(x @ x.mH, x)).sum(2).real
    torch.testing.assert_close(
        unrolling.whitened(), form / form.mean(-1, keepdim=True), atol=1e-4, rtol=0
    )
    torch.testing.assert_close(unrolling.microphone(), x[:, :, 0])


def test_our_network_needs_only_the_documented_call():
    class Wrapper(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, mixture, estimate):
            return self.inner(mixture, estimate)

    x, network = known(frames=40, dtype=torch.cfloat)[0], small_network()
    direct, wrapped = (OGIVEExtractor(2, pilot_network=n)(x) for n in (network, Wrapper(network)))
    torch.testing.assert_close(wrapped, direct)


def test_adaptation_equals_its_equations():
    x, images, _ = known(bins=3, frames=45)
    network = Oracle(images[0, :, :, 0])
    found = OGIVEExtractor(1, pilot_network=network, wiener=True, adaptations=1).solve(x)
    power = images[0, 0, :, 0].abs().square()
    mask = power / (power + (x - images[0])[0, :, 0].abs().square())
    for bin_, (data, guess) in enumerate(
        zip(x[0].numpy(), (mask * x[0, :, 0]).numpy(), strict=True)
    ):
        whole = data @ data.conj().T / 45
        fixed = np.linalg.solve(whole, data @ guess.conj() / 45)
        expected = fixed.conj() @ data
        missed = guess - expected
        for centre in range(0, 49, 16):
            window = np.maximum(1 - np.abs(np.arange(45) + 0.5 - centre) / 16, 0)
            local = data * window / 16
            change = np.linalg.solve(local @ data.conj().T + whole / 4, local @ missed.conj())
            expected = expected + window * (change.conj() @ data)
        np.testing.assert_allclose(found.output[0, bin_], expected, atol=1e-6)
        np.testing.assert_allclose(found.separating[0, bin_], fixed, atol=1e-6)


@pytest.mark.parametrize("channels", [3, 12])
def test_adaptation_follows_a_talker_who_moves(channels):
    gains = (1, *[0.8 / channels**0.5] * (channels - 1))
    images = torch.cat([known(gains, frames=96)[1] for _ in range(4)], -1)
    network = Oracle(images[0, :, :, 0])
    fixed, moving = (
        OGIVEExtractor(2, pilot_network=network, wiener=True, adaptations=n)(images.sum(0))
        for n in (0, 1)
    )
    assert snr(moving, network.target) > snr(fixed, network.target) + 1.5


def adaptive():
    return OGIVEExtractor(1, pilot_network=small_network(), wiener=True, adaptations=2)


@pytest.mark.parametrize("case", DEGENERATE)
def test_adaptation_has_finite_output_and_gradients(case):
    x = DEGENERATE[case](torch.randn(1, 9, 4, 24, dtype=torch.cfloat)).requires_grad_()
    output = adaptive()(x)
    output.real.sum().backward()
    assert output.isfinite().all() and x.grad.isfinite().all()


def test_adaptation_ignores_padding_and_has_the_right_gradient():
    x, extractor = known(bins=5, frames=60)[0], adaptive().double()
    padded = extractor(x, lengths=[37])
    torch.testing.assert_close(padded[..., :37], extractor(x[..., :37]))
    assert not padded[..., 37:].any()
    assert torch.autograd.gradcheck(extractor, (x[..., :20].requires_grad_(),), fast_mode=True)


def test_adaptation_needs_a_network_and_the_wiener_filter():
    with pytest.raises(ValueError, match="need a pilot_network and wiener"):
        OGIVEExtractor(adaptations=1, wiener=True)
