"""Weighted prediction error (WPE) dereverberation (Nakatani et al., 2010)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchive._arguments import count
from torchive.extractor import checks
from torchive.functional import equations as fn
from torchive.functional.frames import ShortFrames
from torchive.kernels import native, ops, plain

_UNKNOWNS = 48  # The default length of a filter. A longer one would start to predict the speech.
_MOST_TAPS = 20  # By default a filter spans at most a third of a second.
_FLOOR = 3e-3  # The floor of the speech's power, relative to the bin's mean.
_RIDGE = 2.0  # This ridge penalty keeps the filter small when there are few frames.
# Even without reverberation, WPE lowers the mean log-power by _DRY_GAIN + _CHANCE / frames.
# The prediction is faded in from that gain up to _SURE times as much.
_DRY_GAIN, _CHANCE, _SURE = 0.025, 40.0, 1.35
_BINS_AT_ONCE = 32  # This bounds the memory of the stacked frames in plain PyTorch.


class Dereverberator(nn.Module):
    """Remove from every channel what its earlier frames predict: the late reverberation.

    The defaults suit a window of 64 ms and a hop of 16 ms, and keep about the first 50 ms.

    Args:
        taps: frames in each filter. By default 20, 12 and 6 for up to 2, 4 and 8 channels.
        delay: frames from the newest tap to the frame that is predicted
        iterations: rounds of estimating the speech's power and the filter
        cautious: keep the filter small unless the data call for it, so that dry rooms and short
            clips are not harmed. Without it this is the textbook's WPE.

    Example:
        >>> x = torch.randn(1, 513, 4, 300, dtype=torch.complex64)
        >>> Dereverberator()(x).shape
        torch.Size([1, 513, 4, 300])
    """

    def __init__(
        self, taps: int | None = None, delay: int = 4, iterations: int = 3, *, cautious: bool = True
    ) -> None:
        super().__init__()
        self.taps = None if taps is None else count("taps", taps, 1)
        self.delay, self.iterations = count("delay", delay, 1), count("iterations", iterations, 1)
        self.cautious = cautious

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return a complex STFT ``(batch, freq, channel, time)`` without its late reverberation.

        ``lengths`` has each item's frames. Later frames are ignored, and zero in the result.
        """
        checks.spectrogram(x)
        batch, bins, channels, frames = x.shape
        counts = checks.lengths(lengths, x)
        counts = torch.full((batch,), frames, device=x.device) if counts is None else counts
        x, peaks = ops.pack(x, counts)  # This may add frames of zeros.
        valid = plain.frame_mask(counts, x.shape[-1])[:, None]
        taps = self.taps or max(min(_UNKNOWNS // channels, _MOST_TAPS), 2)
        counts = counts.clamp_min(1).to(peaks.dtype)[:, None, None]

        power = ops.power(x.flatten(1, 2)).view(x.shape)
        levels = power.sum(3) / counts  # (batch, freq, channel)
        level = levels.mean(2, keepdim=True) + 1e-12
        ridge = (_RIDGE if self.cautious else 1e-12) * (levels / level + 1e-3)
        ridge = ridge[:, :, None].expand(batch, bins, taps, channels)
        floor = (_FLOOR if self.cautious else 1e-10) * level + 1e-15
        variance = at_first = power.mean(2) + floor
        for done in range(1, self.iterations + 1):
            # The early rounds only estimate the speech's power, for which shorter filters do.
            used = -(-taps * done // self.iterations) if self.cautious else taps
            y, left = self._wpe_step(x, valid / variance, ridge[:, :, :used])
            variance = torch.add(floor, left, alpha=1 / channels)

        if self.cautious:
            gains = ((at_first / variance).log() * valid).sum(2, keepdim=True) / counts
            weight = level.sqrt() * (peaks / peaks.amax(1, keepdim=True))[..., None]
            gain = (gains * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
            share = (gain / (_DRY_GAIN + _CHANCE / counts) - 1) / (_SURE - 1)
            parts = torch.view_as_real(x), torch.view_as_real(y)
            y = torch.view_as_complex(torch.lerp(*parts, share.clamp(0, 1)[..., None, None]))
        y = fn.rescaled(y[..., :frames], peaks[..., None])
        return y if lengths is None else torch.where(valid[:, :, None, :frames], y, 0)

    def _wpe_step(self, x: Tensor, weights: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        loading = fn.loading(x.dtype, ridge.shape[2] * ridge.shape[3])
        if native.serves(x, weights, backward=False):
            return native.unpredicted(x, weights, ridge, self.delay, loading)
        parts = (slice(k, k + _BINS_AT_ONCE) for k in range(0, x.shape[1], _BINS_AT_ONCE))
        pieces = ((x[:, p], weights[:, p], ridge[:, p], self.delay, loading) for p in parts)
        rests, powers = zip(*(plain.unpredicted(*piece) for piece in pieces), strict=True)
        return torch.cat(rests, 1), torch.cat(powers, 1)

    def extra_repr(self) -> str:
        return f"taps={self.taps}, delay={self.delay}, iterations={self.iterations}"


def dereverberate(
    module: Dereverberator, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None
) -> Tensor:
    """Run a dereverberator on ``(batch, channel, time)``, whose ``lengths`` count samples."""
    frames = ShortFrames(sample_rate, 4)
    x = frames.analyze(waveform, by_bin=True).permute(0, 3, 1, 2)
    y = module(x, None if lengths is None else frames.count(lengths))
    return frames.synthesize(y.permute(0, 2, 3, 1), waveform.shape[-1])
