"""Turn the speakers of a diarization into targets for extraction."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchive.segments.spans import inside
from torchive.stages.chunk import Chunk
from torchive.stages.diarization import Diarization, Source, Speaker
from torchive.stages.extraction import Target


@dataclass(frozen=True)
class Selection:
    """The tracks to extract.

    Attributes:
        speakers: for each track, who it is, if diarization has said so
        targets: returns the targets of each track in a chunk
    """

    speakers: list[Speaker | None]
    targets: Callable[[Chunk], list[list[Target]]]


def select_speakers(diarization: Diarization, speakers: list[Speaker] | None = None) -> Selection:
    """Give each of some speakers a track, by default all of them."""
    speakers = diarization.speakers if speakers is None else speakers

    def targets(chunk: Chunk) -> list[list[Target]]:
        masks = diarization.masks(chunk)
        return [targets_of(chunk, speaker, masks) for speaker in speakers]

    return Selection([*speakers], targets)


def targets_of(chunk: Chunk, speaker: Speaker, masks: dict[Source, Tensor]) -> list[Target]:
    """Return a target for each of a speaker's sources that speaks in a chunk."""
    targets = []
    for source in speaker.sources:
        speaks = inside(source.spans, chunk.times)
        if source.channel is not None:
            targets.append(Target(source, speaks, None, chunk.channel(source.channel), final=True))
        elif source.cluster is None and speaks.any():
            targets.append(Target(source, speaks))
        elif source in masks and speaks.any():
            # A walker is between two places, so all of theirs count while this one speaks.
            mask = torch.stack([masks[s] for s in speaker.sources if s in masks]).sum(0)
            mask = torch.where(torch.from_numpy(speaks).to(mask.device), mask, masks[source])
            estimate = chunk.mask_beamformer(mask)
            # The mask cancels more than the beamformer does, and the beamformer distorts less.
            guide = (estimate.heard.abs() * mask * estimate.output.abs()).sqrt()
            targets.append(Target(source, speaks, guide, estimate))
    return targets
