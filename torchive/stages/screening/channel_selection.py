"""Choose the channels that are microphones in one room, on one clock."""

from collections import Counter
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchive.stages.coherence import Spectra
from torchive.stages.levels import ratio
from torchive.stages.screening import thresholds
from torchive.stages.screening.playback import playback_votes
from torchive.stages.screening.signals import Bands, connected
from torchive.stages.synchronization.measures import on_other_clocks


@dataclass
class Selection:
    """The channels to use.

    Attributes:
        array: the usable channels. The first is the reference.
        faults: the fault of each other channel
        isolated: the channels that share no sound and each hold a speaker of their own
        speaking: the ``foreign`` channels that hold speech
    """

    array: list[int]
    faults: dict[int, str]
    isolated: tuple[int, ...] = ()
    speaking: set[int] = field(default_factory=set)


class ChannelSelector:
    """Gathers evidence from each block of a recording, and then decides for all of it.

    Args:
        channels: those that are not dead, with the reference first

    Attributes:
        coherences: ``(stretch, channel, channel)`` for each block, by its first sample
    """

    def __init__(self, rate: int, channels: list[int]) -> None:
        self.rate, self.channels, self.bands = rate, channels, Bands(rate)
        self.coherences: dict[int, Tensor] = {}
        self.links: Tensor | None = None
        self.speaking: set[int] = set()
        self.votes: Counter[tuple[str, int]] = Counter()

    def update(self, samples: Tensor, start: int) -> None:
        """Take a ``(channel, time)`` block."""
        spectra = Spectra(samples, self.rate)
        coherences = self.coherences[start] = spectra.coherences()
        # A sound may last for only a part of the block, so the best quarter of it counts.
        best = coherences.nan_to_num(0).topk(max(len(coherences) // 4, 1), 0).values.mean(0)
        links = best > thresholds.COHERENT
        groups = connected(links, self.channels)
        if len(groups) > 1:
            heard = self.bands.holds_speech(self.bands.speech(samples[[g[0] for g in groups]]))
            self.speaking |= {g[0] for g, speaks in zip(groups, heard, strict=True) if speaks}
        (first, *others), *strangers = groups
        for group in strangers:
            if (lag := _onset_lag(spectra, group[0], first)) is not None:
                links[first, group[0]] = links[group[0], first] = True
                self.votes.update({("clock", channel): 2 * (lag != 0) for channel in group})
        for first, *others in (group for group in groups if len(group) > 1):
            playback = playback_votes(samples, spectra, coherences, [first, *others])
            self.votes.update({("playback", channel): vote for channel, vote in playback.items()})
            first, *others = (c for c in (first, *others) if playback.get(c, 0) <= 0)
            others = [c for c in others if best[first, c] > thresholds.COHERENT]
            # A drift shows only in some blocks, and no channel drifts by chance.
            late = on_other_clocks(spectra, others, first) if others else []
            self.votes.update({("clock", c): 2 if c in late else -1 for c in others})
        self.links = links if self.links is None else links | self.links

    def selection(self) -> Selection:
        """Return the largest group of channels that share a sound, among those that hold speech."""
        groups = [self.channels] if self.links is None else connected(self.links, self.channels)
        speaking = [group for group in groups if self.speaking & set(group)]
        group = max(speaking or groups, key=len)
        isolated = len(group) == 1 and len(speaking) > 1
        if isolated or (len(group) == 1 and not speaking):
            group = [channel for (channel,) in speaking or groups]
        faults = {channel: "foreign" for channel in self.channels if channel not in group}
        faults |= {c: fault for (fault, c), votes in self.votes.items() if votes > 0 and c in group}
        array = [channel for channel in group if channel not in faults] or group
        return Selection(
            array,
            {channel: fault for channel, fault in faults.items() if channel not in array},
            tuple(sorted(array)) if isolated else (),
            {channel for other in speaking for channel in other if channel not in group},
        )


def _onset_lag(spectra: Spectra, channel: int, other: int) -> int | None:
    """Return the frames by which two channels' onsets lie apart, if they hold the same sound."""
    onsets = spectra.onsets[[channel, other]]
    onsets = ratio(onsets, onsets.flatten(1).norm(dim=1)[:, None, None])
    size = 2 * max(onsets.shape[1], 1)
    own, theirs = torch.fft.rfft(onsets, size, dim=1)
    match = torch.fft.irfft((own * theirs.conj()).sum(1), size)
    # Chance correlations shrink with the square root of the length.
    return int(match.argmax()) if match.max() > thresholds.ONSETS_MATCH + size**-0.5 else None
