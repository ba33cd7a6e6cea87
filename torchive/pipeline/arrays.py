"""The pipeline for waveforms in memory: ``extract``, ``enhance`` and ``screen``."""

import copy
import os
import warnings
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchive._arguments import MAX_CHANNELS, count
from torchive.extractor import OGIVEExtractor
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import Denoise, WaveformExtractor, check_waveform, choose_postfilter
from torchive.pipeline.order import best_channel, extract_blocks
from torchive.stages.guidance.description import Guidance, Signal, Spans, check_rate
from torchive.stages.guidance.voice import Encoder
from torchive.stages.microphones import Finding, Screened
from torchive.stages.recording import ArrayRecording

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
    reference_channel: int | Literal["best"] | None = None,
    activity: Spans | None = None,
    other_activity: Spans | None = None,
    enrollment: Signal | None = None,
    direction: Any = None,
    array: Any = None,
    pilot: Signal | None = None,
    encoder: Encoder | None = None,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
) -> _Audio:
    """Return one talker of a recording, as the reference microphone hears them.

    The result has the input's length, rate, alignment and kind: tensor or array. The arguments
    from ``activity`` to ``encoder`` say which talker, for every item of a batch;
    :class:`Guidance` describes them. Without them it is the most prominent one, and gradients
    reach the waveform. Faulty microphones are mended first, with a warning: see :func:`screen`.

    Args:
        waveform: ``(channel, time)`` or ``(batch, channel, time)``
        sample_rate: in hertz
        blind: use no network
        model: a saved model's path, or an extractor; by default the shipped model
        reference_channel: by default the model's own, which is normally 0. ``"best"`` is the
            microphone nearest to the talker, where that is clearly better. No gradient passes then.
        sync: find the channels that are on other clocks, and line them up with the reference
        dereverb: remove the late reverberation first
        denoise: end with the shipped post-filter, or with a ``PostFilter`` or its path
        max_attenuation: in dB, the most by which the post-filter turns anything down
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
    _check_samples(batch)
    if batch.dtype != torch.float64:
        batch = batch.float()
    best = isinstance(reference_channel, str) and reference_channel == "best"
    channel: Any = None if best else reference_channel
    extractor = load_extractor(
        blind=blind, model=model, reference_channel=channel, device=batch.device
    )
    usual = extractor.reference_channel

    guided = any(k is not None for k in (activity, other_activity, enrollment, direction, pilot))
    options: dict[str, Any] = {
        "dereverb": dereverb,
        "denoise": denoise,
        "max_attenuation": max_attenuation,
    }
    if batch.requires_grad and torch.is_grad_enabled() and not (guided or sync or best):
        screenings = [screen(item, rate, extractor.reference_channel) for item in batch]
        for finding in (finding for found in screenings for finding in found.findings):
            warnings.warn(finding.message, stacklevel=2)
        mended = torch.stack([found.waveform for found in screenings])
        talker = WaveformExtractor(extractor, rate, **options).to(batch.device)(mended)
    else:
        if denoise:  # loaded once for all items
            options["denoise"] = choose_postfilter(denoise, max_attenuation)
        talker = batch.new_empty(len(batch), batch.shape[-1])
        for row, item in zip(talker, batch.detach().cpu().numpy(), strict=True):
            recording, extractor.reference_channel = ArrayRecording(item, rate), usual
            if best and len(item) > 1:
                extractor.reference_channel = best_channel(
                    recording, extractor, guidance, sync=sync
                )
            blocks = extract_blocks(recording, extractor, guidance, sync=sync, **options)
            row.copy_(torch.from_numpy(np.concatenate([block.samples for block in blocks])))
    talker = (talker if given.ndim == 3 else talker[0]).to(given.dtype)
    return talker if isinstance(waveform, Tensor) else talker.numpy()


def enhance(
    waveform: _Audio,
    sample_rate: int,
    *,
    dereverb: bool | Dereverberator = True,
    denoise: Denoise = True,
    **options: Any,
) -> _Audio:
    """Return one talker as clean as they can be made: :func:`extract`, dereverberated and denoised.

    It takes every argument of :func:`extract`, and a single microphone too.
    """
    return extract(waveform, sample_rate, dereverb=dereverb, denoise=denoise, **options)


@dataclass(frozen=True)
class Screening(Generic[_Audio]):
    """What :func:`screen` made of a recording.

    Attributes:
        waveform: ``(channel, time)``, mended. A channel is zero while it cannot be used.
        reference_channel: the one that was asked for, or the first healthy one
        findings: the faults. A healthy recording has none.
    """

    waveform: _Audio
    reference_channel: int
    findings: tuple[Finding, ...]


def screen(waveform: _Audio, sample_rate: int, reference_channel: int = 0) -> Screening[_Audio]:
    """Find and mend faulty microphones, as :func:`extract` does first. It warns of nothing.

    Gradients pass to the channels that are used, as if the repairs were constants.

    Args:
        waveform: ``(channel, time)``, a tensor on any device or an array
        sample_rate: in hertz
        reference_channel: the microphone whose level and timing count
    """
    given = _as_tensor(waveform)
    if given.ndim != 2:
        raise ValueError(f"expected one recording, (channel, time), not {tuple(given.shape)}")
    _check_samples(given[None])
    channels = range(len(given))
    if count("reference_channel", reference_channel, -len(given)) >= len(given):
        raise ValueError(
            f"reference_channel is {reference_channel}, but the channels are 0 to {channels[-1]}"
        )
    samples = given.detach().to("cpu", torch.promote_types(given.dtype, torch.float32)).numpy()
    reference = channels[reference_channel]
    found = Screened(ArrayRecording(samples, check_rate(sample_rate)), reference, channels)
    mended = torch.from_numpy(np.concatenate(list(found.blocks(samples.shape[1])), 1)).to(given)
    if given.requires_grad:
        slopes = given.new_tensor(found.gains) * mended.any(1)
        mended = mended + (given - given.detach()) * slopes[:, None]
    result = mended if isinstance(waveform, Tensor) else mended.numpy()
    return Screening(result, found.used_reference(), tuple(found.findings()))


def _check_samples(batch: Tensor) -> None:
    check_waveform(batch)
    if batch.numel() and not torch.stack(batch.detach().aminmax()).isfinite().all():
        raise ValueError("the waveform has samples that are NaN or infinite")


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
