"""A time-varying multichannel Wiener filter, for moving talkers and changing noise."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.extractor.piloting import Piloting
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.kernels import native, ops
from torchive.kernels.plain import unpadded

_HOP = 16  # Frames between the windows' filters. This is one second with the default STFT.
_PRIOR = 0.25  # The weight of the whole clip's covariance, when added to a window's own.
_MOST_CHANNELS = 8  # A window has too few frames to fit a filter for more microphones.


def adapted(
    mixture: Mixture, piloting: Piloting, target: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Return the output of the filters fitted to ``target``, and their fixed part ``w``.

    Each window ``k`` adds ``(Cₖ + λC)⁻¹Xₖeₖᴴ/N`` to ``w``, where ``e`` is the target less the
    output of ``w``. Between rounds, the network masks the output to make a better target.
    """
    windows = None
    skip = (int(mixture.channels) + _MOST_CHANNELS - 1) // _MOST_CHANNELS
    for done in range(1, rounds + 1):
        separating = mixture.nearest_filter(target)
        if native.serves(mixture.packed, backward=False) and native.readable(target):
            output = _Adapted.apply(target, separating, mixture, skip)
        else:
            windows = windows or _Windows(mixture, skip)
            output = mixture.filtered(separating)
            output = output + windows.fitted(target - output)
        if done < rounds:
            target = piloting.masked_estimate(output)
    return fn.rescaled(output, mixture.peaks), separating


class _Adapted(torch.autograd.Function):
    """The kernel, for a mixture that needs no gradient.

    Fitting the windows' filters to a signal is a Hermitian map, so it is its own adjoint.
    """

    @staticmethod
    def forward(
        ctx: Any, target: Tensor, separating: Tensor, mixture: Mixture, skip: int
    ) -> Tensor:
        ctx.mixture, ctx.skip = mixture, skip
        options = _HOP, skip, (mixture.loading, _PRIOR)
        return native.adapt(mixture.packed, mixture.covariance, target, separating, *options)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        x = ctx.mixture.packed
        fitted = _Adapted.apply(grad, x.new_zeros(x.shape[:3]), ctx.mixture, ctx.skip)
        return fitted, ops.correlate(x, grad - fitted), None, None


class _Windows:
    """Every ``skip``-th channel of a mixture, cut into triangular windows that overlap by half.

    The kernels treat each window as one more frequency bin. ``x`` is multiplied by the window,
    which weights the frames in the fit and also cross-fades the filters' outputs.
    """

    def __init__(self, mixture: Mixture, skip: int) -> None:
        self.bins, self.frames = mixture.bins, mixture.frames
        like = mixture.peaks
        rise = (torch.arange(_HOP, device=like.device).to(like.dtype) + 0.5) / _HOP
        window = torch.cat([rise, 1 - rise])
        self.x = _windowed(unpadded(mixture.packed, self.frames)[:, :, ::skip], window)
        weights = (1 / (_HOP * window)).expand(mixture.batch, -1)
        local = ops.covariance(self.x, weights, None, mixture.loading)
        whole = mixture.covariance[:, :, None, ::skip, ::skip]
        self.covariance = (local.unflatten(1, (self.bins, -1)) + _PRIOR * whole).flatten(1, 2)

    def fitted(self, signal: Tensor) -> Tensor:
        """Fit each window's filter to ``(batch, freq, time)``, and overlap-add their outputs."""
        moment = ops.correlate(self.x, _windowed(signal[:, :, None])[:, :, 0]) * (1 / _HOP)
        parts = ops.apply_filter(self.x, ops.solve(self.covariance, moment), 2 * _HOP)
        parts = parts.unflatten(1, (self.bins, -1))
        return (parts[:, :, :-1, _HOP:] + parts[:, :, 1:, :_HOP]).flatten(2)[..., : self.frames]


def _windowed(x: Tensor, window: Tensor | None = None) -> Tensor:
    """Cut ``(batch, freq, channel, time)`` into windows, each a bin of its own."""
    x = pad(x, (_HOP, _HOP + -x.shape[-1] % _HOP))
    halves = x.unflatten(-1, (-1, _HOP)).transpose(2, 3)
    windows = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], -1).flatten(1, 2)
    return windows if window is None else windows * window
