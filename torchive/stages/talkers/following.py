"""Follow one talker through a recording of any length, a block at a time."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch

from torchive.modules.waveform import WaveformExtractor
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance import kinds_of
from torchive.stages.guidance.description import Guidance
from torchive.stages.recording import Recording
from torchive.stages.talkers.blocks import Blocks, Extracted, Seams
from torchive.stages.talkers.choosing import Choice
from torchive.stages.talkers.hearing import Speech
from torchive.stages.talkers.people import People
from torchive.stages.talkers.scouting import scout
from torchive.stages.talkers.thresholds import LIMITS
from torchive.stages.talkers.tracks import Track

__all__ = ["Extracted", "follow", "lone_microphone", "nearest_channel"]

_PIECE = 20  # seconds of a lone microphone that are denoised at once


@torch.no_grad()
def follow(
    recording: Recording, module: WaveformExtractor, guidance: Guidance
) -> Iterator[Extracted]:
    """Yield the talker whom the guidance means, or else the most prominent one."""
    blocks = Blocks(recording, module)
    seams = Seams(blocks)
    for chunk, talker in _followed(blocks, guidance):
        piece = seams.piece(chunk, talker)
        del chunk, talker
        yield piece


def lone_microphone(recording: Recording) -> Iterator[Extracted]:
    """Yield a mono recording as a talker from whom nothing was removed."""
    rate = recording.sample_rate
    for (samples,) in recording.blocks(_PIECE * rate):
        yield Extracted(
            samples, np.zeros_like(samples), np.ones(-(-4 * len(samples) // rate), "f4")
        )


def _followed(blocks: Blocks, guidance: Guidance) -> Iterator[tuple[Chunk, SourceEstimate]]:
    kinds = kinds_of(guidance, blocks.recording, blocks.channels)
    people = People(guidance.encoder)
    start, chunk, talker, doubts = scout(blocks, kinds, people)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    if start:
        track = Track()
        track.remember(chunk, talker, talker.pilot, [])
        for before in blocks.chunks(0, start + blocks.overlap):
            passed = track.passed(before)  # a word that was missed stays
            yield before, track.pause(before, passed * Speech.of(before, passed).frames())

    if chunk.start == start and blocks.ends(chunk):
        yield chunk, talker
        if kinds or not _speech_remains(chunk, talker):
            return
        choice = Choice(people, kinds, chunk, talker)
    else:
        choice = Choice(people, kinds, chunk, talker)
        del talker
        for chunk in blocks.chunks(start):
            yield chunk, choice.extract(chunk)
    if not kinds:
        choice.warn_of_others((blocks.measure() - start) / blocks.rate)


def _speech_remains(chunk: Chunk, talker: SourceEstimate) -> bool:
    """Tell whether enough speech was removed from a clip to make it worth a search for people."""
    least = LIMITS.worth_telling
    return chunk.length > 2 * least * chunk.rate and Speech.of(chunk, talker.rest).seconds > least


@torch.no_grad()
def nearest_channel(recording: Recording, module: WaveformExtractor, guidance: Guidance) -> int:
    """Return the file's channel that is clearly nearest to the talker, or else the reference."""
    blocks = Blocks(recording, module)
    kinds = kinds_of(guidance, recording, blocks.channels)
    people = People(guidance.encoder)
    _, chunk, talker, _ = scout(blocks, kinds, people)
    person = Choice(people, kinds, chunk, talker).person(people.groups())
    return person.nearest_channel(talker.reference) if person else talker.reference
