"""The stage that runs the post-filter on the tracks of a chunk."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchive.modules.postfilter import PostFilter
from torchive.stages.chunk import Chunk
from torchive.stages.extraction import Tracks


@dataclass(frozen=True)
class Denoiser:
    """A post-filter with its options. ``dereverb`` says that the input has been dereverberated."""

    postfilter: PostFilter
    dereverb: bool = False
    max_attenuation: float | None = None

    def __call__(self, chunk: Chunk, kept: Tensor, removed: Tensor | None = None) -> Tensor:
        """Return ``(time,)`` with less noise, given what extraction removed from it, if any."""
        if not kept.any():
            return kept
        options = {"dereverb": self.dereverb, "max_attenuation": self.max_attenuation}
        removed = None if removed is None else removed[None]
        return self.postfilter(kept[None], removed, chunk.rate, **options)[0]


def denoise(chunk: Chunk, tracks: Tracks, denoiser: Denoiser) -> Tracks:
    """Return the tracks with less noise."""
    samples, speaks = torch.empty_like(tracks.samples), tracks.speaks.copy()
    for k, (kept, channel) in enumerate(zip(tracks.samples, tracks.channels, strict=True)):
        removed = chunk.waveform[channel] - kept
        samples[k] = denoiser(chunk, kept, removed)
        # Speech that extraction has kept and the post-filter removes is this track's own.
        rest = chunk.microphone - kept if chunk.isolated else removed
        speaks[k] |= chunk.decibels(kept) > chunk.decibels(rest)
    return replace(tracks, samples=samples, speaks=speaks)
