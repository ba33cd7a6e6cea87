"""Write a ``WaveformExtractor`` as an ONNX graph, by tracing the module's own code."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchive import __version__
from torchive._arguments import check_export_rate, count
from torchive._extras import require
from torchive.export.real_arithmetic import InRealArithmetic
from torchive.modules.waveform import WaveformExtractor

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
    if not hasattr(torch.jit, "trace"):
        raise ImportError(
            f"export needs the tracer that torch {torch.__version__} no longer has. The 'export' "
            "extra installs one that has it: run pip install '.[export]' in the torchive folder."
        )
    with _explained("cannot be traced"):
        graph = onnx.load_from_string(_traced(module, _scene(1, channels, rate // 2 + 1, rate)))
    for axis, name in zip(graph.graph.output[0].type.tensor_type.shape.dim, _AXES, strict=True):
        axis.dim_param = name
    graph.producer_name, graph.producer_version = "torchive", __version__
    onnx.helper.set_model_props(graph, {"sample_rate": str(rate)})
    data = graph.SerializeToString()

    # The batch and length differ from the traced ones, to expose any size that became a constant.
    waveform = _scene(2, channels, 3 * rate + 7, rate)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # Errors are raised, and need not be printed too.
    with _explained(f"gives a graph that onnxruntime {runtime.__version__} cannot run"):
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


@contextmanager
def _explained(problem: str) -> Iterator[None]:
    """Turn any failure, in a user's network or in onnxruntime, into a short ``ValueError``."""
    try:
        yield
    except Exception as error:
        cause = str(error).replace("'Split' object", "a complex tensor in ONNX").partition("\n")[0]
        raise ValueError(
            f"the model {problem}: {cause[:300]}. docs/export.md lists what a network may use."
        ) from error


def _check_exportable(module: WaveformExtractor, channels: int) -> None:
    if count("channels", channels, 2) > _MOST_CHANNELS:
        raise ValueError(f"a graph may have up to {_MOST_CHANNELS} channels, not {channels}")
    if module.dereverberator is not None:
        raise ValueError("the dereverberator cannot be exported: leave dereverb out")
    check_export_rate(module.stft.sample_rate)
    if any(t.dtype != torch.float32 or not t.is_cpu for t in module.state_dict().values()):
        raise ValueError("export needs float32 on the CPU: pass module.float().cpu()")


def _scene(batch: int, channels: int, samples: int, rate: int) -> Tensor:
    """Return a test signal: a voice-like buzz and a noise, with other delays at each microphone."""
    random = torch.Generator().manual_seed(0)
    time = torch.arange(samples, dtype=torch.float64) / rate
    turns = 140 * time + 3 * torch.sin(7 * time)
    voice = ((turns % 1 - 0.5) * torch.sin(9 * time).relu()).float()
    noise = 0.03 * torch.randn(batch, samples, generator=random)
    heard = torch.stack([voice.roll(k) + noise.roll(-2 * k, 1) for k in range(channels)], 1)
    return heard + 0.003 * torch.randn(heard.shape, generator=random)


def _traced(module: WaveformExtractor, waveform: Tensor) -> bytes:
    """Use the deprecated tracing exporter. docs/export.md says why the current one will not do."""
    file = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        # The tracer warns that it is deprecated, and of each shape check that the graph omits.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            InRealArithmetic(module).train(module.training),
            (waveform,),
            file,  # type: ignore[arg-type]
            input_names=["waveform"],
            output_names=["talker"],
            dynamic_axes={"waveform": {0: "batch", 2: "time"}, "talker": dict(enumerate(_AXES))},
            opset_version=_OPSET,
            dynamo=False,
        )
    return file.getvalue()
