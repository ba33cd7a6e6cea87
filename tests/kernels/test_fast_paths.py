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


built = pytest.mark.skipif(native.library is None, reason="the kernels are not built")


@built
@pytest.mark.parametrize("count", [1, 19, 43])
def test_the_post_filters_kernel_equals_its_block(count):
    torch.manual_seed(0)
    block, state = PostFilter.from_pretrained().blocks[1], torch.randn(count, 1, 26, 48)
    with torch.no_grad():
        found = networks.postfilter_block(block, state)
    assert networks.postfilter_block(block, state) is None  # It has no gradient.
    torch.testing.assert_close(found, block(state, None), atol=2e-4, rtol=1e-3)


@built
@given(rows=st.integers(1, 40), inputs=st.integers(1, 20), outputs=st.integers(1, 3))
def test_the_dense_kernel_is_a_matrix_product(rows, inputs, outputs):
    layer = torch.nn.Linear(inputs, 32 * outputs, bias=rows % 2 == 0).requires_grad_(False)
    x = torch.randn(inputs, rows).T
    expected = x.numpy() @ layer.weight.numpy().T + (0 if rows % 2 else layer.bias.numpy())
    with torch.no_grad():
        np.testing.assert_allclose(networks.dense(layer, x), expected, atol=1e-5)
