"""STFTs that never wait for a GPU, as ``torch.istft`` does, and that can be exported."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchive.kernels import native

_HOP = 0.016  # seconds
_TILE = 2**18  # So many samples of frames are transformed at a time, which fit a CPU's cache.
_ALL = slice(None)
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
    if _in_place(frames):
        total = frames.new_zeros(*frames.shape[:-2], frames.shape[-2] + len(parts) - 1, hop)
        for k, part in enumerate(parts):
            total[..., k : k + frames.shape[-2], : part.shape[-1]] += part
        return total.flatten(-2)
    moved = [
        pad(part, (0, hop - part.shape[-1], k, len(parts) - 1 - k)) for k, part in enumerate(parts)
    ]
    return sum(moved[1:], moved[0]).flatten(-2)


def spectra(
    waveform: Tensor, window: Tensor, hop: int, by_bin: bool = False, bins: slice = _ALL
) -> Tensor:
    """Return the spectra ``(..., frame, freq)`` of the whole frames of ``(..., time)``.

    Args:
        by_bin: whether the result is best stored as ``(freq, ..., frame)``, as the kernels read it
        bins: those to keep
    """
    size = window.shape[0]
    if not _in_place(waveform, window) or not waveform.numel():
        return torch.fft.rfft(framed(waveform, size, hop) * window)[..., bins]
    rows = waveform.reshape(-1, waveform.shape[-1]).unfold(1, size, hop)
    dtype = torch.promote_types(waveform.dtype, window.dtype).to_complex()
    shape, step = (*rows.shape[:2], len(range(size // 2 + 1)[bins])), max(_TILE // size, 1)
    layout = (2, 0, 1) if by_bin else (0, 1, 2)
    result = torch.empty_permuted(shape, layout, dtype=dtype, device=waveform.device)
    for frames, row in zip(rows, result, strict=True):
        for tile, part in zip(frames.split(step), row.split(step), strict=True):
            part.copy_(torch.fft.rfft(tile * window)[:, bins])
    return result.view(*waveform.shape[:-1], *shape[1:])


def _in_place(*tensors: Tensor) -> bool:
    """Tell whether nothing records these operations, and they run on a CPU."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not recorded and native.readable(*tensors)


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
        return spectra(pad(waveform, (self.size // 2,) * 2), self.window, self.hop, True).mT


class InverseSpectrogram(Spectrogram):
    """The inverse of a :class:`Spectrogram`, from the frames that are ``valid``, or from all."""

    def forward(  # type: ignore[override]
        self, spectrogram: Tensor, samples: int, valid: Tensor | None = None
    ) -> Tensor:
        frames = torch.fft.irfft(spectrogram.mT, self.size)
        window = self.window.to(frames.dtype)
        window = window if valid is None else window * valid[..., None]
        squares = window.square().expand(*window.shape[:-2], *frames.shape[-2:])
        start = self.size // 2
        total, weight = (
            overlap_added(values, self.hop)[..., start : start + samples]
            for values in (frames * window, squares)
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

    def analyze(self, waveform: Tensor, by_bin: bool = False) -> Tensor:
        """Turn ``(..., time)`` into ``(..., frame, freq)``. See :func:`spectra` for ``by_bin``."""
        hop, size = self.hop, self.hops * self.hop
        padded = pad(waveform, (size - hop, size - hop + -waveform.shape[-1] % hop))
        return spectra(padded, self.window(waveform).flatten(), hop, by_bin)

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
