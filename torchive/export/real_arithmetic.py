"""Run a module without complex tensors, or any other operator that the ONNX exporter lacks.

The Fourier transforms give :class:`Split` tensors here, so all that follows is in real arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from torchive.kernels.split import Split

_LARGEST_FACTOR = 1024  # The DFT matrix of a larger factor would take over 8 MB.


class InRealArithmetic(torch.nn.Module):
    """Wraps a module that takes and returns real waveforms."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, waveform: Tensor) -> Tensor:
        with _Substitutes():
            return self.module(waveform)


def _constant(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


def _complex(values: np.ndarray) -> Split:
    return Split(_constant(values.real), _constant(values.imag))


def _roots(rows: int, columns: int, size: int) -> Split:
    return _complex(np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / size))


def _dft(x: Split, size: int) -> Split:
    """Transform the last axis with a matrix for each of two factors (Cooley and Tukey, 1965).

    ONNX's own DFT is missing from many runtimes.
    """
    rows = max(k for k in range(1, math.isqrt(size) + 1) if size % k == 0)
    columns = size // rows
    if columns > _LARGEST_FACTOR and columns > rows:
        return _chirp_dft(x, size)
    table = (_roots(rows, rows, rows) @ x.reshape(-1, rows, columns)) * _roots(rows, columns, size)
    return (table @ _roots(columns, columns, columns)).mT.reshape(*x.shape[:-1], size)


def _chirp_dft(x: Any, size: int) -> Split:
    """Transform a size with a large prime factor as a convolution (Bluestein, 1970)."""
    longer = (math.isqrt(2 * size) + 1) ** 2
    chirp = np.exp(-1j * np.pi * np.arange(size) ** 2 / size)
    kernel = np.r_[chirp, np.zeros(longer - 2 * size + 1), chirp[:0:-1]].conj()
    padded: Any = pad(x * _complex(chirp), (0, longer - size))
    spectrum = _dft(padded, longer) * _complex(np.fft.fft(kernel) / longer)
    return _dft(spectrum.conj(), longer).conj()[..., :size] * _complex(chirp)


def _rfft(frames: Tensor) -> Split:
    size = int(frames.shape[-1])
    return _dft(Split(frames, torch.zeros_like(frames)), size)[..., : size // 2 + 1]


def _irfft(spectrum: Split, size: int) -> Tensor:
    """Each bin but the first and the last stands for its mirror image too."""
    weights = _constant(np.r_[1, np.full(size // 2 - 1, 2), 1] / size)
    half: Any = spectrum.conj() * weights
    padded: Any = pad(half, (0, size // 2 - 1))
    return _dft(padded, size).real


def _unflatten(x: Tensor, axis: int, sizes: tuple[int, ...]) -> Tensor:
    axis %= x.ndim
    return x.reshape(*x.shape[:axis], *sizes, *x.shape[axis + 1 :])


def _split(x: Tensor, sizes: Any, dim: int = 0) -> tuple[Tensor, ...]:
    """The exporter's own is wrong where the last part is shorter than the others."""
    if isinstance(sizes, int):
        sizes = np.diff([*range(0, int(x.shape[dim]), sizes), int(x.shape[dim])]).tolist()
    return x.split_with_sizes(sizes, dim)


def _diagonal(x: Tensor, dim1: int, dim2: int) -> Tensor:
    return x.flatten(dim1, dim2)[..., :: int(x.shape[-1]) + 1]


_SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    torch.fft.rfft: _rfft,
    torch.fft.irfft: _irfft,
    torch.complex: Split,
    torch.polar: lambda radius, angle: Split(radius * angle.cos(), radius * angle.sin()),
    torch.view_as_complex: lambda parts: Split(parts[..., 0], parts[..., 1]),
    # onnxruntime has no ArgMax of 64-bit integers before version 1.20.
    torch.Tensor.argmax: lambda x, *args, **kwargs: x.float().argmax(*args, **kwargs),
    # The exporter lacks these, or loses track of their sizes.
    torch.eye: lambda size, **_: _constant(np.eye(int(size))),
    torch.Tensor.diagonal: _diagonal,
    torch.Tensor.movedim: lambda x, old, new: x.movedim(old % x.ndim, new % x.ndim),
    torch.Tensor.mT.__get__: lambda x: x.transpose(-2, -1),  # type: ignore[attr-defined]
    torch.Tensor.real.__get__: lambda x: x,  # type: ignore[attr-defined]
    torch.Tensor.split: _split,
    torch.Tensor.unflatten: _unflatten,
}


class _Substitutes(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.fft.rfft or function is torch.fft.irfft or Split not in types:
            function = _SUBSTITUTES.get(function, function)
            return function(*args, **(kwargs or {}))
        with self:  # The real operations inside need their substitutes too.
            return Split.__torch_function__(function, types, args, kwargs)
