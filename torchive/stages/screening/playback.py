"""Recognise a channel that holds what a loudspeaker in the room plays."""

import torch

from torchive.stages.coherence import Spectra
from torchive.stages.screening import repairs
from torchive.stages.screening.block import Block, connected
from torchive.stages.screening.thresholds import COHERENT, DEVIATION, OFTEN, ONSETS_MATCH


def playback_votes(block: Block, group: list[int]) -> dict[int, int]:
    """Return 1 for each channel that is playback in this block, and -1 if it hears the room.

    Only channels whose levels the rest of the ``group`` do not follow get a vote.
    """
    levels = block.spectra.levels[group].flatten(1).nan_to_num(0)
    alike = torch.cdist(levels, levels, 1) < levels.shape[1] * DEVIATION / 2
    votes: dict[int, int] = {}
    for members in connected(alike, list(range(len(group)))):
        own = [group[member] for member in members]
        rest = [channel for channel in group if channel not in own and votes.get(channel, 0) <= 0]
        # The reference is taken for playback only if the other channels outnumber it.
        if len(rest) >= len(own) + (group[0] in own):
            votes |= dict.fromkeys(own, _vote(block, own, rest))
    return votes


def _vote(block: Block, own: list[int], rest: list[int]) -> int:
    """Playback is heard by the room, does not hear the room, and has somebody speaking over it."""
    spectra, bands, first = block.spectra, block.bands, own[0]
    shared = ~spectra.frames_of(~(spectra.coherences[:, first, rest] > COHERENT).any(1))
    lead = (spectra.levels[first] - spectra.levels[rest[0]]).where(shared[:, None], torch.nan)
    middle = lead.nanmedian(0).values
    hears, heard = (spectra.coherence(first, rest, side) for side in (lead < middle, lead > middle))
    if hears >= heard / 2:
        return -int(shared.any())
    microphone = block.samples[rest[:1]]
    left = repairs.without_echo(microphone, block.samples[own], bands.rate)
    both = Spectra(torch.cat([block.samples[own[:1]], left]), bands.rate)
    # A close-talk microphone hears the room faintly, so it shares what is left without its echo.
    if both.coherence(0, [1], lead < middle) > COHERENT:
        return -1
    # What is left of a microphone's own talker would rise and fall with that microphone.
    onsets = both.onsets[:, shared[1:]].flatten(1)
    same_talker = torch.cosine_similarity(onsets[0], onsets[1], 0) > ONSETS_MATCH
    after, before = bands.power(torch.cat([left, microphone])).sum(1)
    # One of two channels with only a faint echo in the other may be the far side of a call.
    call = len(rest) == 1 and after.sum() > (1 - OFTEN) * before.sum()
    double_talk = bands.speech(left)[0] & block.to_short(shared) & (after > before / 2)
    return int(bands.holds_speech(double_talk) and not same_talker and not call)
