"""A track's azimuth, by the steered response power of its mixing vectors (SRP-PHAT)."""

from typing import Any

import torch
from torch import Tensor

from torchive.stages.chunk import Chunk
from torchive.stages.guidance.description import check_array
from torchive.stages.guidance.direction import LEVEL, steered_response, unit_vector


class Localizer:
    """Sums the response of one track over the chunks of a recording."""

    def __init__(self, array: Any, channels: int) -> None:
        self.array = torch.from_numpy(check_array(array, channels)).float()
        self.azimuths = torch.arange(0.0, 360, 2)
        self.grid = unit_vector(self.azimuths, torch.tensor(LEVEL)[:, None])
        self.response = torch.zeros(self.grid.shape[:2], dtype=torch.float64)

    def update(self, chunk: Chunk, samples: Tensor) -> float | None:
        """Add a chunk of the track, and return its azimuth so far in degrees, if it has one."""
        track = chunk.module.analyze(samples[None])[0]
        mixing = (chunk.x * track[:, None].conj()).sum(-1)
        response = steered_response(self.array, self.grid.flatten(0, 1), mixing, chunk.frequencies)
        self.response += (
            response.view_as(self.response).double() * float(samples.norm()) * chunk.peak
        )
        best = self.response.amax(0)
        if chunk.isolated or not best.any():
            return None
        # A line of microphones hears a direction and its mirror image alike, and gives the first.
        return float(self.azimuths[(best >= best.max() - 1e-4 * best.abs().max()).int().argmax()])
