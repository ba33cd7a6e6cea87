"""The pipeline for waveforms in memory: ``extract``, ``separate`` and the like."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchive._arguments import count
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import Denoise, WaveformExtractor, check_waveform
from torchive.pipeline.models import Model, at_channel, load_models
from torchive.pipeline.order import Pipeline
from torchive.pipeline.reporting import warn_of_left_out, warn_of_others
from torchive.pipeline.results import Result
from torchive.pipeline.settings import Settings
from torchive.segments import Span
from torchive.stages import screening
from torchive.stages.embedding import Encoder
from torchive.stages.guidance.description import Guidance, Signal, check_rate, check_signal
from torchive.stages.recording import ArrayRecording, Recording, Source
from torchive.stages.screening import Finding

_Audio = TypeVar("_Audio", Tensor, np.ndarray)


def extract(
    waveform: _Audio,
    sample_rate: int,
    *,
    blind: bool = False,
    model: Model | None = None,
    reference_channel: int | Literal["best"] | None = None,
    activity: Sequence[Span] | None = None,
    other_activity: Sequence[Span] | None = None,
    enrollment: Signal | None = None,
    direction: Any = None,
    array: Any = None,
    pilot: Signal | None = None,
    encoder: Encoder | None = None,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
    strength: float = 1.0,
    keep_channels: bool = False,
    playback: Any = None,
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
        strength: from 0 to 1, the share of the result in a mix with the original
        keep_channels: return the talker as each microphone hears them, ``(channel, time)``
        playback: what a loudspeaker played, whose echo is removed: ``(time,)`` or ``(2, time)`` at
            the same rate, or ``(samples, sample_rate)``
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
    settings = Settings(
        blind=blind,
        model=model,
        reference_channel=reference_channel,
        encoder=encoder,
        device=str(batch.device),
        sync=sync,
        dereverb=dereverb,
        denoise=denoise,
        max_attenuation=max_attenuation,
        strength=strength,
        keep_channels=keep_channels,
    )
    guided = any(k is not None for k in (activity, other_activity, enrollment, direction, pilot))
    played = _playback(playback, rate)
    plain = not (guided or sync or settings.nearest or keep_channels or played)
    if batch.requires_grad and torch.is_grad_enabled() and plain:
        talker = _with_gradients(batch, rate, settings)
    else:
        models = load_models(settings)
        talker = batch.new_empty(batch.shape if keep_channels else batch.shape[::2])
        for row, item in zip(talker, batch, strict=True):
            result = Pipeline([_recording(item, rate)], settings, models, played).run(guidance)
            row.copy_(_joined(result)[0])
            warn_of_left_out(result.outputs[0].left_out, guidance)
    return _like(waveform, (talker if given.ndim == 3 else talker[0]).to(given.dtype))


def _with_gradients(batch: Tensor, rate: int, settings: Settings) -> Tensor:
    """Screen each item, and run the differentiable module on the whole batch."""
    batch = batch if batch.dtype == torch.float64 else batch.float()
    extractor = at_channel(load_models(settings).extractor, settings.reference_channel)
    screenings = [screen(item, rate, extractor.reference_channel) for item in batch]
    for finding in (finding for found in screenings for finding in found.findings):
        warnings.warn(finding.message, stacklevel=3)
    module = WaveformExtractor(
        extractor,
        rate,
        dereverb=settings.dereverb,
        denoise=settings.denoise,
        max_attenuation=settings.max_attenuation,
    )
    talker = module.to(batch.device)(torch.stack([found.waveform for found in screenings]))
    if settings.strength == 1:
        return talker
    original = batch[range(len(batch)), [found.reference_channel for found in screenings]]
    return original.lerp(talker, settings.strength)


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


class Separation(NamedTuple, Generic[_Audio]):
    """What :func:`separate` found.

    Attributes:
        tracks: ``(person, time)``, in order of first appearance
        spans: for each track, the ``(start, end)`` seconds in which it has speech
    """

    tracks: _Audio
    spans: list[list[Span]]


def separate(
    waveform: _Audio,
    sample_rate: int,
    *,
    speakers: int | None = None,
    everyone: bool = False,
    blind: bool = False,
    model: Model | None = None,
    reference_channel: int | Literal["best"] = "best",
    encoder: Encoder | None = None,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
    others: bool = False,
    strength: float = 1.0,
    keep_channels: bool = False,
    playback: Any = None,
) -> Separation[_Audio]:
    """Return a track for each person who speaks in a recording, and when they speak.

    The tracks have the input's length, rate, alignment and kind: tensor or array. No gradient
    passes. The other arguments are those of :func:`extract`.

    Args:
        waveform: ``(channel, time)``
        sample_rate: in hertz
        speakers: how many people speak, if that is known
        everyone: return one track, with all the people and without the noise
        reference_channel: one for everybody, or ``"best"``: each person's nearest microphone,
            where that is clearly better than the first
        encoder: recognises a person in another seat; by default that of the ``enrollment`` extra
        others: add a last track with the speech that belongs to none of the people. Without it,
            such speech gets a warning.
    """
    rate, given = check_rate(sample_rate), _one_recording(waveform)
    settings = Settings(
        wanted="everyone" if everyone else "all_speakers",
        speakers=speakers,
        blind=blind,
        model=model,
        reference_channel=reference_channel,
        encoder=encoder,
        device=str(given.device),
        sync=sync,
        dereverb=dereverb,
        denoise=denoise,
        max_attenuation=max_attenuation,
        strength=strength,
        keep_channels=keep_channels,
    )
    result = Pipeline([_recording(given, rate)], settings, None, _playback(playback, rate)).run()
    tracks, spans = _joined(result).to(given), [output.spans for output in result.outputs]
    if not (everyone or others):
        tracks = tracks[:-1]
        warn_of_others(spans.pop())
    return Separation(_like(waveform, tracks), spans)


def locate(
    waveform: _Audio, sample_rate: int, array: Any, speakers: int | None = None
) -> list[float]:
    """Return the azimuth of each person who speaks, in degrees and in order of first appearance.

    It turns from the x axis towards the y axis, as ``direction`` does. A line of microphones cannot
    tell its two sides apart, and gives the smaller of the two angles.

    Args:
        waveform: ``(channel, time)``
        sample_rate: in hertz
        array: the microphones' positions in metres, ``(channel, 3)`` or ``(channel, 2)``
        speakers: how many people speak, if that is known
    """
    given = _one_recording(waveform)
    settings = Settings(wanted="all_speakers", speakers=speakers, device=str(given.device))
    pipeline = Pipeline([_recording(given, check_rate(sample_rate))], settings)
    result = pipeline.run(Guidance(array=array))
    for _ in result.blocks():
        pass
    return [output.azimuth for output in result.outputs if output.azimuth is not None]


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
    recording = Recording.of(_recording(given, check_rate(sample_rate)))
    found = screening.screen(recording, channels[reference_channel])
    mended = torch.from_numpy(next(found.recording.blocks(given.shape[1])).copy()).to(given)
    if given.requires_grad:
        slopes = given.new_tensor(found.gains) * mended.any(1)
        mended = mended + (given - given.detach()) * slopes[:, None]
    return Screening(_like(waveform, mended), found.reference, found.findings)


def _one_recording(waveform: Any) -> Tensor:
    given = torch.atleast_2d(_as_tensor(waveform))
    if given.ndim == 3:
        raise ValueError(
            f"expected one recording, (channel, time), not {tuple(given.shape)}: each has its own "
            "number of people, so take the items of a batch one by one"
        )
    _check_samples(given[None])
    return given


def _recording(waveform: Tensor, rate: int) -> ArrayRecording:
    samples = waveform.detach().to("cpu", torch.promote_types(waveform.dtype, torch.float32))
    return ArrayRecording(samples.numpy(), rate)


def _playback(playback: Any, rate: int) -> Source | None:
    if playback is None:
        return None
    return check_signal(playback if isinstance(playback, tuple) else (playback, rate), "playback")


def _joined(result: Result) -> Tensor:
    """Return all of a result's samples, ``(output, ..., time)``."""
    rows = [np.stack([block.samples for block in blocks]) for blocks in result.blocks()]
    return torch.from_numpy(np.concatenate(rows, -1))


def _like(waveform: _Audio, result: Tensor) -> _Audio:
    return result if isinstance(waveform, Tensor) else result.numpy()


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
