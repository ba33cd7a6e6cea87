"""A Wiener filter that changes in time, for a talker who moves and a background that changes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.extractor.steering import Steering
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.kernels import native, ops
from torchive.kernels.plain import unpadded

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
    """A mixture in triangular windows that overlap by half. Each is a bin to the kernels.

    ``x`` has the window on it, which both fades what a filter is fitted to and what it gives.
    """

    def __init__(self, mixture: Mixture) -> None:
        self.bins, self.frames = mixture.bins, mixture.frames
        step = (int(mixture.channels) + _MOST_CHANNELS - 1) // _MOST_CHANNELS
        rise = (
            torch.arange(_HOP, device=mixture.peaks.device).to(mixture.peaks.dtype) + 0.5
        ) / _HOP
        window = torch.cat([rise, 1 - rise])
        self.x = _windowed(unpadded(mixture.packed, self.frames)[:, :, ::step], window)
        weights = (1 / (_HOP * window)).expand(mixture.batch, -1)
        local = ops.covariance(self.x, weights, None, mixture.loading)
        whole = mixture.covariance[:, :, None, ::step, ::step]
        self.covariance = (local.unflatten(1, (self.bins, -1)) + _PRIOR * whole).flatten(1, 2)

    def nearest(self, signal: Tensor) -> Tensor:
        """Return the output of the windows' filters for ``(batch, freq, time)``, overlap-added."""
        moment = ops.correlate(self.x, _windowed(signal[:, :, None])[:, :, 0]) * (1 / _HOP)
        parts = ops.apply_filter(self.x, ops.solve(self.covariance, moment), 2 * _HOP)
        parts = parts.unflatten(1, (self.bins, -1))
        return (parts[:, :, :-1, _HOP:] + parts[:, :, 1:, :_HOP]).flatten(2)[..., : self.frames]


def _windowed(x: Tensor, window: Tensor | None = None) -> Tensor:
    """Cut ``(batch, freq, channel, time)`` into windows, each a bin of its own."""
    x = pad(x, (_HOP, _HOP + -x.shape[-1] % _HOP))
    if window is not None and native.serves(x, backward=False):  # saves a large copy
        windows = x.unfold(-1, 2 * _HOP, _HOP).transpose(2, 3)
        return torch.mul(windows, window, out=x.new_empty(windows.shape)).flatten(1, 2)
    halves = x.unflatten(-1, (-1, _HOP)).transpose(2, 3)
    windows = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], -1).flatten(1, 2)
    return windows if window is None else windows * window
