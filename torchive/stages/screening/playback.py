"""Recognise a channel that holds what a loudspeaker in the room plays."""

import torch
from torch import Tensor

from torchive.stages.coherence import Spectra
from torchive.stages.screening import repairs, thresholds
from torchive.stages.screening.signals import Bands, at_times, connected


def playback_votes(
    samples: Tensor, spectra: Spectra, coherences: Tensor, group: list[int]
) -> dict[int, int]:
    """Return 1 for each channel that is playback in this block, and -1 if it hears the room.

    Only channels whose levels the rest of the ``group`` do not follow get a vote.
    """
    levels = spectra.levels[group].flatten(1).nan_to_num(0)
    alike = torch.cdist(levels, levels, 1) < levels.shape[1] * thresholds.DEVIATION / 2
    votes: dict[int, int] = {}
    for members in connected(alike, list(range(len(group)))):
        own = [group[member] for member in members]
        rest = [c for c in group if c not in own and votes.get(c, 0) <= 0]
        if len(rest) >= len(own) + (group[0] in own):
            votes |= dict.fromkeys(own, _vote(samples, spectra, coherences, own, rest))
    return votes


def _vote(
    samples: Tensor, spectra: Spectra, coherences: Tensor, own: list[int], rest: list[int]
) -> int:
    """Playback is heard by the room, does not hear the room, and has somebody speaking over it."""
    shared = ~spectra.frames_of(~(coherences[:, own[0], rest] > thresholds.COHERENT).any(1))
    lead = spectra.levels[own[0]] - spectra.levels[rest[0]]
    lead = lead.where(shared[:, None], torch.nan)
    fainter = lead < lead.nanmedian(0).values
    hears, heard = (
        spectra.coherence(own[0], rest, w) for w in (fainter, lead.isfinite() & ~fainter)
    )
    if not shared.any() or hears > heard / 2:
        return -int(shared.any())
    # A close-talk microphone hears the room faintly, so it shares what is left without its echo.
    microphone, bands = samples[rest[:1]], Bands(spectra.rate)
    left = repairs.without_echo(microphone, samples[own], spectra.rate)
    both = Spectra(torch.cat([samples[own[:1]], left]), spectra.rate)
    if both.coherence(0, [1], fainter) > thresholds.COHERENT:
        return -1
    # What is left of the microphone's own talker would rise and fall with this channel.
    onsets = both.onsets[:, shared[1:]].flatten(1)
    if torch.cosine_similarity(onsets[0], onsets[1], 0) > thresholds.ONSETS_MATCH:
        return 0
    after, before = bands.power(torch.cat([left, microphone])).sum(1)
    playing = at_times(shared, torch.arange(len(after)) * bands.frames.hop / spectra.hop - 1)
    return int(bands.holds_speech(bands.speech(left)[0] & playing & (after > before / 2)))
