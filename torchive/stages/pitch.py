"""A rough voice print that needs no model."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.functional.frames import framed
from torchive.stages.levels import power, ratio, resample

_RATE = 4000
_FRAME, _HOP = 192, 80  # 48 and 20 ms
_SHORTEST, _LONGEST = 10, 62  # periods of 400 and 65 Hz


def pitches(waveform: Tensor, sample_rate: int) -> Tensor:
    """Return the pitch in hertz of each voiced 20 ms that stands out from the background."""
    waveform = resample(waveform.cpu(), max(round(len(waveform) * _RATE / sample_rate), 1))
    waveform = ratio(waveform, waveform.abs().max()).float()
    window = torch.hann_window(_FRAME)

    def autocorrelation(frames: Tensor) -> Tensor:
        return torch.fft.irfft(power(torch.fft.rfft(frames, 2 * _FRAME)))[..., : _LONGEST + 1]

    frames = framed(pad(waveform, (0, _FRAME)), _FRAME, _HOP)
    correlation = autocorrelation((frames - frames.mean(1, keepdim=True)) * window)
    level = correlation[:, 0]
    correlation = (
        ratio(correlation, level[:, None]) / autocorrelation(window) * window.square().sum()
    )
    periods = torch.arange(_SHORTEST, _LONGEST + 1)
    # Every multiple of the period fits too, so shorter ones are slightly favoured.
    strength, best = (correlation[:, _SHORTEST:] - 0.1 * (periods / _SHORTEST).log2()).max(1)
    loud = level > max(4 * level.quantile(0.1), 0.1 * level.mean())
    return _RATE / periods[best[loud & (strength > 0.45) & (best > 0)]]


class PitchEncoder:
    """Describes a voice by how often it uses each pitch. Similar voices are not told apart."""

    threshold = 0.8

    def __call__(self, waveform: Tensor) -> Tensor:
        semitones = 12 * (pitches(waveform, 16000) / 65).log2()
        return (-0.5 * (semitones[:, None] - torch.arange(32)).square()).exp().sum(0)
