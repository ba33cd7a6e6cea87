from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from torchive.kernels import plain_path
from torchive.kernels.recursions import least_squares, prediction
from torchive.live import LiveModel, reference, spatial, wiener
from torchive.live.echo import initial_echo_state, subtract_echo
from torchive.pilots.causal import Heard


def as_complex(planar):
    return planar[..., 0, :].numpy() + 1j * planar[..., 1, :].numpy()


def both_paths(function):
    with torch.no_grad():
        compiled = function()
        with plain_path():
            return compiled, function()


def test_least_squares_is_numpys():
    torch.manual_seed(0)
    rows, weights = torch.randn(2, 30, 5, 2, 16), torch.rand(2, 30)

    def in_two_parts():
        first = least_squares(rows[:, :9], weights[:, :9], torch.zeros(2, 5, 5, 16), 0.5, 0, 0)[0]
        return least_squares(rows[:, 9:], weights[:, 9:], first, 0.5, 0, 0)[1]

    roots = (weights * torch.where(torch.arange(30) < 9, 0.5, 1)).sqrt().numpy()
    table = as_complex(rows) * roots[..., None, None]
    for found in both_paths(in_two_parts):
        for item, k in np.ndindex(2, 16):
            expected = np.linalg.lstsq(table[item, :, :4, k], table[item, :, 4, k])[0]
            np.testing.assert_allclose(as_complex(found)[item, :, k], expected, atol=1e-5)


def test_a_prediction_and_its_gradient_are_numpys():
    torch.manual_seed(0)
    rows, direction = torch.randn(2, 7, 5, 2, 16), torch.randn(2, 7, 2, 16)
    factors = torch.randn(2, 5, 2, 16, requires_grad=True)
    expected = np.einsum("btnf,bnf->btf", as_complex(rows), as_complex(factors.detach()))
    for found in both_paths(lambda: prediction(rows, factors)):
        np.testing.assert_allclose(as_complex(found), expected, atol=1e-5)
    (gradient,) = torch.autograd.grad(prediction(rows, factors), factors, direction)
    expected = np.einsum("btnf,btf->bnf", as_complex(rows).conj(), as_complex(direction))
    np.testing.assert_allclose(as_complex(gradient), expected, atol=1e-5)


def test_the_pilots_gradient_through_several_fits_is_autograds():
    torch.manual_seed(0)
    regressors, pilots = torch.randn(3, 2, 9, 4, 2, 16), torch.randn(3, 2, 9, 2, 16)
    level, direction = torch.rand(2, 9) + 0.5, torch.randn(3, 2, 4, 2, 16)

    def gradient(regressors):
        covariance, total, leaf = torch.zeros(2, 5, 5, 16), 0, pilots.clone().requires_grad_()
        for rows, pilot, weights in zip(regressors, leaf, direction, strict=True):
            covariance, factors = wiener.fitted(rows, pilot, level, covariance)
            total = total + (factors * weights).sum()
        return torch.autograd.grad(total, leaf)[0]

    # Regressors that need a gradient send autograd through the plain factorization.
    expected = gradient(regressors.clone().requires_grad_())
    torch.testing.assert_close(gradient(regressors), expected, atol=1e-4, rtol=1e-3)


def test_the_likelihood_ratio_is_that_of_two_angular_gaussians():
    torch.manual_seed(0)
    share = torch.rand(2, 60, 1, 16).clamp(0.02, 0.98)
    points = torch.randn(2, 60, 8, 2, 16) * torch.rand(2, 60, 1, 1, 16)
    points += 2 * (share[:, :, None] > 0.5) * torch.randn(2, 1, 8, 2, 16)
    microphone = torch.randn(2, 60, 2, 16).sign()

    def run():
        scatters = spatial.initial_scatters(points, 16)
        scatters = spatial.with_points(points, microphone * share, microphone, scatters)
        return spatial.likelihood_ratio(points, scatters)

    x, expected = as_complex(points.double()), np.empty((2, 60, 16))
    for item, k in np.ndindex(2, 16):
        u, own, densities = x[item, :, :, k], share[item, :, 0, k].numpy(), []
        for mask in own, 1 - own:
            shape = u.T * (mask + 0.05) * (np.abs(u) ** 2).mean(1) ** -0.75 @ u.conj()
            forms = np.einsum("ti,ij,tj->t", u.conj(), np.linalg.inv(shape), u).real
            densities.append(forms**-8 / np.linalg.det(shape).real)
        expected[item, :, k] = (densities[0] / densities[1]) ** (1 / 8)
    for found in both_paths(run):
        np.testing.assert_allclose(found, expected, rtol=0.01)
        assert found[share[:, :, 0] > 0.5].median() > 1 > found[share[:, :, 0] < 0.5].median()


