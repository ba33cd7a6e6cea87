"""The STFT of a live stream: windows of 32 ms, 16 ms apart, at any sample rate."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad


class Frames(nn.Module):
    """Turns hops of samples into planar spectra and back, with a square-root Hann window.

    Bins are about 31.25 Hz apart at every rate, and spectra have the same scale at every rate.

    Attributes:
        hop: in samples
        lead: the samples from before the first hop that :meth:`analyze_twice` needs
    """

    window: Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.hop = 2 * round(0.008 * sample_rate)
        self.lead = 3 * self.hop // 2
        self.register_buffer("window", torch.hann_window(2 * self.hop).sqrt(), persistent=False)

    def analyze(self, samples: Tensor) -> Tensor:
        """Turn ``(batch, channel, time)`` into ``(batch, frame, channel, 2, freq)``.

        The samples are whole hops, after one from before.
        """
        return self._spectra(samples, self.hop)

    def analyze_twice(self, samples: Tensor) -> Tensor:
        """Do the same with two frames for each hop, the first of them half a hop earlier."""
        return self._spectra(samples, self.hop // 2)

    def _spectra(self, samples: Tensor, step: int) -> Tensor:
        frames = samples.unfold(2, 2 * self.hop, step).transpose(1, 2) * (self.window / self.hop)
        spectra = torch.fft.rfft(frames)
        return torch.stack([spectra.real, spectra.imag], 3)

    def synthesize(self, spectra: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``(batch, frame, 2, freq)`` into a hop of samples for each frame, and a new tail.

        ``tail`` is ``(batch, hop)``, the half of the last frame that still awaits its overlap.
        """
        frames = torch.fft.irfft(torch.complex(*spectra.unbind(2)), 2 * self.hop)
        first, second = (frames * (self.window * self.hop)).split(self.hop, 2)
        return (first + torch.cat([tail[:, None], second[:, :-1]], 1)).flatten(1), second[:, -1]


def with_bins(spectra: Tensor, bins: int) -> Tensor:
    """Cut spectra to ``bins``, or pad them with zeros."""
    missing = bins - int(spectra.shape[-1])
    return pad(spectra, (0, missing)) if missing > 0 else spectra[..., :bins].contiguous()
