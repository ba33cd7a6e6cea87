"""Time-frequency masks by a complex angular central Gaussian mixture model (Ito et al., 2016).

As in guided source separation (Boeddeker et al., 2018), a class's prior belongs to the frame and
not to the bin, so there is no permutation of bins to solve.
"""

import torch
from torch import Tensor

from torchive.kernels import ops
from torchive.stages.chunk import Chunk
from torchive.stages.levels import power, ratio

MOST_CHANNELS = 8
_LOADING = 0.01  # of a class's trace, which also covers somebody who sways
_UNSEEN = 0.5  # frames' worth of the background in each class, for the bins that it never fills
_LEAST_PRIOR = 0.003
_HIGHEST = 8000  # hertz; above it, a mask is the frame's share


def unit(x: Tensor) -> Tensor:
    """Scale each point of ``(freq, channel, frame)`` to a length of one."""
    return _times(x, (power(x).sum(1, keepdim=True) + 1e-30).rsqrt())


def _times(x: Tensor, gains: Tensor) -> Tensor:
    """Multiply by real gains, without the cost of making them complex."""
    return torch.view_as_complex(torch.view_as_real(x) * gains[..., None])


class CACGMM:
    """The model on unit vectors ``(freq, channel, frame)``, which count by ``(freq, frame)``."""

    def __init__(self, directions: Tensor, weights: Tensor) -> None:
        self.directions, self.weights = directions, weights
        _, self.channels, self.frames = directions.shape
        lengths = torch.tensor([self.frames], device=directions.device)
        self.packed, self.peaks = (part[0] for part in ops.pack(directions[None], lengths))
        self.identity = torch.eye(self.channels, device=directions.device)

    def scatter(self, frames: Tensor, points: Tensor | None = None) -> Tensor:
        """Return the weighted sum of ``uuᴴ``, ``(freq, channel, channel)``: the M-step."""
        points = self.weights if points is None else points
        scatter = ops.covariance(self.packed[None], frames[None], points[None], 1e-6)[0]
        return scatter * self.peaks[:, None, None].square()

    def likelihoods(self, scatters: Tensor, background: Tensor) -> Tensor:
        """Return ``(class, freq, frame)`` relative likelihoods. The background's come last."""
        shapes = torch.cat([scatters + _UNSEEN * background, background[None]])
        trace = shapes.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
        factors = torch.linalg.cholesky_ex(shapes / trace + _LOADING * self.identity)[0]
        volumes = 2 * factors.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
        inverses = torch.cholesky_inverse(factors)
        forms = [ops.quadratic_form(self.packed[None], b[None], self.frames) for b in inverses]
        logits = torch.cat(forms).clamp_min_(1e-12).log_().mul_(-self.channels).sub_(volumes)
        return logits.softmax(0)

    def shares(self, scatters: Tensor, rounds: int = 4) -> Tensor:
        """Return each class's share of each frame, ``(class, frame)``, by EM on the priors alone.

        The directions must be whitened, since the background is taken to come from all sides.
        """
        background = (self.identity / self.channels).expand(scatters.shape[1:]).to(scatters)
        likelihoods = self.likelihoods(scatters, background)
        priors = torch.ones_like(likelihoods[:, 0])
        total = self.weights.sum(0) + 0.01 * len(self.weights)
        for _ in range(rounds):
            evidence = (likelihoods * priors[:, None]).sum(0) + 1e-30
            priors = priors * (likelihoods * (self.weights / evidence)).sum(1) / total
        return priors[:-1]


def masks(chunk: Chunk, shares: Tensor) -> Tensor:
    """Return ``(source, freq, frame)`` masks, given each source's share of a chunk's frames."""
    bins = int((chunk.frequencies <= _HIGHEST).sum())
    x = chunk.x[:bins, :: -(-chunk.x.shape[1] // MOST_CHANNELS)].to(torch.complex64).contiguous()
    points = power(x)
    gains = (points.mean((0, 2), keepdim=True) + 1e-30).reciprocal()  # Channels count alike.
    level = (points * gains).sum(1)
    directions = _times(x, gains.sqrt() * (level[:, None] + 1e-30).rsqrt())
    model = CACGMM(directions, ratio(level, level + 0.1 * level.mean(-1, keepdim=True)))
    shares = shares.to(level)
    background = model.scatter(torch.full_like(level[0], 1 / model.frames), torch.ones_like(level))
    scatters = torch.stack([model.scatter(share**3) for share in shares])  # the purest frames
    priors = torch.cat([shares, (1 - shares.sum(0, keepdim=True)).clamp_min(0.05)]) + _LEAST_PRIOR
    posteriors = model.likelihoods(scatters, background).mul_(priors[:, None])
    low = posteriors[:-1] / posteriors.sum(0)
    return torch.cat([low, shares[:, None].expand(-1, len(chunk.x) - bins, -1)], 1)
