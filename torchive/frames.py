"""The short frames on which the dereverberator and the post-filter work."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

_HOP = 0.016  # seconds
_Count = TypeVar("_Count", int, Tensor)


@dataclass(frozen=True)
class ShortFrames:
    """A Hann STFT whose window is ``hops`` hops of 16 ms long. So many frames cover each sample."""

    sample_rate: int
    hops: int

    @property
    def hop(self) -> int:
        """The hop in samples."""
        return max(round(_HOP * self.sample_rate), 2)

    def count(self, samples: _Count) -> _Count:
        """Return how many frames so many samples have."""
        return (samples + self.hop - 1) // self.hop + self.hops - 1

    def analyze(self, waveform: Tensor) -> Tensor:
        """Turn ``(..., time)`` into ``(..., frame, freq)``."""
        hop, size = self.hop, self.hops * self.hop
        padded = pad(waveform, (size - hop, size - hop + -waveform.shape[-1] % hop))
        pieces = padded.unflatten(-1, (-1, hop))  # unfold's backward pass is slow
        count = pieces.shape[-2] - self.hops + 1
        frames = torch.cat([pieces[..., k : k + count, :] for k in range(self.hops)], -1)
        return torch.fft.rfft(frames * self.window(waveform).flatten())

    def synthesize(self, spectrogram: Tensor, samples: int) -> Tensor:
        """Turn ``(..., frame, freq)`` back into ``(..., samples)``."""
        frames = torch.fft.irfft(spectrogram, self.hops * self.hop)
        window = self.window(frames)
        parts = (frames.unflatten(-1, window.shape) * (window / window.square().sum(0))).unbind(-2)
        count = frames.shape[-2] - self.hops + 1
        pieces = [part[..., k : k + count, :] for k, part in enumerate(reversed(parts))]
        return sum(pieces[1:], pieces[0]).flatten(-2)[..., :samples]

    def window(self, like: Tensor) -> Tensor:
        window = torch.hann_window(self.hops * self.hop, dtype=like.dtype, device=like.device)
        return window.view(self.hops, self.hop)
