"""Small measures of signals that several stages share."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.kernels import ops


def power(x: Tensor) -> Tensor:
    """Return ``|x|²`` of a complex tensor."""
    if x.is_contiguous() and x.numel() and x.ndim > 1:  # The kernel is several times as fast.
        return ops.power(x.view(1, -1, x.shape[-1])).view(x.shape)
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a non-negative ``denominator``, with ``0 / 0 = 0``."""
    return numerator * denominator.clamp_min(torch.finfo(denominator.dtype).tiny).reciprocal()


def relative(level: Tensor) -> Tensor:
    """Divide by the mean over the last axis."""
    return ratio(level, level.mean(-1, keepdim=True))


def smooth(curve: Tensor, reach: int) -> Tensor:
    """Average each value of the last axis with ``reach`` neighbours on either side."""
    frames = torch.arange(curve.shape[-1], device=curve.device)
    first, stop = (frames - reach).clamp_min(0), (frames + reach + 1).clamp_max(len(frames))
    sums = pad(curve.cumsum(-1, dtype=torch.promote_types(curve.dtype, torch.float64)), (1, 0))
    return (sums[..., stop] - sums[..., first]).to(curve.dtype) / (stop - first)


def resample(waveform: Tensor, samples: int) -> Tensor:
    """Stretch the last axis to ``samples`` by the FFT, which suits any ratio of rates."""
    if samples == waveform.shape[-1]:
        return waveform
    spectrum = torch.fft.rfft(waveform, norm="forward")
    return torch.fft.irfft(spectrum, max(samples, 2), norm="forward")[..., :samples]
