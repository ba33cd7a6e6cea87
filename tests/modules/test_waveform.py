import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pipeline.scenes import RATE, arriving, mix, voice
from torchive import STFT, OGIVEExtractor, WaveformExtractor
from torchive.io import read_audio, write_audio
from torchive.pilots.network import PilotNetwork


class Filter(torch.nn.Module):
    """Stands in for the extractor: the first channel, with each bin turned by a fixed phase."""

    stft = None

    def __init__(self, turn):
        super().__init__()
        self.turn = turn

    def forward(self, x, pilot, lengths, initial_mixing):
        return x[:, :, 0] * torch.exp(1j * self.turn * torch.arange(x.shape[1]) ** 2)[:, None]


rates = st.sampled_from([1000, 8000, 11025, 44100])
hops = st.sampled_from([None, 0.01, 0.016])


@given(rates, hops, st.integers(1, 3000))
def test_the_transform_returns_every_sample_in_place(rate, hop, samples):
    module = WaveformExtractor(Filter(0), rate, window=0.032, hop=hop)
    waveform = torch.randn(1, 2, samples)
    torch.testing.assert_close(module(waveform), waveform[:, 0], atol=1e-4, rtol=0)
    assert module.analyze(waveform).shape == (1, module.stft.bins, 2, module.frames(samples))


@given(rates, hops, st.integers(1, 1000))
def test_padding_does_not_reach_the_last_windows(rate, hop, samples):
    module = WaveformExtractor(Filter(1), rate, window=0.032, hop=hop)
    waveform = torch.randn(1, 2, 1000)
    waveform[..., samples:] = torch.nan
    padded = module(waveform, lengths=torch.tensor([samples]))
    torch.testing.assert_close(padded[:, :samples], module(waveform[..., :samples]))
    assert not padded[:, samples:].any()


@given(rates, hops, st.integers(1, 3000))
def test_the_transforms_equal_torchs(rate, hop, samples):
    module = WaveformExtractor(Filter(0), rate, window=0.032, hop=hop)
    size, hop, window = module.stft.n_fft, module.stft.hop_length, module.spectrogram.window
    waveform = torch.randn(2, samples + size)
    x = torch.stft(waveform, size, hop, window=window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(module.spectrogram(waveform), x, atol=1e-4, rtol=0)
    x = torch.randn_like(x)
    expected = torch.istft(x, size, hop, window=window, length=samples)
    torch.testing.assert_close(module.synthesize(x, samples), expected)


@settings(max_examples=4)
@given(st.integers(4000, 7999))
def test_an_item_is_the_same_alone_and_in_a_batch(samples):
    module = WaveformExtractor(OGIVEExtractor(3), RATE)
    mixture = mix(arriving(voice(0, 2, 120), 0), arriving(voice(1, 2, 200), 90))
    batch = torch.from_numpy(mixture).double().repeat(2, 1, 1)
    together = module(batch, lengths=torch.tensor([samples, 8000]))[0, :samples]
    torch.testing.assert_close(together, module(batch[:1, :, :samples])[0], atol=1e-5, rtol=0)


def test_gradients_match_finite_differences():
    module = WaveformExtractor(OGIVEExtractor(2), 100, window=0.08)
    waveform = torch.randn(1, 2, 30, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda w: module(w, lengths=torch.tensor([25])), waveform, fast_mode=True
    )


def test_a_network_serves_another_rate_but_not_another_window(device):
    extractor = OGIVEExtractor(2, pilot_network=PilotNetwork(), stft=STFT())
    module = WaveformExtractor(extractor, 8000).to(device)
    module(torch.randn(1, 2, 4000, device=device)).square().sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in extractor.parameters())
    assert extractor.stft == STFT()
    with pytest.raises(ValueError, match=r"window=0.128 s does not match .* 0.256 s"):
        WaveformExtractor(extractor, window=0.128)
    with pytest.raises(ValueError, match="hop="):
        WaveformExtractor(extractor, hop=0.032)


@pytest.mark.parametrize(
    ("waveform", "lengths", "message"),
    [
        (torch.zeros(2, 100), None, r"waveform\[None\]"),
        (torch.zeros(1, 500, 2), None, "transpose"),
        (torch.zeros(1, 2, 0), None, "no samples"),
        (torch.zeros(1, 2, 9, dtype=torch.int16), None, "floating-point"),
        (torch.zeros(1, 2, 9), torch.tensor([0.5]), "whole number of samples"),
    ],
)
def test_bad_input_is_explained(waveform, lengths, message):
    with pytest.raises((ValueError, TypeError), match=message):
        WaveformExtractor(OGIVEExtractor())(waveform, lengths=lengths)


def test_the_recipe_wraps_as_the_module_does(tmp_path):
    mixture = mix(arriving(voice(0, 2, 120), 0), 0.3 * arriving(voice(1, 2, 200), 90)) / 20
    write_audio(tmp_path / "in.wav", mixture, RATE)
    recipe = runpy.run_path(Path(__file__).parents[2] / "recipes" / "wrap_by_hand.py")
    recipe["main"]([str(tmp_path / "in.wav"), str(tmp_path / "out.wav"), "--blind"])
    blind = WaveformExtractor(OGIVEExtractor(wiener=True), RATE)
    expected = blind(torch.from_numpy(mixture)[None])
    np.testing.assert_allclose(read_audio(tmp_path / "out.wav")[0], expected, atol=1e-6)
