"""Choose the channels that are microphones in one room, on one clock."""

from collections import Counter
from dataclasses import dataclass

import torch

from torchive.stages.coherence import Spectra
from torchive.stages.levels import ratio
from torchive.stages.screening.block import Block, connected
from torchive.stages.screening.playback import playback_votes
from torchive.stages.screening.thresholds import COHERENT, ONSETS_MATCH, SHORTEST
from torchive.stages.synchronization.measures import on_other_clocks


@dataclass
class Selection:
    """The channels to use.

    Attributes:
        array: the usable channels, in ascending order
        faults: the fault of each channel that is left out
        isolated: whether the usable channels share no sound and each hold a speaker
        speaking: the ``foreign`` channels that hold speech
    """

    array: list[int]
    faults: dict[int, str]
    isolated: bool = False
    speaking: frozenset[int] = frozenset()

    def reference(self, wanted: int) -> int:
        """Return the wanted channel if it is usable, or else the first that is."""
        return wanted if wanted in self.array or not self.array else self.array[0]


class ChannelSelector:
    """Gathers evidence from each block of a recording, and then decides for all of it.

    Args:
        count: of the recording's channels
        channels: those to choose among, with the reference first

    Attributes:
        coherence: ``(channel, channel)``, the highest that each pair has had in a block
    """

    def __init__(self, count: int, channels: list[int]) -> None:
        self.channels, self.coherence = channels, torch.zeros(count, count)
        self.judged = False  # Whether any block was long enough to tell what its channels share.
        self.live: set[int] = set()
        self.speaking: set[int] = set()
        self.votes: Counter[tuple[str, int]] = Counter()

    def update(self, block: Block) -> bool:
        """Take a block, and tell whether all its channels seem to be one array."""
        live = [channel for channel in self.channels if block.samples[channel].any()]
        self.live.update(live)
        if len(self.channels) < 2 or block.samples.shape[1] < SHORTEST * block.bands.rate:
            return len(live) == len(block.samples)
        self.judged = True
        # A sound may last for only a part of the block, so the best quarter of it counts.
        stretches = block.spectra.coherences.nan_to_num(0)
        coherence = stretches.topk(max(len(stretches) // 4, 1), 0).values.mean(0)
        self.coherence = self.coherence.maximum(coherence)
        groups = connected(coherence > COHERENT, live)
        together = [len(group) for group in groups] == [len(block.samples)]
        for first, *others in groups:
            if not together and block.bands.holds_speech(block.speech[first]):
                self.speaking.add(first)
            if first != live[0] and (lag := _onset_lag(block.spectra, first, live[0])) is not None:
                self.coherence[first, live[0]] = self.coherence[live[0], first] = 2 * COHERENT
                self.votes.update({("clock", c): 2 * (lag != 0) for c in (first, *others)})
            if others:
                self._vote(block, [first, *others])
        return together and max(self.votes.values(), default=0) <= 0

    def _vote(self, block: Block, group: list[int]) -> None:
        """Count which of some channels that share a sound are playback, or on another clock."""
        playback = playback_votes(block, group)
        self.votes.update({("playback", channel): vote for channel, vote in playback.items()})
        first, *others = (channel for channel in group if playback.get(channel, 0) <= 0)
        late = on_other_clocks(block.spectra, others, first) if others else []
        # A drift shows only in some blocks, so one block that shows it outweighs one that does not.
        self.votes.update({("clock", channel): 2 if channel in late else -1 for channel in others})

    def selection(self) -> Selection:
        """Return the largest group of channels that share a sound, among those that hold speech."""
        live = [channel for channel in self.channels if channel in self.live]
        groups = connected(self.coherence > COHERENT, live) if self.judged and live else [live]
        speaking = [group for group in groups if self.speaking & set(group)]
        array = max(speaking or groups, key=len)
        isolated = len(array) == 1 and len(speaking) > 1
        if isolated or (len(array) == 1 and not speaking):
            array = [channel for (channel,) in speaking or groups]
        faults = {c: fault for (fault, c), votes in self.votes.items() if votes > 0 and c in array}
        faults = faults if len(faults) < len(array) else {}
        for channel in self.channels if live else ():
            if channel not in array:
                faults[channel] = "foreign" if channel in live else "dead"
        strangers = frozenset(channel for group in speaking for channel in group) - set(array)
        return Selection(sorted(set(array) - set(faults)), faults, isolated, strangers)


def _onset_lag(spectra: Spectra, channel: int, other: int) -> int | None:
    """Return the frames by which two channels' onsets lie apart, if they hold the same sound."""
    onsets = spectra.onsets[[channel, other]]
    onsets = ratio(onsets, onsets.flatten(1).norm(dim=1)[:, None, None])
    size = 2 * max(onsets.shape[1], 1)
    own, theirs = torch.fft.rfft(onsets, size, dim=1)
    match = torch.fft.irfft((own * theirs.conj()).sum(1), size)
    # Chance correlations shrink with the square root of the length.
    return int(match.argmax()) if match.max() > ONSETS_MATCH + size**-0.5 else None
