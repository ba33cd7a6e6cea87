"""Small measures of signals that several kinds of guidance share."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d


def power(x: Tensor) -> Tensor:
    """Return ``|x|²`` of a complex tensor."""
    return x.real.square() + x.imag.square()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative ``denominator``, with ``0 / 0 = 0``."""
    return numerator * denominator.clamp_min(torch.finfo(denominator.dtype).tiny).reciprocal()


def relative(level: Tensor) -> Tensor:
    """Divide by the mean over the last axis."""
    return ratio(level, level.mean(-1, keepdim=True))


def smooth(curve: Tensor, reach: int) -> Tensor:
    """Average each value of the last axis with ``reach`` neighbours on either side."""
    flat = curve.reshape(-1, 1, curve.shape[-1])
    return avg_pool1d(flat, 2 * reach + 1, 1, reach, count_include_pad=False).reshape(curve.shape)


def resample(waveform: Tensor, samples: int) -> Tensor:
    """Stretch the last axis to ``samples`` by the FFT, which suits any ratio of rates."""
    if samples == waveform.shape[-1]:
        return waveform
    spectrum = torch.fft.rfft(waveform, norm="forward")
    return torch.fft.irfft(spectrum, max(samples, 2), norm="forward")[..., :samples]
