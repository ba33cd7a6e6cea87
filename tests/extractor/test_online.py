import doctest

import numpy as np
import pytest
import torch

from tests.extractor.test_devices import NoWaiting
from tests.live.parts import Smoother
from torchive import OnlineOGIVEExtractor
from torchive.extractor import online


def mixture(bins=3, channels=3, frames=12, seed=0):
    """Return a mixture, and each source at the first microphone. The first swells the most."""
    torch.manual_seed(seed)
    sources = torch.randn(1, bins, channels, frames, dtype=torch.cdouble)
    sources[:, :, 0] *= 3 * torch.rand(frames) ** 3
    mixing = torch.randn(1, bins, channels, channels, dtype=torch.cdouble)
    return mixing @ sources, mixing[:, :, 0, :, None] * sources


def literal(x, pilot, forgetting, mu, threshold):
    """The equations as written, on ``(freq, channel, time)``, without any guard on the scale."""
    bins, channels, frames = x.shape
    eye = np.eye(channels)
    C, V = np.zeros((2, bins, channels, channels), complex)
    w, y = np.tile(eye[0] + 0j, (bins, 1)), np.zeros((bins, frames), complex)
    a, count, total = w.copy(), 0, 0

    def loaded(matrix):
        return matrix + 1e-5 * np.trace(matrix).real / channels * eye

    def normalized(w, C):
        w = w / np.sqrt((w.conj() @ C @ w).real)
        return w, C @ w

    for t in range(frames):
        count = forgetting * count + 1
        outer = np.einsum("fi,fj->fij", x[..., t], x[..., t].conj())
        C = forgetting * C + outer
        for f in range(bins):
            w[f], a[f] = normalized(w[f], loaded(C[f]))
        powers = abs((w.conj() * x[..., t]).sum(1)) ** 2
        r = np.full(bins, count * np.average(powers, weights=abs(a[:, 0]) ** 2))
        if pilot is not None:
            total = forgetting * total + pilot[..., t] ** 2
            r = (r if pilot.ndim == 1 else 1) * count * pilot[..., t] ** 2 / total
        V = forgetting * V + outer / (r[:, None, None] + 0.01)
        for f in range(bins):
            c, v, unit = loaded(C[f]), loaded(V[f]), a[f] / a[f, 0]
            b = c @ unit
            rest = c - b[0] * np.outer(b, b.conj()) / (b.conj() @ b)
            switch = np.linalg.norm(unit - b / b[0]) * np.linalg.norm(rest) / np.linalg.norm(c)
            nu, length = (w[f].conj() @ v @ w[f]).real, (a[f].conj() @ a[f]).real
            metric = length * eye if switch < threshold else c @ c / length
            moved = w[f] + np.linalg.solve(metric / mu + v / nu, a[f] - v @ w[f] / nu)
            w[f], a[f] = normalized(moved, c)
            y[f, t] = a[f, 0] * w[f].conj() @ x[f, :, t]
    return y


@pytest.mark.parametrize("shape", [None, (1, 12), (1, 3, 12)])
@pytest.mark.parametrize("mu", [0.1, 1e3])
def test_it_is_the_literal_loop_however_the_frames_are_cut(shape, mu):
    x = mixture()[0]
    pilot = shape and torch.rand(shape, dtype=torch.float64)
    extractor, state, parts = OnlineOGIVEExtractor(forgetting=0.9, step_size=mu), None, []
    for cut in np.s_[:1], np.s_[1:1], np.s_[1:7], np.s_[7:]:
        y, state = extractor(x[..., cut], state, shape and pilot[..., cut])
        parts.append(y)
    expected = literal(x[0].numpy(), shape and pilot[0].numpy(), 0.9, mu, 0.1)
    np.testing.assert_allclose(torch.cat(parts, 2)[0], expected, rtol=1e-5, atol=1e-6)


def test_it_finds_the_talker_blind_and_another_with_a_pilot():
    x, images = mixture(bins=16, frames=250)
    for source, pilot in (0, None), (1, images[:, :, 1].abs()):
        y, _ = OnlineOGIVEExtractor()(x.to(torch.cfloat), pilot=pilot)
        wanted = images[:, :, source, 150:]
        assert (y[..., 150:] - wanted).norm() < 0.3 * wanted.norm()


def test_gradients_are_the_finite_differences():
    x, pilot = mixture(2, 2, 4)[0].requires_grad_(), torch.rand(1, 2, 4, dtype=torch.float64)
    extractor = OnlineOGIVEExtractor(pilot_network=Smoother().double())
    inputs = x, pilot.requires_grad_()
    assert torch.autograd.gradcheck(lambda x, p: extractor(x, pilot=p)[0], inputs, fast_mode=True)
    extractor(x)[0].abs().sum().backward()
    assert extractor.pilot_network.layer.weight.grad.abs() > 0


@pytest.mark.parametrize("piloted", [False, True])
def test_nothing_gives_a_nan(piloted):
    x = mixture(frames=10)[0].to(torch.cfloat).repeat(9, 1, 1, 1)
    x[0] = 0
    x[1, :, 0], x[2, :, 1], x[3, ..., :4] = 0, x[2, :, 0], 0
    x[4] *= 1e-25
    x[5] *= 1e25
    x[6, ..., 5:] *= 1e18
    x[7, ..., 3], x[7, 0, 0, 5] = torch.nan, torch.inf
    pilot = x[:, :, 0].flip(0).clone() if piloted else None
    y, state = OnlineOGIVEExtractor()(x.requires_grad_(), pilot=pilot)
    assert all(part.isfinite().all() for part in (y, *state[:-1]))
    y.real.sum().backward()
    assert x.grad[[0, 1, 2, 3, 7, 8]].isfinite().all()
    if not piloted:
        torch.testing.assert_close(y[4] * 1e25, y[8], atol=0.05, rtol=0.05)


def test_it_runs_on_another_device_without_waiting():
    x = torch.empty(2, 5, 3, 2, dtype=torch.cfloat, device="meta", requires_grad=True)
    with NoWaiting():
        y, _ = OnlineOGIVEExtractor(pilot_network=Smoother()).to("meta")(x, pilot=x[:, 0, 0])
        y.real.sum().backward()
    assert x.grad.shape == x.shape


def test_mistakes_are_named():
    x, extractor = mixture()[0], OnlineOGIVEExtractor()
    with pytest.raises(ValueError, match="the state is of"):
        extractor(x[:, :2], extractor(x)[1])
    with pytest.raises(TypeError, match="pilot="):
        extractor(x, x[:, 0, 0])
    with pytest.raises(ValueError, match="forgetting"):
        OnlineOGIVEExtractor(forgetting=3)
    assert doctest.testmod(online) == (0, 4)
