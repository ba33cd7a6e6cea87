"""Mend ``(channel, time)`` samples."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.functional.frames import ShortFrames
from torchive.stages.coherence import WINDOW
from torchive.stages.levels import power, smooth

_ECHO_TAPS = range(-1, 5)  # hops of 64 ms by which a loudspeaker's sound may follow its signal


class _Long:
    """The STFT in which a room's response is about one factor for each bin."""

    def __init__(self, rate: int, length: int) -> None:
        self.hop, self.length = max(round(WINDOW * rate / 4), 1), length
        self.window = torch.hann_window(4 * self.hop)

    def analyze(self, samples: Tensor) -> Tensor:
        """Return ``(freq, channel, frame)``."""
        size = len(self.window)
        x = torch.stft(
            samples, size, self.hop, None, self.window, True, "constant", return_complex=True
        )
        return x.transpose(0, 1).contiguous()

    def synthesize(self, x: Tensor) -> Tensor:
        size = len(self.window)
        return torch.istft(x.transpose(0, 1), size, self.hop, None, self.window, length=self.length)


def regression(covariance: Tensor, moment: Tensor) -> Tensor:
    """Return least-squares filters ``C⁻¹r``, held back where ``C`` says too little."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    loading = 1e-4 * diagonal + 1e-6 * diagonal.mean(-1, keepdim=True) + 1e-20
    return torch.linalg.solve_ex(covariance + torch.diag_embed(loading), moment)[0]


def without_rumble(samples: Tensor, rate: int) -> Tensor:
    """Remove what lies below about 25 Hz, with no change of phase."""
    margin = min(rate // 4, samples.shape[1] - 1)
    padded = pad(samples - samples.mean(1, keepdim=True), (margin, margin), "reflect")
    size = 1 << padded.shape[1].bit_length()
    rise = ((torch.fft.rfftfreq(size, 1 / rate) - 15) / 20).clamp(0, 1)
    kept = torch.fft.irfft(torch.fft.rfft(padded, size) * (rise * torch.pi / 2).sin() ** 2, size)
    return kept[:, margin : margin + samples.shape[1]]


def masked(samples: Tensor, gains: Tensor, rate: int) -> Tensor:
    """Apply gains ``(..., freq, frame)`` on short frames."""
    frames = ShortFrames(rate, 2)
    return frames.synthesize(frames.analyze(samples) * gains.mT, samples.shape[-1])


def cancelled(microphones: Tensor, played: Tensor, rate: int) -> Tensor:
    """Remove the echo of what a loudspeaker played. The fit trusts the talker's pauses most."""
    stft = _Long(rate, microphones.shape[1])
    x, source = stft.analyze(microphones), stft.analyze(played / played.abs().max())
    shifted = torch.cat([pad(source, (tap, -tap)) for tap in _ECHO_TAPS], 1)
    left = x
    for _ in range(2):
        variance = smooth(power(left).mean(1).T, 2).T
        weights = (variance + 0.02 * variance.mean(1, keepdim=True) + 1e-20).reciprocal()
        weighted = shifted * (weights / weights.amax(1, keepdim=True))[:, None]
        left = x - regression(weighted @ shifted.mH, weighted @ x.mH).mH @ shifted
    return stft.synthesize(left)


class Rebuilder:
    """Predicts a microphone's bad moments from the others, by what the good moments showed."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.example: tuple[Tensor, list[int]] | None = None  # an earlier block, and its array
        self.levels = torch.ones(())  # of its channels, and zero for those outside the array

    def knows(self, channel: int, others: list[int]) -> bool:
        """Tell whether an earlier block shows how a channel goes with any of the others."""
        known = set() if self.example is None else set(self.example[1])
        return channel in known and bool(known & set(others) - {channel})

    def learn(self, samples: Tensor, levels: Tensor, array: list[int]) -> None:
        """Keep a block of good microphones, unless an earlier one has more of them."""
        if self.example is None or len(array) >= len(self.example[1]):
            self.example = samples, array
            self.levels = (
                levels * torch.isin(torch.arange(len(levels)), torch.tensor(array))[:, None]
            )

    def rebuilt(self, samples: Tensor, array: list[int], bad: Tensor) -> Tensor:
        """Return ``samples[array]``, predicted where ``(channel, freq, short frame)`` is bad."""
        stft, own = _Long(self.rate, samples.shape[1]), samples[array]
        x, moments = stft.analyze(own), bad.any(1)
        centres = torch.arange(x.shape[-1]) * stft.hop / ShortFrames(self.rate, 2).hop
        # The window's outer eighths weigh too little to matter.
        near = (torch.arange(moments.shape[1])[:, None] - 0.5 - centres).abs() <= 7
        spoilt = moments.float() @ near.float() > 0  # (channel, long frame)
        earlier = (
            x if self.example is None else stft.analyze((self.example[0] * self.levels)[array])
        )

        guess = torch.zeros_like(x)
        for pattern in spoilt.unique(dim=1).T:
            good, frames = ~pattern, (spoilt == pattern[:, None]).all(0)
            if not good.any():
                continue
            for channel in pattern.nonzero()[:, 0].tolist():
                shown = x[..., ~spoilt[good].any(0) & ~spoilt[channel]]
                if shown.shape[-1] < x.shape[-1] / 3 and self.knows(array[channel], array):
                    shown = earlier
                others = shown[:, good]
                fit = regression(others @ others.mH, others @ shown[:, channel, :, None].conj())
                guess[:, channel, frames] = (fit.mH @ x[..., frames][:, good])[:, 0]
        mended = moments.any(1)
        difference = stft.synthesize(guess[:, mended]) - own[mended]
        own[mended] += masked(difference, bad[mended].float(), self.rate)
        return own