def test_the_echo_canceller_finds_a_late_path_and_then_another():
    torch.manual_seed(0)
    played = torch.randn(1, 600, 1, 2, 16)
    late = [played.roll(rows, 1)[:, 1::2] for rows in (37, 4)]
    heard = torch.cat([late[0][:, :150], -3 * late[1][:, 150:]], 1).expand(-1, -1, 2, -1, -1)
    heard = heard + 0.003 * torch.randn(heard.shape)
    state = initial_echo_state(heard, 2, 1, 16)
    compiled, plain = both_paths(lambda: subtract_echo(heard, played, state))
    torch.testing.assert_close(compiled[:2], plain[:2], atol=2e-3, rtol=1e-2)
    for end in 150, 300:
        part = slice(end - 25, end)
        assert compiled[0][:, part].norm() < 0.1 * heard[:, part].norm()
    assert not state.kalman.paths.any()


@pytest.mark.parametrize(
    ("sources", "weights"),
    [((0, 0, 0), [1, 0, 0]), ((0, 0, 1), [1, 0, 0]), ((0, 1), [1, 1]), ((None, 0, 0), [0, 1, 0])],
    ids=["array", "array with a stray channel", "call", "first one unplugged"],
)
def test_the_channels_that_the_network_hears(sources, weights):
    torch.manual_seed(0)
    voices = torch.randn(150, 2, 2, 80) * torch.rand(150, 2, 1, 1) ** 2
    frames = torch.stack(
        [torch.randn(150, 2, 80) if k is None else voices[:, k] for k in sources], 1
    )

    def run():
        state = reference.initial_reference_state(frames[:1], len(sources))
        for frame in frames:
            state = reference.observed(frame[None], state)
        return state

    compiled, plain = both_paths(run)
    torch.testing.assert_close(compiled, plain)
    heard = reference.microphone(frames[None], compiled)
    torch.testing.assert_close(heard[0], (frames * torch.tensor(weights)[:, None, None]).sum(1))


@pytest.mark.parametrize(("channels", "speakers"), [(1, 0), (3, 1), (8, 0)])
def test_a_step_is_the_same_with_and_without_its_kernels(channels, speakers):
    torch.manual_seed(0)
    model = LiveModel.from_pretrained()
    spectra = torch.randn(1, 90, channels, 2, 256) * torch.rand(1, 90, 1, 1, 1) ** 2
    spectra[:, 10:14], spectra[:, 80:85, 0] = 0, 0  # silence, and a first microphone that drops out
    played = torch.randn(1, 180, 1, 2, 256)

    def step(first, last, state):
        sent = played[:, 2 * first : 2 * last] if speakers else None
        return model(spectra[:, first:last], sent, torch.ones(1), state)

    with torch.no_grad():
        state = step(0, 78, model.initial_state(spectra, channels, speakers)).state
    for t in range(78, 90):
        compiled, plain = both_paths(partial(step, t, t + 1, state))
        for found, expected in zip(tree_leaves(compiled), tree_leaves(plain), strict=True):
            if expected is not None:
                assert (found - expected).norm() <= 1e-3 * expected.norm() + 1e-9
        state = compiled.state


def test_the_network_gives_the_same_frame_by_frame_as_at_once():
    torch.manual_seed(0)
    network = LiveModel.from_pretrained().pilot_network
    spectra = torch.randn(1, 6, 1, 2, 256), torch.randn(1, 6, 2, 256), torch.rand(1, 6, 2, 256)
    heard = Heard(*spectra, torch.randn(1, 6, 256).exp())

    def stepwise():
        state, frames = network.initial_state(1), []
        for t in range(6):
            estimates, state = network(
                Heard(*(x[:, t : t + 1] for x in heard)), torch.ones(1), state
            )
            frames.append(estimates)
        return [torch.cat(parts, 1) for parts in zip(*frames, strict=True)], state

    for _ in range(2):
        estimates, state = network(heard, torch.ones(1), network.initial_state(1))
        for found in both_paths(stepwise):
            torch.testing.assert_close(found, (list(estimates), state), atol=2e-4, rtol=1e-3)
        with torch.no_grad():
            network.identity += 0.1  # The kernel's copy of the weights must follow.
