"""Time-frequency masks by a complex angular central Gaussian mixture model (Ito et al., 2016).

As in guided source separation (Boeddeker et al., 2018), a class's prior belongs to the frame and
not to the bin, so there is no permutation of bins to solve.
"""

import torch
from torch import Tensor

from torchive.kernels import native, ops
from torchive.stages.chunk import Chunk
from torchive.stages.levels import power

MOST_CHANNELS = 8
_LOADING = 0.01  # of a class's trace, which also covers somebody who sways
_UNSEEN = 0.5  # frames' worth of the background in each class, for the bins that it never fills
_LEAST_PRIOR = 0.003
_HIGHEST = 8000  # hertz; above it, a mask is the frame's share


def unit(x: Tensor) -> Tensor:
    """Scale each point of ``(freq, channel, frame)`` to a length of one."""
    return ops.masked(x, (power(x).sum(1, keepdim=True) + 1e-30).rsqrt().expand(x.shape))


class CACGMM:
    """The model on unit vectors ``(freq, channel, frame)``, which count by ``(freq, frame)``."""

    def __init__(self, directions: Tensor, weights: Tensor) -> None:
        self.directions, self.weights = directions, weights
        _, self.channels, self.frames = directions.shape
        lengths = torch.tensor([self.frames], device=directions.device)
        self.packed, self.peaks = (part[0] for part in ops.pack(directions[None], lengths))

    def scatter(self, frames: Tensor) -> Tensor:
        """Return the weighted sum of ``uuᴴ``, ``(freq, channel, channel)``: the M-step."""
        scatter = ops.covariance(self.packed[None], frames[None], self.weights[None], 1e-6)[0]
        return scatter * self.peaks[:, None, None].square()

    def shares(self, scatters: Tensor, rounds: int = 4) -> Tensor:
        """Return each class's share of each frame, ``(class, frame)``, by EM on the priors alone.

        The directions must be whitened, since the background is taken to come from all sides.
        """
        background = (torch.eye(self.channels) / self.channels).expand(scatters.shape[1:])
        priors = self.weights.new_ones(len(scatters) + 1, self.frames)
        precisions = _precisions(scatters, background.to(scatters))
        likelihoods = posteriors(self.packed[None], precisions, priors)
        total = self.weights.sum(0) + 0.01 * len(self.weights)
        for _ in range(rounds):
            evidence = (likelihoods * priors[:, None]).sum(0) + 1e-30
            priors = priors * (likelihoods * (self.weights / evidence)).sum(1) / total
        return priors[:-1]


def _precisions(scatters: Tensor, background: Tensor) -> Tensor:
    """Return each class's inverse shape, with a determinant of one. The background's comes last."""
    shapes = torch.cat([scatters + _UNSEEN * background, background[None]])
    trace = shapes.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
    identity = torch.eye(shapes.shape[-1], device=shapes.device)
    factors = torch.linalg.cholesky_ex(shapes / trace + _LOADING * identity)[0]
    volumes = (2 * factors.diagonal(dim1=-2, dim2=-1).real.log().mean(-1)).exp()
    return torch.cholesky_inverse(factors) * volumes[..., None, None]


@native.or_kernel
def posteriors(x: Tensor, precisions: Tensor, priors: Tensor) -> Tensor:
    """Return ``(class, freq, frame)``, the E-step. The length of a point's vector does not matter.

    Args:
        x: ``(1, freq, channel, frame)``, which may have further frames
        precisions: ``(class, freq, channel, channel)``
        priors: ``(class, frame)``
    """
    forms = torch.cat([ops.quadratic_form(x, b[None], priors.shape[1]) for b in precisions])
    return (priors.log()[:, None] - x.shape[2] * forms.clamp_min(1e-30).log()).softmax(0)


def masks(chunk: Chunk, shares: Tensor) -> Tensor:
    """Return ``(source, freq, frame)`` masks, given each source's share of a chunk's frames."""
    mixture, bins = chunk.mixture, int((chunk.frequencies <= _HIGHEST).sum())
    used = slice(None, None, -(-mixture.channels // MOST_CHANNELS))
    x = mixture.packed[:, :bins, used].contiguous()
    # The channels count alike, and weights stand in for scaling each point to a length of one.
    powers = mixture.covariance[0, :bins, used, used].diagonal(dim1=1, dim2=2).real
    gains = (mixture.levels[0, :bins].square() @ powers).rsqrt()
    equalizer = (gains[:, None] * gains).to(x.dtype)
    lengths = gains.square().diag().to(x.dtype).expand(1, bins, -1, -1)
    level = ops.quadratic_form(x, lengths, mixture.frames)
    mean, shares = level.mean(-1, keepdim=True) + 1e-20, shares.to(level)
    background = ops.covariance(x, mixture.mean, (level + 1e-10 * mean).reciprocal_(), 0.0)[0]
    weights = level.add_(0.1 * mean).reciprocal_()
    purest = torch.cat([ops.covariance(x, share[None] ** 3, weights, 0.0) for share in shares])
    precisions = _precisions(purest * equalizer, background * equalizer) * equalizer
    priors = torch.cat([shares, (1 - shares.sum(0, keepdim=True)).clamp_min(0.05)]) + _LEAST_PRIOR
    low, above = posteriors(x, precisions, priors)[:-1], mixture.bins - bins
    return torch.cat([low, shares[:, None].expand(-1, above, -1)], 1) if above else low
