"""Find the sources of each chunk by where their sound comes from, and link them over time."""

import numpy as np
import torch

from torchive.stages.diarization.cacgmm import CACGMM
from torchive.stages.diarization.spatial import (
    SpatialCluster,
    frame_products,
    nonnegative,
    spatial_affinity,
)
from torchive.stages.thresholds import Thresholds

_SEED = 8  # frames that begin a proposal: a second of sound
_PROPOSALS = 8  # in one chunk. A talker can take three, for vowels and for fricatives.
_OVERLAPPING = 2  # frames on either side that share samples or reverberation with a frame
_LONG = 5.0  # a cluster's weight in each bin, about 2 s of speech, from which its place is exact
_MOST_SOURCES = 40  # bounds time and memory. Beyond it, the least heard is dropped.


class SourceTracker:
    """The sources of a recording so far: talkers' seats, and noises that have a place."""

    def __init__(self, thresholds: Thresholds) -> None:
        self.thresholds = thresholds
        self.clusters: list[SpatialCluster] = []

    def update(self, features: CACGMM, utterances: list[np.ndarray]) -> None:
        """Add the sources of a chunk.

        Args:
            features: from ``spatial_features``
            utterances: the frames of each stretch of speech, so that a lone remark is found too
        """
        index = np.arange(features.frames)
        valid = (np.abs(index[:, None] - index) > _OVERLAPPING).astype(np.float32)
        products = frame_products(features) * valid
        groups = _proposals(products[0].sum(0), valid, self.thresholds.above_chance)
        groups += [frames for frames in utterances if not any(g[frames].any() for g in groups)]
        for group in (frames.astype(np.float32) for frames in groups):
            own = torch.from_numpy(products @ group @ group)
            self.clusters.append(SpatialCluster(features.scatter(torch.from_numpy(group)), own))
        while len(self.clusters) > 1 and self._reduce():
            pass

    def _reduce(self) -> bool:
        """Drop a cluster that is a blend of others or merge two that are one source, if any is."""
        cosines = spatial_affinity(self.clusters).clip(0)  # Opposites do not add up to a third.
        explained = (nonnegative(cosines, cosines, others=True) * cosines).sum(0)
        np.fill_diagonal(cosines, -1)
        # What the nearest cluster explains nearly as well by itself is a part of it, not a blend.
        blends = explained * (cosines.max(0) ** 2 < 0.8 * explained)
        long = np.array([float(cluster.weights.mean()) > _LONG for cluster in self.clusters])
        alike = cosines * ((cosines > self.thresholds.same_seat) | ~np.outer(long, long))
        if blends.max() > max(self.thresholds.blend, cosines.max() ** 2):
            del self.clusters[int(blends.argmax())]
        elif alike.max() > self.thresholds.same_source:
            kept, gone = sorted(map(int, np.unravel_index(alike.argmax(), alike.shape)))
            self.clusters[kept] += self.clusters.pop(gone)
        elif len(cosines) > _MOST_SOURCES:
            self.clusters.remove(min(self.clusters, key=lambda cluster: cluster.own[0].sum()))
        else:
            return False
        return True


def _proposals(affinity: np.ndarray, valid: np.ndarray, least: float) -> list[np.ndarray]:
    """Return groups of frames, each the most alike in what the earlier ones do not explain."""
    groups: list[np.ndarray] = []
    free = np.arange(len(valid))
    for _ in range(_PROPOSALS):
        if len(free) <= _SEED:
            break
        left = _unexplained(affinity, valid, np.array(groups, "f4")) if groups else affinity
        left, counted = left[np.ix_(free, free)], valid[np.ix_(free, free)]
        chosen = _densest(left, counted)
        # The members' affinities with one frame differ only by chance.
        rows, pairs = left[chosen], counted[chosen]
        deviations = rows - rows.sum(0) / pairs.sum(0).clip(1)
        chance = 1.48 * np.median(np.abs(deviations[pairs > 0]))  # a robust standard deviation
        if rows[:, chosen].sum() > least * chance * pairs[:, chosen].sum():
            groups.append(np.isin(np.arange(len(valid)), free[chosen]))
        free = np.delete(free, chosen)
    return groups


def _densest(affinity: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the frames of the neighbourhood whose members are most alike."""
    nearest = np.argpartition(-affinity, _SEED, 1)[:, :_SEED]
    pairs = nearest[:, :, None], nearest[:, None]
    density = affinity[pairs].sum((1, 2)) / valid[pairs].sum((1, 2)).clip(_SEED**2 / 2)
    chosen = nearest[density.argmax()]
    for _ in range(2):
        closeness = affinity[chosen].sum(0) / valid[chosen].sum(0).clip(1)
        close = np.flatnonzero(closeness > 0.6 * np.sort(closeness)[-_SEED:].mean())
        chosen = close if len(close) > _SEED // 2 else chosen
    return chosen


def _unexplained(affinity: np.ndarray, valid: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the affinity that is left when each frame is written as a blend of the groups."""
    sums, counts = groups @ affinity, groups @ valid
    among = sums @ groups.T / (counts @ groups.T).clip(1)
    own = np.sqrt(among.diagonal().clip(1e-6))
    among = among.clip(-np.outer(own, own), np.outer(own, own))
    np.fill_diagonal(among, own**2)
    toward = sums / counts.clip(1)
    parts = nonnegative(among, toward)
    half = parts.T @ (toward - among @ parts / 2)
    return (affinity - half - half.T) * valid
