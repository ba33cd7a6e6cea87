"""Write a ``WaveformExtractor`` as an ONNX graph, which runs without Python.

The module's own code is traced. Its Fourier transforms give split tensors here, so everything
between them is in real arithmetic.
"""

import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchive import __version__
from torchive._arguments import count
from torchive._extras import require
from torchive.kernels.split import Split
from torchive.modules.waveform import WaveformExtractor
from torchive.pilots import PilotNetwork

__all__ = ["to_onnx"]

AGREEMENT = 40.0
"""In dB, the least by which the graph's error must lie below the module's output."""

_AXES = ("batch", "time")
_OPSET = 17
_MOST_CHANNELS = 32  # The solver is unrolled over them.


def to_onnx(module: WaveformExtractor, channels: int) -> tuple[bytes, float]:
    """Return a serialised graph, and its agreement with the module in dB.

    The graph takes ``waveform``, float32 ``(batch, channels, time)``, and gives ``talker``,
    ``(batch, time)``. One that onnxruntime does not run to 40 dB of the module is refused.
    """
    onnx, runtime = require("onnx", "export"), require("onnxruntime", "export")
    _check_exportable(module, channels)
    rate = module.stft.sample_rate
    graph = onnx.load_from_string(_traced(module, _scene(1, channels, rate // 2, rate)))
    for axis, name in zip(graph.graph.output[0].type.tensor_type.shape.dim, _AXES, strict=True):
        axis.dim_param = name
    graph.producer_name, graph.producer_version = "torchive", __version__
    onnx.helper.set_model_props(graph, {"sample_rate": str(rate)})
    data = graph.SerializeToString()

    # Another batch and length than were traced, so that a size that got fixed shows.
    waveform = _scene(2, channels, 3 * rate + 7, rate)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    (output,) = session.run(None, {"waveform": waveform.numpy()})
    with torch.no_grad():
        expected = module(waveform).numpy()
    error = np.square(output - expected).sum(1) / np.square(expected).sum(1)
    agreement = float(-10 * np.log10(error.max() + 1e-20))
    if not agreement >= AGREEMENT:
        raise ValueError(
            f"the exported graph agrees with the model to only {agreement:.0f} dB, where "
            f"{AGREEMENT:.0f} are needed"
        )
    return data, agreement


def _check_exportable(module: WaveformExtractor, channels: int) -> None:
    if count("channels", channels, 2) > _MOST_CHANNELS:
        raise ValueError(f"a graph may have up to {_MOST_CHANNELS} channels, not {channels}")
    if module.dereverberator is not None:
        raise ValueError("the dereverberator cannot be exported: leave dereverb out")
    network, score = module.extractor.pilot_network, module.extractor.score
    if not isinstance(score, str) or not (network is None or type(network) is PilotNetwork):
        raise ValueError(
            "a pilot network or score module of your own cannot be exported: it takes complex "
            "tensors, and ONNX has none"
        )
    if any(t.dtype != torch.float32 or not t.is_cpu for t in module.state_dict().values()):
        raise ValueError("export needs float32 on the CPU: pass module.float().cpu()")


def _scene(batch: int, channels: int, samples: int, rate: int) -> Tensor:
    """Return a voice-like buzz in syllables and a noise, which each microphone hears later."""
    random = torch.Generator().manual_seed(0)
    time = torch.arange(samples, dtype=torch.float64) / rate
    turns = 140 * time + 3 * torch.sin(7 * time)
    voice = ((turns % 1 - 0.5) * torch.sin(9 * time).relu()).float()
    noise = 0.03 * torch.randn(batch, samples, generator=random)
    heard = torch.stack([voice.roll(k) + noise.roll(-2 * k, 1) for k in range(channels)], 1)
    return heard + 0.003 * torch.randn(heard.shape, generator=random)


def _traced(module: WaveformExtractor, waveform: Tensor) -> bytes:
    """Use the tracing exporter, which is many times quicker than ``torch.export`` on this graph."""
    file = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # of each check of a size, which the graph leaves out
        torch.onnx.export(
            _InRealArithmetic(module).train(module.training),
            (waveform,),
            file,  # type: ignore[arg-type]
            input_names=["waveform"],
            output_names=["talker"],
            dynamic_axes={"waveform": {0: "batch", 2: "time"}, "talker": dict(enumerate(_AXES))},
            opset_version=_OPSET,
            dynamo=False,
        )
    return file.getvalue()


class _InRealArithmetic(torch.nn.Module):
    def __init__(self, module: WaveformExtractor) -> None:
        super().__init__()
        self.module = module

    def forward(self, waveform: Tensor) -> Tensor:
        with _Substitutes():
            return self.module(waveform)


def _constant(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


def _roots(rows: int, columns: int, size: int) -> Split:
    turns = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / size)
    return Split(_constant(turns.real), _constant(turns.imag))


def _dft(x: Split, size: int) -> Split:
    """Transform the last axis by one Cooley-Tukey step, with a matrix for each factor of ``size``.

    ONNX's own DFT is missing from many runtimes.
    """
    rows = max(k for k in range(1, math.isqrt(size) + 1) if size % k == 0)
    columns = size // rows
    table = (_roots(rows, rows, rows) @ x.reshape(-1, rows, columns)) * _roots(rows, columns, size)
    return (table @ _roots(columns, columns, columns)).mT.reshape(x.shape)


def _rfft(frames: Tensor) -> Split:
    size = int(frames.shape[-1])
    return _dft(Split(frames, torch.zeros_like(frames)), size)[..., : size // 2 + 1]


def _irfft(spectrum: Split, size: int) -> Tensor:
    """Each bin but the first and the last stands for its mirror image too."""
    weights = _constant(np.r_[1, np.full(size // 2 - 1, 2), 1] / size)
    half: Any = spectrum.conj() * weights
    padded: Any = torch.nn.functional.pad(half, (0, size // 2 - 1))
    return _dft(padded, size).real


def _unflatten(x: Tensor, axis: int, sizes: tuple[int, ...]) -> Tensor:
    axis %= x.ndim
    return x.reshape(*x.shape[:axis], *sizes, *x.shape[axis + 1 :])


def _diagonal(x: Tensor, dim1: int, dim2: int) -> Tensor:
    return x.flatten(dim1, dim2)[..., :: int(x.shape[-1]) + 1]


_SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    torch.fft.rfft: _rfft,
    torch.fft.irfft: _irfft,
    # The exporter lacks these, or loses track of their sizes.
    torch.eye: lambda size, **_: _constant(np.eye(int(size))),
    torch.Tensor.diagonal: _diagonal,
    torch.Tensor.mT.__get__: lambda x: x.transpose(-2, -1),  # type: ignore[attr-defined]
    torch.Tensor.real.__get__: lambda x: x,  # type: ignore[attr-defined]
    torch.Tensor.unflatten: _unflatten,
}


class _Substitutes(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.fft.rfft or function is torch.fft.irfft or Split not in types:
            function = _SUBSTITUTES.get(function, function)
            return function(*args, **(kwargs or {}))
        with self:  # for the real operations that it comes down to
            return Split.__torch_function__(function, types, args, kwargs)
