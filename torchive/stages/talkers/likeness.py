"""How alike frames are in where their sound comes from, without knowing the array."""

import numpy as np
import torch
from torch import Tensor

from torchive.stages.levels import power, ratio, smooth
from torchive.stages.talkers.thresholds import LIMITS

_BANDS = 8
_POINTS = 2000  # bins times channels: enough to average over
_MOST_BINS = 500
_MOST_CHANNELS = 8
_FLOOR_REACH = 8  # frames on either side: a noise that is steady for two seconds is floor
_SWEEPS = 12


def unit(x: Tensor) -> Tensor:
    """Scale each point of ``(freq, channel, frame)`` to a length of one."""
    return x * ratio(x.real.new_ones(()), power(x).sum(1, keepdim=True).sqrt())


def few_channels(x: Tensor) -> Tensor:
    """Return up to eight channels of ``(freq, channel, frame)``, each at a power of one."""
    x = x[:, :: -(-x.shape[1] // _MOST_CHANNELS)].to(torch.complex64).contiguous()
    return x * ratio(x.real.new_ones(()), power(x).mean((0, 2), keepdim=True).sqrt())


def bearings(x: Tensor) -> Tensor:
    """Return the direction of some of the points of ``(freq, channel, frame)``, on the CPU.

    A vector's squared length is near one where the point stands out from its bin's floor, and near
    zero elsewhere. So frames of any level, and of any block, can be compared.
    """
    bins = min(_POINTS // min(x.shape[1], _MOST_CHANNELS), _MOST_BINS)
    x = x[:: max(round(len(x) / bins), 1), :: -(-x.shape[1] // _MOST_CHANNELS)].cpu()
    level = power(few_channels(x)).sum(1, keepdim=True)
    mean = level.mean(-1, keepdim=True) + 1e-20
    floor = 2 * smooth((level + 1e-3 * mean).log(), _FLOOR_REACH).exp() + 0.02 * mean
    weight = (level / (level + floor)).square()
    return unit(x.to(torch.complex64).contiguous()) * weight.sqrt()


def _spread(x: Tensor) -> Tensor:
    """Return unit vectors, whitened so that what all sources have in common counts little."""
    x = unit(few_channels(x))
    covariance = torch.view_as_real(x @ x.mH / x.shape[-1]).movedim(0, -1)
    covariance = torch.view_as_complex(smooth(covariance, 8).movedim(-1, 0).contiguous())
    factor = torch.linalg.cholesky(covariance + 0.02 / x.shape[1] * torch.eye(x.shape[1]))
    return unit(torch.linalg.inv(factor) @ x)


class Likeness:
    """For each band and pair of frames, ``Σ w w' (|uᴴu'|² − 1/M)`` and ``Σ w w'`` over the bins.

    Groups of frames are ``(group, frame)`` matrices of zeros and ones. Two groups are compared in
    the bands that both fill, so a talker's vowels and fricatives come out alike.

    Args:
        x: ``(freq, channel, frame)``, from :func:`bearings`
        times: ``(frame,)`` in seconds
    """

    def __init__(self, x: Tensor, times: np.ndarray) -> None:
        bands = min(_BANDS, len(x))
        x = x[: len(x) - len(x) % bands]
        weight = power(x).sum(1, keepdim=True)
        x = _spread(x) * weight.sqrt()
        real, imag = x.real.contiguous(), x.imag.contiguous()

        def products(part: Tensor) -> Tensor:
            part = part.reshape(bands, -1, x.shape[-1])
            return part.mT @ part

        sums = products(real * real + imag * imag - weight / x.shape[1])
        for k in range(1, x.shape[1]):  # the k-th diagonal of uuᴴ
            a, b, c, d = real[:, k:], imag[:, k:], real[:, :-k], imag[:, :-k]
            sums.add_(products(torch.cat([a * c + b * d, b * c - a * d], 1)), alpha=2)
        self.lags = np.abs(times[:, None] - times)
        self.valid = (self.lags > LIMITS.apart).astype(np.float32)
        self.sums = sums.numpy() * self.valid
        self.weights = products(weight).numpy() * self.valid
        self.total = self.sums.sum(0)

    def cosines(self, groups: np.ndarray, pairs: np.ndarray | None = None) -> np.ndarray:
        """Return how alike groups are, ``(group, group)``, judged by all or by some ``pairs``."""
        sums, weights = (groups @ table @ groups.T for table in (self.sums, self.weights))
        own = np.einsum("bkk->bk", sums) / (np.einsum("bkk->bk", weights) + 1e-9)
        own = np.sqrt(own.clip(1e-3))
        if pairs is not None:
            sums, weights = (groups @ (t * pairs) @ groups.T for t in (self.sums, self.weights))
        cosines = sums.sum(0) / ((weights * own[:, None] * own[:, :, None]).sum(0) + 1e-9)
        np.fill_diagonal(cosines, 1)
        return cosines.clip(-1, 1)

    def explained(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each frame as a sum of groups, ``(group, frame)``, and the likeness left over."""
        sums, counts = groups @ self.total, groups @ self.valid
        among = sums @ groups.T / (counts @ groups.T).clip(1)
        own = np.sqrt(among.diagonal().clip(1e-6))
        among = among.clip(-np.outer(own, own), np.outer(own, own))
        np.fill_diagonal(among, own**2)
        toward = sums / counts.clip(1)
        parts = nonnegative(among, toward)
        half = parts.T @ (toward - among @ parts / 2)
        return parts, (self.total - half - half.T) * self.valid


def nonnegative(gram: np.ndarray, targets: np.ndarray, others: bool = False) -> np.ndarray:
    """Solve ``gram @ x = targets`` for ``x ≥ 0``. With ``others``, the diagonal of ``x`` is 0."""
    x = np.zeros_like(targets)
    for _ in range(_SWEEPS):
        for k, row in enumerate(gram):
            x[k] = np.maximum(x[k] + (targets[k] - row @ x) / row[k], 0)
            if others:
                x[k, k] = 0
    return x
