"""``extract``: a waveform in, the talker out."""

import copy
import os
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchive._arguments import MAX_CHANNELS, count
from torchive.extractor import OGIVEExtractor
from torchive.pipeline.order import extract_blocks
from torchive.stages.guidance.description import Guidance, Signal, Spans, check_rate
from torchive.stages.guidance.voice import Encoder
from torchive.stages.recording import ArrayRecording
from torchive.waveform import WaveformExtractor, check_waveform

Model = str | os.PathLike[str] | OGIVEExtractor
_Audio = TypeVar("_Audio", Tensor, np.ndarray)


def load_extractor(
    *,
    blind: bool = False,
    model: Model | None = None,
    reference_channel: int | None = None,
    device: str | torch.device = "cpu",
) -> OGIVEExtractor:
    """Return the shipped model, another one, or the blind extractor, ready for inference.

    The arguments are those of :func:`extract`. An extractor that is passed in is not changed.
    """
    if blind and model is not None:
        raise ValueError("blind means no network, so it cannot go with a model: leave one out")
    if blind:
        extractor = OGIVEExtractor(wiener=True)
    elif isinstance(model, OGIVEExtractor):
        extractor = copy.deepcopy(model)
    else:
        with torch.random.fork_rng([]):  # initial weights should not use up the caller's seed
            extractor = OGIVEExtractor.from_pretrained(model)
    if reference_channel is not None:
        extractor.reference_channel = count("reference_channel", reference_channel, -MAX_CHANNELS)
    # A blind extractor has no weights that would tell extract_blocks its device.
    extractor.register_buffer("_place", torch.empty(0), persistent=False)
    return extractor.to(device).eval()


def extract(
    waveform: _Audio,
    sample_rate: int,
    *,
    blind: bool = False,
    model: Model | None = None,
    reference_channel: int | None = None,
    activity: Spans | None = None,
    other_activity: Spans | None = None,
    enrollment: Signal | None = None,
    direction: Any = None,
    array: Any = None,
    pilot: Signal | None = None,
    encoder: Encoder | None = None,
) -> _Audio:
    """Return one talker of a recording, as the reference microphone hears them.

    The result has the input's length, rate, alignment and kind: tensor or array. The arguments
    from ``activity`` on say which talker, for every item of a batch; :class:`Guidance` describes
    them. Without them it is the most prominent one, and gradients reach the waveform.

    Args:
        waveform: ``(channel, time)`` or ``(batch, channel, time)``
        sample_rate: in hertz
        blind: use no network
        model: a saved model's path, or an extractor; by default the shipped model
        reference_channel: by default the model's own, which is normally 0
    """
    rate = check_rate(sample_rate)
    guidance = Guidance(
        activity=activity,
        other_activity=other_activity,
        enrollment=enrollment,
        direction=direction,
        array=array,
        pilot=pilot,
        encoder=encoder,
    )
    given = _as_tensor(waveform)
    batch = given if given.ndim == 3 else torch.atleast_2d(given)[None]
    check_waveform(batch)
    if not batch.isfinite().all():
        raise ValueError("the waveform has samples that are NaN or infinite")
    if batch.dtype != torch.float64:
        batch = batch.float()
    extractor = load_extractor(
        blind=blind, model=model, reference_channel=reference_channel, device=batch.device
    )

    guided = any(k is not None for k in (activity, other_activity, enrollment, direction, pilot))
    if batch.requires_grad and torch.is_grad_enabled() and not guided:
        talker = WaveformExtractor(extractor, rate).to(batch.device)(batch)
    else:
        talker = batch.new_empty(len(batch), batch.shape[-1])
        for row, item in zip(talker, batch.detach().cpu().numpy(), strict=True):
            blocks = extract_blocks(ArrayRecording(item, rate), extractor, guidance)
            row.copy_(torch.from_numpy(np.concatenate([block.samples for block in blocks])))
    talker = (talker if given.ndim == 3 else talker[0]).to(given.dtype)
    return talker if isinstance(waveform, Tensor) else talker.numpy()


def _as_tensor(waveform: Any) -> Tensor:
    if isinstance(waveform, np.ndarray):
        waveform = torch.from_numpy(
            np.require(waveform, waveform.dtype.newbyteorder("="), ["C", "W"])
        )
    if not isinstance(waveform, Tensor):
        raise TypeError(
            f"expected a tensor or a NumPy array, not {type(waveform).__name__}. "
            "torchive.io.read_audio reads a file."
        )
    if waveform.ndim > 3:
        raise ValueError(
            f"expected (channel, time) or (batch, channel, time), not {tuple(waveform.shape)}"
        )
    return waveform
