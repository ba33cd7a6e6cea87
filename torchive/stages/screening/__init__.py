"""The stage that finds faulty microphones, and repairs them or leaves them out.

Microphones in one room predict each other. What the other channels do not predict is a fault,
unless it is speech. ``channel_selection`` asks this of whole channels and ``intermittent`` of
moments, and ``thresholds`` holds the numbers that decide.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchive.stages.recording import Recording, blockwise, overlapping_blocks
from torchive.stages.screening.block import Block
from torchive.stages.screening.channel_selection import ChannelSelector, Selection
from torchive.stages.screening.diagnosis import Diagnosis
from torchive.stages.screening.findings import Finding, findings

__all__ = ["Finding", "Screened", "screen"]


@dataclass(frozen=True)
class Screened:
    """What screening made of a recording.

    Attributes:
        recording: repaired, with zeros in the channels that were left out. A healthy recording
            keeps its samples exactly.
        reference: the channel that was asked for, or the first usable one
        isolated: the channels that share no sound and each hold a speaker, as in a call
        gains: the factor by which each channel was brought to the reference's level
        seconds: the length
        silent: whether all samples are zero
        separable: whether two usable channels are more than copies of each other
    """

    recording: Recording
    reference: int
    findings: tuple[Finding, ...]
    isolated: tuple[int, ...]
    gains: tuple[float, ...]
    seconds: float
    silent: bool
    separable: bool

    def remarks(self, denoised: bool) -> list[str]:
        """Return a line for a recording in which nothing can be separated."""
        if self.silent:
            return ["the recording is silent, and so is the output"]
        if self.separable:
            return []
        cause = "the channels are identical, or only one is usable"
        cause = "the recording has one channel" if self.recording.channels == 1 else cause
        if denoised:
            return [f"{cause}, so it was only denoised: talkers were not separated"]
        return [
            f"{cause}, so `extract` can separate neither talkers nor noise. Give each microphone "
            "its own channel, or use `enhance`, which denoises one."
        ]

    def warnings(self, denoised: bool) -> list[str]:
        """Return the lines to warn a user with."""
        return [*map(str, self.findings), *self.remarks(denoised)]


@torch.no_grad()
def screen(recording: Recording, reference: int, leave_out: Collection[int] = ()) -> Screened:
    """Find and repair the faults of a recording. A healthy one is read once.

    Args:
        reference: the channel whose level and timing count
        leave_out: channels to treat as dead, without a finding
    """
    source = recording if recording.cached else replace(recording, cached=True)
    channels, rate, length = list(range(source.channels)), source.sample_rate, 0
    order = sorted(set(channels) - set(leave_out), key=lambda c: (c != reference, c))
    selector = ChannelSelector(len(channels), order)
    # The first reading also diagnoses all channels as one array, for as long as they seem to be.
    diagnosis, together = Diagnosis(Selection(channels, {})), True
    for block in _blocks(source):
        length = block.start + block.samples.shape[1]
        if together := selector.update(block) and together:
            diagnosis.update(block, selector.coherence)
    selection = selector.selection()
    # Otherwise the array is diagnosed in a further reading, and again if it loses a channel.
    while not together or diagnosis.array != selection.array or diagnosis.useless():
        selection.faults |= diagnosis.useless() if together else {}
        selection.array = [c for c in selection.array if c not in selection.faults]
        diagnosis, together = Diagnosis(selection), True
        for block in _blocks(source) if selection.array else ():
            diagnosis.update(block, selector.coherence)

    array, gains = selection.array, np.ones(len(channels))
    if array:
        gains[array] = diagnosis.gains(selection.reference(reference))

    @torch.no_grad()
    def repaired(samples: np.ndarray, start: int) -> np.ndarray:
        result = np.zeros_like(samples)
        kept = samples[array]
        if diagnosis.played or start in diagnosis.plans:
            kept = diagnosis.repaired(Block.of(samples, start, rate)).numpy()
        result[array] = kept * gains[array, None]
        return result

    result = source
    if array != channels or diagnosis.plans or (gains != 1).any():
        result = source.derived(lambda: blockwise(source, repaired))
    return Screened(
        result,
        selection.reference(reference),
        findings(diagnosis.spans, selection, reference, source.numbers, length / rate),
        tuple(array) if selection.isolated else (),
        tuple(gains.tolist()),
        length / rate,
        not array,
        diagnosis.separable() or length <= len(channels),
    )


def _blocks(source: Recording) -> Iterator[Block]:
    return (Block.of(x, start, source.sample_rate) for x, start, _ in overlapping_blocks(source))
