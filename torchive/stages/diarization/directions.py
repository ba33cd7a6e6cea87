"""Find a known number of talkers by their directions, where the array's shape is known.

People who speak at once without a pause have no frames of their own, but they do have
time-frequency points. Each point votes for a direction, as in DUET (Yilmaz and Rickard, 2004).
"""

import numpy as np
import torch
from torch import Tensor

from torchive.stages.chunk import Chunk, Chunks
from torchive.stages.diarization.cacgmm import CACGMM
from torchive.stages.diarization.spatial import (
    STRIDE,
    SpatialCluster,
    frame_products,
    sampled_bins,
    spatial_features,
)
from torchive.stages.guidance.direction import steering_vectors, unit_vector
from torchive.stages.levels import power

_AZIMUTHS = torch.arange(0.0, 360, 5)
_APART = 30.0  # degrees, the least between two talkers
_SHARPNESS = 8  # A point votes only as far as it fits a plane wave, raised to this power.


def clusters_by_direction(
    chunks: Chunks, whitener: Tensor, array: np.ndarray, count: int
) -> list[SpatialCluster]:
    """Return a cluster for each of the ``count`` directions with the most votes."""
    toward, places = unit_vector(_AZIMUTHS, torch.zeros(1)), torch.from_numpy(array).float()
    # Directions are compared by their delays, in which the two sides of a line are the same.
    delays = toward @ places.T
    near = torch.cdist(delays, delays) < np.radians(_APART) * delays.norm(dim=1).mean()
    votes = torch.zeros(len(toward))
    for chunk in chunks:
        direction, weights = _votes(chunk, spatial_features(chunk, whitener), places, toward)
        votes.index_add_(0, direction.flatten(), weights.flatten())
    votes = votes + votes.roll(1) + votes.roll(-1)
    peaks: list[int] = []
    while len(peaks) < count and votes.any():
        peaks.append(int(votes.argmax()))
        votes[near[peaks[-1]]] = 0

    parts: list[list[SpatialCluster]] = [[] for _ in peaks]
    for chunk in chunks if peaks else ():
        features = spatial_features(chunk, whitener)
        direction = _votes(chunk, features, places, toward)[0]
        owner = torch.cdist(delays, delays[peaks]).argmin(1)[direction]
        for k, own in enumerate(parts):
            points = (owner == k) & near[peaks[k]][direction]
            masked = CACGMM(features.directions, features.weights * points)
            products = torch.from_numpy(frame_products(masked)).triu(3).sum((2, 3))
            own.append(SpatialCluster(masked.scatter(torch.ones(masked.frames)), 2 * products))
            own[:] = [sum(own[1:], own[0])]
    return [own[0] for own in parts]


def _votes(chunk: Chunk, features: CACGMM, array: Tensor, toward: Tensor) -> tuple[Tensor, Tensor]:
    """Return each point's direction and the weight of its vote, both ``(freq, frame)``."""
    bins = sampled_bins(chunk)
    phases = chunk.x[bins, :, ::STRIDE].to("cpu", torch.complex64).sgn()
    steering = steering_vectors(array, toward, chunk.frequencies[bins]).conj()
    response = power(steering @ phases) / len(array) ** 2
    best, direction = response.max(1)
    return direction, features.weights * (best - response.mean(1)) * best**_SHARPNESS
