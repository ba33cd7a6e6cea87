"""What runs without gradients on a CPU must equal the plain code that training runs."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchive import PostFilter
from torchive.functional import frames
from torchive.kernels import native, networks


@given(hop=st.integers(1, 40), length=st.integers(32, 300), by_bin=st.booleans())
def test_spectra_in_tiles_are_numpys(hop, length, by_bin):
    waveform, window = torch.randn(2, 3, length), torch.rand(32)
    cut = np.lib.stride_tricks.sliding_window_view(waveform.numpy(), 32, -1)[..., ::hop, :]
    expected = np.fft.rfft(cut * window.numpy())[..., 2:15:3]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "_TILE", 100)
        for samples in waveform, waveform.clone().requires_grad_():
            found = frames.spectra(samples, window, hop, by_bin, slice(2, 15, 3))
            np.testing.assert_allclose(found.detach(), expected, atol=1e-4)


@given(hop=st.integers(1, 9), count=st.integers(1, 6))
def test_overlap_adding_in_place_equals_padding(hop, count):
    pieces = torch.randn(2, count, 9)
    expected = frames.overlap_added(pieces.clone().requires_grad_(), hop)
    torch.testing.assert_close(frames.overlap_added(pieces, hop), expected)


@pytest.mark.skipif(native.library is None, reason="the kernels are not built")
def test_the_post_filters_kernel_equals_its_lstms():
    torch.manual_seed(0)
    path, state = PostFilter.from_pretrained().blocks[1].each_band, torch.randn(40, 3, 26, 48)
    with torch.no_grad():
        found = networks.both_ways(state, path.ahead, path.back, path.out)
    torch.testing.assert_close(found, state + path(state, None), atol=2e-4, rtol=1e-3)
    assert networks.both_ways(state, path.ahead, path.back, path.out) is None
