"""Share each point of an STFT among positions, by a mixture of complex angular Gaussians.

A position's prior belongs to the frame and not to the bin, so no bins have to be matched later.
"""

import torch
from torch import Tensor

from torchive.kernels import ops
from torchive.stages.levels import power, ratio
from torchive.stages.talkers.likeness import few_channels, unit

_LOADING = 0.01  # of a position's trace, which also covers somebody who sways
_RUN = 4  # frames in a row that go to the same half
_UNSEEN = 0.5  # frames' worth of the background in each position, for the bins that it never fills


class Directions:
    """The points of ``(freq, channel, frame)`` as unit vectors, which count by ``weights``."""

    def __init__(self, x: Tensor, weights: Tensor) -> None:
        self.frames, self.channels, self.weights = x.shape[-1], x.shape[1], weights
        lengths = torch.tensor([self.frames], device=x.device)
        self.packed = ops.pack(x[None], lengths)[0]
        self.identity = torch.eye(self.channels, device=x.device)

    def scatter(self, frames: Tensor, points: Tensor) -> Tensor:
        """Return the weighted sum of ``uuᴴ``, ``(freq, channel, channel)``."""
        return ops.covariance(self.packed, frames[None], points[None], 1e-6)[0]

    def scatters(self, priors: Tensor, masks: Tensor | None) -> Tensor:
        """Return each position's scatter, from its ``masks`` or else from its purest frames."""
        if masks is None:
            return torch.stack([self.scatter(prior**3, self.weights) for prior in priors])
        pairs = zip(priors, masks, strict=True)
        return torch.stack([self.scatter(prior, self.weights * mask) for prior, mask in pairs])

    def background(self) -> Tensor:
        """Return the scatter of one average frame."""
        mean = self.weights.new_full((self.frames,), 1 / self.frames)
        return self.scatter(mean, torch.ones_like(self.weights))

    def masks(self, scatters: Tensor, background: Tensor, priors: Tensor) -> Tensor:
        """Return ``(position, freq, frame)``. What ``priors`` leave of one is the background's."""
        shapes = torch.cat([scatters + _UNSEEN * background, background[None]])
        trace = shapes.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
        factors = torch.linalg.cholesky_ex(shapes / trace + _LOADING * self.identity)[0]
        volumes = 2 * factors.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
        logits = torch.cat(
            [
                ops.quadratic_form(self.packed, inverse[None], self.frames)
                for inverse in torch.cholesky_inverse(factors)
            ]
        )
        priors = torch.cat([priors, (1 - priors.sum(0, keepdim=True)).clamp_min(0.05)])
        logits.clamp_min_(1e-12).log_().mul_(-self.channels).sub_(volumes)
        return logits.add_((priors + 0.003).log()[:, None]).softmax(0)[:-1]


def frame_shares(bearings: Tensor, priors: Tensor, known: int, rounds: int = 2) -> Tensor:
    """Return each position's share of each frame's sound, ``(position, frame)``.

    A position that was fitted to a frame would claim all of it. So the frames are dealt into two
    halves, and each is judged by the other.

    Args:
        bearings: ``(freq, channel, frame)``
        priors: a first guess of the result
        known: so many frames at the start are exemplars, which keep their priors
    """
    x, weights = unit(few_channels(bearings)), power(bearings).sum(1)
    index = torch.arange(x.shape[-1])
    halves = [index[known:][(index[known:] - known) // _RUN % 2 == k] for k in (0, 1)]
    parts = [Directions(x[..., half], weights[:, half]) for half in halves]
    background = (parts[0].background() + parts[1].background()) / 2
    before = Directions(x[..., :known], weights[:, :known]) if known else None
    remembered = 0 if before is None else before.scatters(priors[:, :known], None)
    shares = priors.clone()
    masks: list[Tensor | None] = [None, None]
    for _ in range(rounds):
        fitted = [parts[k].scatters(shares[:, halves[k]], masks[k]) + remembered for k in (0, 1)]
        for k, (part, half) in enumerate(zip(parts, halves, strict=True)):
            masks[k] = mask = part.masks(fitted[1 - k], background, shares[:, half])
            shares[:, half] = (mask * part.weights).sum(1) / (part.weights.sum(0) + 0.01 * len(x))
    return shares


def position_masks(x: Tensor, shares: Tensor, bins: int) -> Tensor:
    """Return ``(position, freq, frame)`` for an STFT. Above ``bins``, they are the ``shares``."""
    low = few_channels(x[:bins])
    level = power(low).sum(1)
    directions = Directions(unit(low), ratio(level, level + 0.1 * level.mean(-1, keepdim=True)))
    masks = directions.masks(directions.scatters(shares, None), directions.background(), shares)
    return torch.cat([masks, shares[:, None].expand(-1, len(x) - len(low), -1)], 1)
