"""Join the tracks of chunk after chunk into the blocks that the user gets."""

import numpy as np
import torch

from torchive.pipeline.results import Block
from torchive.pipeline.settings import Settings
from torchive.stages.chunk import Chunk
from torchive.stages.extraction import Tracks
from torchive.stages.imaging import images
from torchive.stages.recording import OVERLAP, Buffer, OverlapAdd, Recording

_PILOT_STEP = 0.25  # seconds


class Assembler:
    """Brings tracks to the recording's level, mixes the original in, and crossfades the chunks.

    Args:
        original: the recording before any stage changed it
        gains: the factor by which screening has scaled each channel
    """

    def __init__(self, original: Recording, gains: tuple[float, ...], settings: Settings) -> None:
        self.original, self.gains, self.settings = Buffer(original), np.array(gains, "f4"), settings
        self.join = OverlapAdd(OVERLAP * original.sample_rate)

    def __call__(self, chunk: Chunk, tracks: Tracks) -> list[Block]:
        """Return a block of each output, up to where the next chunk begins."""
        settings, channels, pilots = self.settings, [[c] for c in tracks.channels], tracks.pilots
        if settings.keep_channels:
            pairs = zip(tracks.samples, tracks.channels, strict=True)
            samples = torch.stack([images(chunk, *pair) for pair in pairs]).cpu().numpy()
            samples = samples * (chunk.peak / self.gains[:, None])
        else:
            samples = tracks.samples.cpu().numpy() * (chunk.peak / self.gains[channels])
        if settings.wanted == "everyone":
            samples, pilots = samples.sum(0, keepdims=True), pilots.max(0, keepdims=True)
            channels = [sorted({*tracks.channels, *chunk.isolated})]
        if (
            settings.strength < 1
        ):  # A track is in phase with its own microphone, so nothing cancels.
            original = self.original.read(chunk.start, chunk.start + chunk.length)
            if not settings.keep_channels:
                original = np.stack([original[own].sum(0) for own in channels])
            samples = original + settings.strength * (samples - original)
        samples = self.join(samples, chunk.last)

        edges = np.array([chunk.start, chunk.start + samples.shape[-1]])
        times = np.arange(*np.ceil(edges / (_PILOT_STEP * chunk.rate))) * _PILOT_STEP
        curves = (np.interp(times, chunk.times, pilot).astype(np.float32) for pilot in pilots)
        return [Block(*pair) for pair in zip(samples, curves, strict=True)]
