"""Starts for a guided search: a chunk's frames, always split two to four ways."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchive.stages.levels import power, ratio

_BINS = 384  # enough to average over
_CHANNELS = 8
_MOST_POSITIONS = 4


def _unit(x: Tensor) -> Tensor:
    return ratio(x, power(x).sum(1, keepdim=True).sqrt())


def _directions(x: Tensor, count: int) -> Tensor:
    """Return unit vectors, spread so that the first ``count`` frames fill all directions evenly."""
    x = _unit(x[:: max(len(x) // _BINS, 1), :: -(-x.shape[1] // _CHANNELS)])
    identity = torch.eye(x.shape[1], device=x.device)
    factor = torch.linalg.cholesky(x[..., :count] @ x[..., :count].mH / count + 1e-3 * identity)
    return _unit(torch.linalg.solve_triangular(factor, x, upper=False))


def position_pilots(x: Tensor) -> Tensor:
    """Return a frame pilot for each of two to four sources of ``(freq, channel, time)``.

    Frames in which the same source is loudest point the same way in many bins at once. Clustering
    whole frames by that likeness leaves no bins to be matched to sources afterwards.
    """
    directions = _directions(x, x.shape[-1])
    rows, columns = torch.triu_indices(directions.shape[1], directions.shape[1])
    features = directions[:, rows] * directions[:, columns].conj()
    features = features - features.mean(-1, keepdim=True)
    flat = torch.cat([features.real, features.imag], 1).flatten(0, 1)
    likeness = (flat.T @ flat).triu(3).cpu()  # frames that overlap are alike for no good reason
    values, vectors = torch.linalg.eigh(likeness + likeness.T)
    # Chance spreads the eigenvalues evenly around zero, so the lowest shows its reach.
    strong = (values > -1.5 * values[0]) & (values > 0.45 * values[-1])
    rank = int(strong.sum().clamp(1, _MOST_POSITIONS - 1))
    points = vectors[:, -rank:] * values[-rank:].clamp_min(0).sqrt()
    closeness = normalize(_centres(points, rank + 1) @ points.T, dim=1) * len(points) ** 0.5
    return (2 * closeness).sigmoid().to(x.device)


def _centres(points: Tensor, count: int) -> Tensor:
    """Return ``count`` unit vectors towards the clusters of ``(point, dim)``."""
    centres = normalize(points[points.norm(dim=1).argmax(), None], dim=1)
    while len(centres) < count:
        farthest = (points.norm(dim=1) - (points @ centres.T).amax(1)).argmax()
        centres = torch.cat([centres, normalize(points[farthest, None], dim=1)])
    for _ in range(5):
        nearest = (points @ centres.T).argmax(1)
        centres = normalize((1e-6 * centres).index_add(0, nearest, points), dim=1)
    return centres
