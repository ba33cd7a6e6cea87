"""Write one step of a live stream as an ONNX graph, with its state as inputs and outputs."""

import io
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchive import __version__
from torchive._extras import require
from torchive.export.offline import _OPSET, AGREEMENT, _explained, _scene
from torchive.export.real_arithmetic import _Substitutes
from torchive.live import LiveEnhancer
from torchive.live.stream import Stream

_CHECKED_HOPS = 40


def live_to_onnx(enhancer: LiveEnhancer) -> tuple[bytes, float]:
    """Return a serialised graph of one hop of ``enhancer``, and its agreement with it in dB.

    The graph takes ``samples``, float32 ``(channel, hop)``, then ``playback`` if the enhancer has
    one, and then ``state_0``, ``state_1`` and so on, which start as zeros. It gives ``talker``,
    ``(hop,)`` and one hop late, ``speech``, and each ``next_state_N``. A graph that onnxruntime
    does not run to 40 dB of the enhancer is refused.
    """
    onnx, runtime = require("onnx", "export"), require("onnxruntime", "export")
    stream = enhancer.stream
    if any(t.dtype != torch.float32 or not t.is_cpu for t in stream.state_dict().values()):
        raise ValueError("export needs a model in float32 on the CPU")
    sound = _scene(1, stream.channels, _CHECKED_HOPS * stream.hop, stream.sample_rate)[0]
    feeds = {"samples": sound}
    if stream.playback_channels:
        feeds["playback"] = sound[:1].roll(-stream.hop, 1).expand(stream.playback_channels, -1)
    hops = [
        dict(zip(feeds, (part.contiguous() for part in parts), strict=True))
        for parts in zip(*(x.split(stream.hop, 1) for x in feeds.values()), strict=True)
    ]
    step = _Step(stream)
    states = {
        f"state_{k}": torch.zeros_like(part) for k, part in enumerate(step.tensors(step.shape))
    }
    graph = onnx.load_from_string(_traced(step, hops[0], states))
    graph.producer_name, graph.producer_version = "torchive", __version__
    onnx.helper.set_model_props(graph, {"sample_rate": str(stream.sample_rate)})
    data = graph.SerializeToString()

    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    with _explained("gives a graph that onnxruntime cannot load"):
        session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    state, arrays = stream.initial_state(), [part.numpy() for part in states.values()]
    error = signal = 1e-20
    for hop in hops:
        inputs = {name: part.numpy() for name, part in hop.items()}
        output, _, *arrays = session.run(None, inputs | dict(zip(states, arrays, strict=True)))
        with torch.no_grad():
            playback = hop["playback"][None] if "playback" in hop else None
            expected, _, state = stream(hop["samples"][None], playback, state)
        error += np.square(output - expected.numpy()).sum()
        signal += float(expected.square().sum())
    agreement = float(10 * np.log10(signal / error))
    if not agreement >= AGREEMENT:
        raise ValueError(
            f"the exported graph agrees with the model to only {agreement:.0f} dB, where "
            f"{AGREEMENT:.0f} are needed. A network's state must be real, and start as zeros."
        )
    return data, agreement


def _traced(step: nn.Module, hop: dict[str, Tensor], states: dict[str, Tensor]) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad(), _explained("cannot be exported"):
        warnings.simplefilter("ignore")  # The tracer warns of each check of a size.
        torch.onnx.export(
            step,
            (*hop.values(), *states.values()),
            file,  # type: ignore[arg-type]
            input_names=[*hop, *states],
            output_names=["talker", "speech", *(f"next_{name}" for name in states)],
            opset_version=_OPSET,
            dynamo=False,
        )
    return file.getvalue()


class _Step(nn.Module):
    """A stream's step on a flat list of tensors, in real arithmetic and without a batch."""

    def __init__(self, stream: Stream) -> None:
        super().__init__()
        self.stream = stream
        self.train(stream.model.training)
        state = stream.initial_state()
        # A user's network shows the shape of its state only after a step.
        with torch.no_grad():
            playback = None if state.playback is None else state.playback[..., : stream.hop]
            self.shape = stream(state.samples, playback, state)[2]

    @staticmethod
    def tensors(state: Any) -> list[Tensor]:
        return [leaf for leaf in tree_leaves(state) if isinstance(leaf, Tensor)]

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = iter(inputs)
        samples = next(given)[None]
        playback = next(given)[None] if self.stream.playback_channels else None
        state = tree_map_only(Tensor, lambda _: next(given), self.shape)
        with _Substitutes():
            output, speech, state = self.stream(samples, playback, state)
        return output[0], speech[0], *self.tensors(state)
