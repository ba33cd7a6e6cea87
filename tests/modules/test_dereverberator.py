import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nara_wpe.wpe import wpe
from scipy.signal import fftconvolve

import torchive
from tests.pipeline.scenes import arriving, mix, snr, voice
from torchive import Dereverberator
from torchive.functional.frames import ShortFrames
from torchive.kernels import native, plain, plain_path
from torchive.modules.dereverberator import dereverberate

RATE = 8000


def spectrogram(*shape, dtype=torch.cdouble):
    x = torch.randn(*shape, dtype=dtype) * torch.rand(*shape[:2], 1, shape[3]).add(0.1)
    return x + 0.5 * x.roll(3, -1).flip(2)


def room(seconds, t60=0.6):
    """Return a reverberant recording, and what its first microphone has of the first 50 ms."""
    time = np.arange(RATE // 2) / RATE
    responses = np.random.default_rng(0).standard_normal((4, len(time))) * 10 ** (-3 * time / t60)
    responses[:, 0] = 6
    dry = voice(0, seconds, 140, RATE)
    wet = fftconvolve(dry[None], responses, axes=1)[:, : len(dry)]
    return mix(wet), fftconvolve(dry, responses[0, : RATE // 20])[: len(dry)]


def cleaned(waveform):
    return dereverberate(Dereverberator(), torch.from_numpy(waveform)[None], RATE)[0, 0].numpy()


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(("channels", "taps", "delay"), [(1, 5, 1), (3, 4, 2), (8, 3, 3)])
def test_without_caution_it_is_nara_wpe(channels, taps, delay, gradient):
    x = spectrogram(1, 3, channels, 600)
    expected = wpe(x[0].numpy(), taps=taps, delay=delay, iterations=2)
    module = Dereverberator(taps, delay, 2, cautious=False)
    np.testing.assert_allclose(module(x.requires_grad_(gradient))[0].detach(), expected, atol=1e-5)


@pytest.mark.skipif(native.library is None, reason="the kernels are not built")
@given(
    channels=st.sampled_from([1, 2, 3, 8, 9, 17]),
    taps=st.integers(1, 11),
    delay=st.integers(1, 4),
    frames=st.sampled_from([1, 5, 64, 65, 200, 1100]),
    dtype=st.sampled_from([torch.cfloat, torch.cdouble]),
)
def test_the_kernel_equals_its_twin(channels, taps, delay, frames, dtype):
    x, real = spectrogram(2, 2, channels, frames, dtype=dtype), dtype.to_real()
    weights, ridge = torch.rand(2, 2, frames), torch.rand(2, 2, taps, channels) + 0.5
    inputs = x, weights.to(real), ridge.to(real), delay, 0.01
    tolerance = 1e-3 if dtype == torch.cfloat else 1e-10
    torch.testing.assert_close(
        native.unpredicted(*inputs), plain.unpredicted(*inputs), atol=tolerance, rtol=0
    )


def test_gradients_equal_finite_differences():
    x = spectrogram(1, 2, 2, 60).requires_grad_()
    assert torch.autograd.gradcheck(Dereverberator(2, 3, 2), (x,), fast_mode=True)


def test_an_item_depends_neither_on_its_padding_nor_on_its_batch(device):
    x = spectrogram(2, 3, 2, 90).to(device)
    x[1, ..., 70:] = torch.nan
    module = Dereverberator(3, 2)
    y = module(x, [90, 70])
    torch.testing.assert_close(y[1:, ..., :70], module(x[1:, ..., :70]))
    assert not y[1, ..., 70:].any()


@pytest.mark.parametrize("cautious", [True, False])
@pytest.mark.parametrize("case", ["silence", "dead", "twins", "tone", "one frame", "faint", "loud"])
def test_output_and_gradients_are_finite(case, cautious):
    x = spectrogram(1, 3, 4, 80, dtype=torch.cfloat)
    x = {
        "silence": 0 * x,
        "dead": x * torch.arange(4)[:, None],
        "twins": x[:, :, [0, 0, 1, 1]],
        "tone": torch.ones_like(x),
        "one frame": x[..., :1],
        "faint": 1e-8 * x,
        "loud": 1e8 * x,
    }[case]
    module = Dereverberator(cautious=cautious)
    assert module(x).abs().max() <= 10 * x.abs().max()
    module(x.requires_grad_()).real.sum().backward()
    assert x.grad.isfinite().all()


def test_the_late_reverberation_goes_on_both_paths():
    wet, early = room(8)
    assert snr(cleaned(wet), early) > snr(wet[0], early) + 4
    with plain_path():
        plainly = cleaned(wet)
    assert snr(plainly, cleaned(wet)) > 40


@pytest.mark.parametrize("seconds", [2, 8])
def test_a_dry_recording_is_not_harmed(seconds):
    target = arriving(voice(0, seconds, 140, RATE), 30, RATE)
    assert snr(cleaned(mix(target)), target[0]) > snr(mix(target)[0], target[0]) - 1


def test_a_short_clip_is_not_harmed():
    wet, early = room(2)
    assert snr(cleaned(wet), early) > snr(wet[0], early)


def test_blocks_of_a_long_recording_join_without_a_seam():
    wet, early = room(45)
    error = torchive.extract(wet, RATE, blind=True, dereverb=True) - early
    assert error[19 * RATE : 21 * RATE].std() < 1.3 * error.std() < (wet[0] - early).std()


@given(st.sampled_from([1000, 16000, 44100]), st.sampled_from([2, 4]), st.integers(1, 3000))
def test_short_frames_give_back_every_sample(rate, hops, samples):
    frames, waveform = ShortFrames(rate, hops), torch.randn(2, samples, dtype=torch.float64)
    x = frames.analyze(waveform)
    assert x.shape[1] == frames.count(samples)
    torch.testing.assert_close(frames.synthesize(x, samples), waveform)
