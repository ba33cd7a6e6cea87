"""The training losses."""

import torch
from torch import Tensor, nn

from torchive.functional.frames import ShortFrames
from torchive.kernels import ops

_FAINT = 3e-5  # a mean power, 45 dB below full scale: a fainter target counts as this loud


class SNRLoss(nn.Module):
    """The negative signal-to-noise ratio in dB, averaged over a batch. A silent target counts 0.

    Args:
        cap: the ratio levels off at this many dB, so that easy clips do not outweigh hard ones
        scale_invariant: whether to forgive a wrong overall gain, which makes this the SI-SDR
    """

    def __init__(self, *, cap: float = 25.0, scale_invariant: bool = False) -> None:
        super().__init__()
        self.cap, self.scale_invariant = cap, scale_invariant

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the loss of ``output`` against ``target``, both ``(batch, time)``."""
        return -snr(output, target, cap=self.cap, scale_invariant=self.scale_invariant).mean()


class SpectralLoss(nn.Module):
    """The error in dB of compressed spectra, plus that of the waveform. For a post-filter.

    Compression makes faint noise in a pause count nearly as much as an error in a vowel, as it
    does to a listener. A silent target asks for silence.

    Args:
        exponent: to which magnitudes are raised
        phase: the share of the spectral error that is taken with phases, not on magnitudes alone
        waveform: the weight of the waveform's error, where the spectral error has one
    """

    def __init__(self, *, exponent: float = 0.3, phase: float = 0.3, waveform: float = 0.5) -> None:
        super().__init__()
        self.exponent, self.phase, self.waveform = exponent, phase, waveform

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the loss of ``output`` against ``target``, both ``(batch, time)``."""
        scale = (target.square().mean(-1, keepdim=True) + _FAINT).rsqrt()
        output, target = output * scale, target * scale
        (size, heard), (wanted_size, wanted) = self._compressed(output), self._compressed(target)
        error = torch.lerp((size - wanted_size).square(), ops.power(heard - wanted), self.phase)
        spectral = (error.mean((1, 2)) + 1e-3).log10()
        plain = ((output - target).square().mean(-1) + 3e-4).log10()
        return 10 * (spectral + self.waveform * plain).mean()

    def _compressed(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        """Return magnitudes and spectra, on frames that differ from the post-filter's."""
        frames = ShortFrames(20000, 2)
        spectrum = frames.analyze(waveform / frames.hop**0.5)
        logarithm = (ops.power(spectrum) + 1e-6).log() / 2
        gain = ((self.exponent - 1) * logarithm).exp()
        return (self.exponent * logarithm).exp(), ops.masked(spectrum, gain)


def snr(output: Tensor, target: Tensor, *, cap: float, scale_invariant: bool) -> Tensor:
    """Return each item's ratio in dB, softly limited to ``cap``, or 0 for a silent target."""
    norm = target.norm(dim=-1, keepdim=True)
    silent = norm == 0
    norm = norm.masked_fill(silent, 1)
    output, target = output / norm, target / norm
    if scale_invariant:
        target = target * (output * target).sum(-1, keepdim=True)
    signal = target.square().sum(-1)
    error = (output - target).square().sum(-1) + 10 ** (-cap / 10) * signal
    # The floor makes an all-zero output score -80 dB rather than minus infinity.
    ratio = 10 * torch.log10(signal / (error + 1e-12) + 1e-8)
    return ratio.masked_fill(silent[..., 0], 0)
