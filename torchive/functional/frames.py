"""STFTs that never wait for a GPU, as ``torch.istft`` does, and that can be exported."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

_HOP = 0.016  # seconds
_Count = TypeVar("_Count", int, Tensor)


def framed(waveform: Tensor, size: int, hop: int) -> Tensor:
    """Cut ``(..., time)`` into whole frames, ``(..., frame, size)``. ``unfold`` trains slowly."""
    hops = (size + hop - 1) // hop
    count = (waveform.shape[-1] - size) // hop + 1
    pieces = pad(waveform, (0, hop))[..., : (count + hops - 1) * hop].unflatten(-1, (-1, hop))
    return torch.cat([pieces[..., k : k + count, : size - k * hop] for k in range(hops)], -1)


def overlap_added(frames: Tensor, hop: int) -> Tensor:
    """Sum ``(..., frame, size)`` into ``(..., time)``, each frame one hop after the last."""
    parts = frames.split(hop, -1)
    moved = [
        pad(part, (0, hop - part.shape[-1], k, len(parts) - 1 - k)) for k, part in enumerate(parts)
    ]
    return sum(moved[1:], moved[0]).flatten(-2)


class Spectrogram(nn.Module):
    """A Hann STFT, ``(..., time)`` to ``(..., freq, frame)``. Frame ``n`` is centred on hop ``n``.

    The ends are padded with zeros, since a reflection needs a waveform as long as the window.
    """

    window: Tensor

    def __init__(self, size: int, hop: int) -> None:
        super().__init__()
        self.size, self.hop = size, hop
        self.register_buffer("window", torch.hann_window(size))

    def forward(self, waveform: Tensor) -> Tensor:
        frames = framed(pad(waveform, (self.size // 2,) * 2), self.size, self.hop)
        return torch.fft.rfft(frames * self.window).mT


class InverseSpectrogram(Spectrogram):
    """The inverse of a :class:`Spectrogram`, from the frames that are ``valid``, or from all."""

    def forward(  # type: ignore[override]
        self, spectrogram: Tensor, samples: int, valid: Tensor | None = None
    ) -> Tensor:
        frames = torch.fft.irfft(spectrogram.mT, self.size)
        window = self.window.to(frames.dtype)
        windows = (
            window.expand(frames.shape[-2], -1) if valid is None else window * valid[..., None]
        )
        start = self.size // 2
        total, weight = (
            overlap_added(values * windows, self.hop)[..., start : start + samples]
            for values in (frames, windows)
        )
        return pad(total / torch.where(weight > 0, weight, 1), (0, samples - total.shape[-1]))


@dataclass(frozen=True)
class ShortFrames:
    """The STFT of the dereverberator and the post-filter: a Hann window of ``hops`` × 16 ms."""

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
        return torch.fft.rfft(framed(padded, size, hop) * self.window(waveform).flatten())

    def synthesize(self, spectrogram: Tensor, samples: int) -> Tensor:
        """Turn ``(..., frame, freq)`` back into ``(..., samples)``."""
        frames = torch.fft.irfft(spectrogram, self.hops * self.hop)
        window = self.window(frames)
        frames = frames * (window / window.square().sum(0)).flatten()
        start = (self.hops - 1) * self.hop
        return overlap_added(frames, self.hop)[..., start : start + samples]

    def window(self, like: Tensor) -> Tensor:
        window = torch.hann_window(self.hops * self.hop, dtype=like.dtype, device=like.device)
        return window.view(self.hops, self.hop)
