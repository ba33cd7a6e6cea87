"""A Wiener filter that changes in time, for a talker who moves and a background that changes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive import functional as fn
from torchive.extractor.steering import Steering
from torchive.kernels import ops
from torchive.mixture import Mixture

_HOP = 16  # frames from one filter to the next: a second with the default STFT
_PRIOR = 0.25  # the whole clip's weight in each filter, where its own two seconds have one
_MOST_CHANNELS = 8  # two seconds are too few frames to fit more


def adapted(
    mixture: Mixture, steering: Steering, guess: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Return the output of the filters that come nearest to a guess, and their fixed part ``w``.

    Each window ``k`` adds ``(Cₖ + λC)⁻¹Xₖeₖᴴ/N`` to ``w``, where ``e`` is what ``w`` misses of
    the guess. The network then makes a better guess from that output.
    """
    windows = _Windows(mixture)
    for done in range(1, rounds + 1):
        separating = mixture.nearest_filter(guess)
        output = mixture.filtered(separating)
        output = output + windows.nearest(guess - output)
        if done < rounds:
            guess = steering.guess(output)
    return fn.rescaled(output, mixture.peaks), separating


class _Windows:
    """A mixture in triangular windows that overlap by half. Each is a bin to the kernels."""

    def __init__(self, mixture: Mixture) -> None:
        self.bins, self.frames = mixture.bins, mixture.frames
        self.count = -(-self.frames // _HOP) + 1
        step = -(-mixture.channels // _MOST_CHANNELS)
        x = self._padded(mixture.packed[:, :, ::step, : self.frames]).unfold(-1, 2 * _HOP, _HOP)
        self.x = x.transpose(2, 3).flatten(1, 2).contiguous()
        rise = (torch.arange(_HOP, dtype=mixture.peaks.dtype, device=x.device) + 0.5) / _HOP
        self.window = torch.cat([rise, 1 - rise])
        weights = (self.window / _HOP).expand(mixture.batch, -1)
        local = ops.covariance(self.x, weights, None, mixture.loading)
        whole = mixture.covariance[:, :, None, ::step, ::step]
        self.covariance = (local.unflatten(1, (self.bins, -1)) + _PRIOR * whole).flatten(1, 2)

    def _padded(self, signal: Tensor) -> Tensor:
        return pad(signal, (_HOP, self.count * _HOP - self.frames))

    def _faded(self, signal: Tensor) -> Tensor:
        return ops.masked(signal, self.window.expand(signal.shape))

    def nearest(self, signal: Tensor) -> Tensor:
        """Return the output of the windows' filters for ``(batch, freq, time)``, overlap-added."""
        halves = self._padded(signal).unflatten(-1, (-1, _HOP))  # unfold's backward pass is slow
        wanted = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], -1).flatten(1, 2)
        moment = ops.correlate(self.x, self._faded(wanted)) / _HOP
        parts = ops.apply_filter(self.x, ops.solve(self.covariance, moment), 2 * _HOP)
        rising, falling = self._faded(parts).unflatten(1, (self.bins, -1)).chunk(2, -1)
        return (falling[:, :, :-1] + rising[:, :, 1:]).flatten(2)[..., : self.frames]
