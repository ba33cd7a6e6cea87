"""The post-filter's guarantees, for any weights."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchive import OGIVEExtractor, PostFilter, WaveformExtractor


def small():
    return PostFilter(2, 8, 6).eval()


@given(st.sampled_from([2000, 8000, 16000, 22050, 48000]), st.integers(1, 3000))
def test_any_rate_and_length_give_as_many_finite_samples(rate, samples):
    output, removed = torch.randn(2, 2, samples)
    talker = small()(output, removed, rate)
    assert talker.shape == output.shape and talker.isfinite().all()


@pytest.mark.parametrize("rate", [16000, 24000])
def test_an_item_depends_neither_on_its_padding_nor_on_its_batch(rate, device):
    (output, removed), module = torch.randn(2, 2, 5000, device=device), small().to(device)
    output[1, 3001:] = torch.nan
    both = module(output, removed, rate, lengths=torch.tensor([5000, 3001], device=device))
    alone = module(output[1:, :3001], removed[1:, :3001], rate)
    torch.testing.assert_close(both[1:, :3001], alone, atol=1e-4, rtol=0)
    assert not both[1, 3001:].any()


@pytest.mark.parametrize("scale", [0, 1e-20, 1e20])
def test_the_level_does_not_matter_and_gradients_are_finite(scale):
    signals, module = torch.randn(2, 1, 3000), small()
    scaled = (scale * signals).requires_grad_()
    talker = module(*scaled, 24000)
    torch.testing.assert_close(talker, scale * module(*signals, 24000), atol=1e-4 * scale, rtol=0)
    (talker / (scale or 1)).sum().backward()
    assert scaled.grad.isfinite().all()


def test_gradients_equal_finite_differences():
    signals = [torch.randn(1, 700, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(small().double(), signals, fast_mode=True)


@pytest.mark.parametrize("decibels", [0, 6, 20])
def test_max_attenuation_is_the_most_that_a_closed_filter_takes(decibels):
    module, (output, removed) = small(), torch.randn(2, 1, 4000)
    with torch.no_grad():
        for decoder in module.decoders:
            decoder[-1].bias.fill_(-100)
    talker = module(output, removed, 48000, max_attenuation=decibels)
    torch.testing.assert_close(talker, output * 10 ** (-decibels / 20), atol=1e-4, rtol=0)


def test_it_saves_and_loads_and_is_not_taken_for_an_extractor(tmp_path):
    module, output = small(), torch.randn(1, 2000)
    module.save_pretrained(tmp_path / "postfilter.safetensors")
    torch.testing.assert_close(PostFilter.from_pretrained(tmp_path)(output), module(output))
    with pytest.raises(ValueError, match="holds a saved PostFilter"):
        OGIVEExtractor.from_pretrained(tmp_path / "postfilter.safetensors")


def test_the_waveform_module_trains_through_every_stage_and_honours_lengths():
    module = WaveformExtractor(OGIVEExtractor(2), 4000, dereverb=True, denoise=small())
    waveform = torch.randn(2, 3, 9000, dtype=torch.float64, requires_grad=True)
    talker = module.double()(waveform, lengths=torch.tensor([9000, 7000]))
    torch.testing.assert_close(talker[1:, :7000], module(waveform[1:, :, :7000]))
    talker.square().sum().backward()
    assert all(value.grad.any() for value in (waveform, *module.postfilter.blocks.parameters()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small()(torch.randn(100)), r"\(batch, time\)"),
        (lambda: small()(torch.randn(1, 100), torch.randn(1, 99)), "same"),
        (lambda: small()(torch.randn(1, 100), max_attenuation=-3), "from 0 up"),
        (lambda: PostFilter(blocks=10**6), "up to 32"),
        (lambda: WaveformExtractor(OGIVEExtractor(), max_attenuation=6), "needs denoise"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
