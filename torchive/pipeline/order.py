"""The order of the stages: the whole product on one page."""

import copy
import os
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch

from torchive.extractor import OGIVEExtractor
from torchive.io import open_audio
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import (
    Denoise,
    WaveformExtractor,
    choose_dereverberator,
    choose_postfilter,
)
from torchive.stages.brevity import held_back
from torchive.stages.clocks.devices import synchronized
from torchive.stages.denoising import Denoiser, denoised
from torchive.stages.guidance import Guidance
from torchive.stages.microphones import Screened
from torchive.stages.recording import Recording, channel_names
from torchive.stages.room import dereverberated
from torchive.stages.talkers.following import follow, lone_microphone, nearest_channel


class Block(NamedTuple):
    """A piece of the output.

    Attributes:
        samples: ``(time,)``
        pilot: in 0..1, four values a second: where the extractor took the talker to be
    """

    samples: np.ndarray
    pilot: np.ndarray


def extract_blocks(
    reader: Recording | Sequence[Recording],
    extractor: OGIVEExtractor,
    guidance: Guidance | None = None,
    *,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
) -> Generator[Block, None, int]:
    """Yield the talker of a recording in order, in pieces that add up to its length.

    The keyword arguments are those of :func:`extract`. The generator returns the channel at which
    the talker is heard: the extractor's reference, or the one that replaced it for a fault.

    Args:
        reader: from ``torchive.io.open_audio``. It may be read more than once. With ``sync`` it
            may be several, one for each device, whose channels are counted through.
        extractor: the work is done on its device
        guidance: which talker; by default the most prominent one when the speech begins
    """
    stages = Stages(reader, extractor, sync, dereverb, denoise, max_attenuation)
    with _opened(guidance or Guidance()) as guidance:
        if len(stages.screened.names) == 1:
            talker = lone_microphone(stages.recording)
        else:
            talker = follow(stages.recording, stages.module, guidance)
            talker = (held_back(piece, stages.recording) for piece in talker)
        if (denoiser := stages.denoiser()) is not None:
            talker = denoised(talker, denoiser)
        for piece in talker:
            yield Block(piece.samples, piece.pilot)
    stages.report()
    return stages.screened.used_reference()


def best_channel(
    reader: Recording | Sequence[Recording],
    extractor: OGIVEExtractor,
    guidance: Guidance | None = None,
    *,
    sync: bool = False,
) -> int:
    """Return the channel nearest to the talker, if it is clearly better than the reference.

    It takes what :func:`extract_blocks` takes, and reads only until it has met the talker.
    """
    stages = Stages(reader, extractor, sync, False, False, None)
    with _opened(guidance or Guidance()) as guidance, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the extraction will give them
        return nearest_channel(stages.recording, stages.module, guidance)


class Stages:
    """What comes before and after the choice of talkers.

    Attributes:
        recording: on one clock, mended, and dereverberated if that was asked for
        module: the extractor at its rate
    """

    def __init__(
        self,
        reader: Recording | Sequence[Recording],
        extractor: OGIVEExtractor,
        sync: bool,
        dereverb: bool | Dereverberator,
        denoise: Denoise,
        max_attenuation: float | None,
    ) -> None:
        device = next(chain(extractor.parameters(), extractor.buffers()), torch.empty(0)).device
        self.postfilter = choose_postfilter(denoise, max_attenuation)
        if self.postfilter is not None:
            self.postfilter = copy.deepcopy(self.postfilter).to(device).eval()
        self.dereverberator, self.max_attenuation = choose_dereverberator(dereverb), max_attenuation
        files = list(reader) if isinstance(reader, Sequence) else [reader]
        names = channel_names(files)
        reference = _check(files, len(names), extractor.reference_channel, sync, bool(denoise))

        recording = synchronized(files, reference) if sync else files[0]
        recording = self.screened = Screened(recording, reference, names)
        if self.dereverberator is not None:
            recording = dereverberated(recording, self.dereverberator, device)
        self.recording: Recording = recording
        self.module = WaveformExtractor(extractor, recording.sample_rate).to(device)

    def denoiser(self) -> Denoiser | None:
        """Return a denoiser for one talker, if that was asked for."""
        if self.postfilter is None:
            return None
        dry = self.dereverberator is not None
        return Denoiser(self.postfilter, self.recording.sample_rate, dry, self.max_attenuation)

    def report(self) -> None:
        """Warn of what screening found."""
        self.screened.report(self.postfilter is not None)


def _check(files: list[Recording], channels: int, reference: int, sync: bool, denoise: bool) -> int:
    """Refuse what cannot be worked on, and return the reference channel, counted from 0."""
    if len(files) > 1 and not sync:
        raise ValueError("several readers need sync=True. Files on one clock open as one reader.")
    if not channels:
        raise ValueError("the recording has no samples")
    if channels < 2 and not denoise:
        raise ValueError(
            "the recording has one channel, and extraction needs at least two microphones: "
            "it tells talkers apart by where their sound comes from. If each microphone has "
            "its own file, give them together (--merge). `enhance` denoises a single one."
        )
    if not -channels <= reference < channels:
        raise ValueError(
            f"the reference channel is {reference}, but the recording's channels are 0 to "
            f"{channels - 1}"
        )
    return reference % channels


@contextmanager
def _opened(guidance: Guidance) -> Iterator[Guidance]:
    """Give the guidance with a reader in place of each path."""
    with ExitStack() as files:
        readers = {
            name: files.enter_context(open_audio(signal))
            for name in ("enrollment", "pilot")
            if isinstance(signal := getattr(guidance, name), str | os.PathLike)
        }
        yield replace(guidance, **readers)  # type: ignore[arg-type]
