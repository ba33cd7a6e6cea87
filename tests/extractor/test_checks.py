import pytest
import torch
from torch import nn

from torchive import STFT, OGIVEExtractor

X = torch.randn(2, 9, 3, 20, dtype=torch.cfloat)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X.real,), "complex STFT.*real"),
        ((X.numpy(),), "as_tensor"),
        ((X[0],), "unsqueeze"),
        ((X[:, :, :1],), "at least two microphones"),
        ((X.new_zeros(1, 257, 157, 4),), r"157 microphones.*transpose\(-2, -1\)"),
        ((X.new_zeros(1, 4, 129, 5),), r"129 microphones.*transpose\(-3, -2\)"),
        ((X[..., :0],), "empty"),
        ((X, torch.ones(20)), r"\(2, 20\) or .* \(2, 9, 20\)"),
        ((X, torch.ones(2, 9, 19)), "pilot must be"),
        ((X, torch.ones(2, 20, device="meta")), "move it"),
        ((X, None, [20]), "each of the 2 items"),
        ((X, None, torch.ones(2)), "whole number"),
        ((X, None, [20, 16000]), "not samples"),
        ((X, None, None, X[:, :, :2, 0]), r"\(2, 9, 3\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        OGIVEExtractor()(*arguments)


def test_channels_last_does_not_pass_in_silence():
    with pytest.warns(UserWarning, match=r"20 microphones and only 3 frames.*\(-2, -1\)"):
        OGIVEExtractor()(X.transpose(-2, -1))


class Flat(nn.Module):
    def forward(self, first, second):
        return torch.ones(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": -1}, "iterations"),
        ({"iterations": 2.5}, "whole number"),
        ({"step": "newton"}, "'implicit' or 'gradient'"),
        ({"score": "cauchy"}, "laplace"),
        ({"score": Flat()}, "real weights"),
        ({"step_size": [1, 2]}, "2 entries for 10"),
        ({"step_size": 0}, "positive"),
        ({"step_size": float("inf"), "learn_step_size": True}, "finite"),
        ({"step_size": nn.Parameter(torch.ones(10))}, "learn_step_size"),
        ({"threshold": float("nan")}, "threshold"),
        ({"switch_period": 0}, "switch_period"),
        ({"reference_channel": 3}, "0 to 2"),
        ({"pilot_network": len}, "nn.Module"),
        ({"pilot_network": Flat()}, "network's result must be"),
        ({"stft": STFT()}, "n_fft=4096.*has 9 bins"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        OGIVEExtractor(**options)(X)


def test_a_filter_refuses_other_microphones():
    with pytest.raises(ValueError, match=r"\(2, 9, 3\)"):
        OGIVEExtractor().solve(X).apply(X[:, :, :2])


def test_an_empty_batch_gives_an_empty_result():
    assert OGIVEExtractor()(X[:0]).shape == (0, 9, 20)
