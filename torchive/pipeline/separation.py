"""Every talker of a meeting: ``separate`` for a waveform, ``find_speakers`` for a file."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Generic, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchive._arguments import count
from torchive.extractor import OGIVEExtractor
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import Denoise
from torchive.pipeline.arrays import Model, _as_tensor, _Audio, _check_samples, load_extractor
from torchive.pipeline.order import Block, Stages
from torchive.stages.denoising import denoised
from torchive.stages.guidance.description import check_rate
from torchive.stages.guidance.voice import Encoder
from torchive.stages.recording import ArrayRecording, Recording
from torchive.stages.talkers.blocks import Extracted
from torchive.stages.talkers.separating import Talkers
from torchive.stages.talkers.spans import union

Spans = list[tuple[float, float]]


class Meeting:
    """The people of a recording, in order of first appearance. :func:`find_speakers` makes it.

    Attributes:
        spans: for each person, the ``(start, end)`` seconds in which they speak
        reference_channels: for each person, the channel as which they are extracted
    """

    def __init__(self, stages: Stages, talkers: Talkers) -> None:
        self._stages, self._talkers = stages, talkers
        self.spans: list[Spans] = [_listed(spans) for spans in talkers.spans]
        screened = stages.screened
        self.reference_channels = [
            screened.used_reference() if channel == screened.reference else channel
            for channel in talkers.channels
        ]

    def blocks(self) -> Iterator[list[Block]]:
        """Read the recording again, and yield a piece of each person's track at a time."""
        denoisers = [self._stages.denoiser() for _ in self.spans]
        # A denoiser answers with the piece before, so it needs one more call at the end.
        end: Sequence[Extracted | None] = [None] * len(denoisers)
        for pieces in chain(self._talkers.tracks(), [end]):
            pairs = zip(denoisers, pieces, strict=True)
            done = [piece if denoiser is None else denoiser(piece) for denoiser, piece in pairs]
            if blocks := [Block(piece.samples, piece.pilot) for piece in done if piece is not None]:
                yield blocks

    def everyone(self) -> Iterator[Block]:
        """Read the recording again, and yield one track with all the people and no noise."""
        pieces = self._talkers.everyone()
        if (denoiser := self._stages.denoiser()) is not None:
            pieces = denoised(pieces, denoiser)
        for piece in pieces:
            yield Block(piece.samples, piece.pilot)


def find_speakers(
    reader: Recording | Sequence[Recording],
    extractor: OGIVEExtractor,
    *,
    speakers: int | None = None,
    nearest: bool = True,
    encoder: Encoder | None = None,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
) -> Meeting:
    """Read a recording of any length once, and return who speaks when, ready to be extracted.

    The other arguments are those of :func:`separate`.

    Args:
        reader: as for :func:`extract_blocks`. It must stay open while the tracks are read.
        extractor: the work is done on its device
        nearest: give each person at their nearest microphone, where that is clearly better than
            the extractor's reference channel
    """
    speakers = None if speakers is None else count("speakers", speakers, 1)
    stages = Stages(reader, extractor, sync, dereverb, denoise, max_attenuation)
    talkers = Talkers(stages.recording, stages.module, speakers, nearest, encoder)
    stages.report()
    return Meeting(stages, talkers)


class Separation(NamedTuple, Generic[_Audio]):
    """What :func:`separate` found.

    Attributes:
        tracks: ``(person, time)``, in order of first appearance
        spans: for each track, the ``(start, end)`` seconds in which it has speech
    """

    tracks: _Audio
    spans: list[Spans]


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
    """
    rate, given = check_rate(sample_rate), _as_tensor(waveform)
    if given.ndim == 3:
        raise ValueError(
            f"expected one recording, (channel, time), not {tuple(given.shape)}: each has its own "
            "number of people, so separate the items of a batch one by one"
        )
    _check_samples(torch.atleast_2d(given)[None])
    samples = torch.atleast_2d(given.detach())
    samples = samples.to("cpu", torch.promote_types(given.dtype, torch.float32))
    nearest = isinstance(reference_channel, str) and reference_channel == "best"
    extractor = load_extractor(
        blind=blind,
        model=model,
        reference_channel=None if nearest else reference_channel,  # type: ignore[arg-type]
        device=given.device,
    )
    meeting = find_speakers(
        ArrayRecording(samples.numpy(), rate),
        extractor,
        speakers=speakers,
        nearest=nearest,
        encoder=encoder,
        sync=sync,
        dereverb=dereverb,
        denoise=denoise,
        max_attenuation=max_attenuation,
    )
    spans: list[Spans] = meeting.spans
    if everyone:
        spans = [_listed(union(np.array([*chain(*spans)]).reshape(-1, 2)))]
    tracks, done = given.new_zeros(len(spans), samples.shape[1]), 0
    for blocks in ([block] for block in meeting.everyone()) if everyone else meeting.blocks():
        piece = torch.from_numpy(np.stack([block.samples for block in blocks]))
        tracks[:, done : done + piece.shape[1]] = piece
        done += piece.shape[1]
    result: Any = tracks if isinstance(waveform, Tensor) else tracks.numpy()
    return Separation(result, spans)


def _listed(spans: np.ndarray) -> Spans:
    return [(round(start, 3), round(end, 3)) for start, end in spans.tolist()]
