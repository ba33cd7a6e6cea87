"""The multichannel Wiener filter over each microphone's present and past frames.

It is the least-squares fit to the pilot, ``w = C⁻¹E[x·conj(pilot)]``. That is OGIVE's constraint
``w ∝ C⁻¹a``, with the mixing vector ``a`` taken from the pilot at once rather than by steps.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchive.kernels.recursions import least_squares, prediction

_VALUES = 20  # regressors in a bin; twice as many gain little
_MOST_FRAMES = 8
_KEEP = 0.994  # the forgetting factor for one frame, a time constant of 2.7 s
_LOUDEST = 40.0  # a frame with more than this times the recent power weighs no more for it
_LOADING = 1e-5
_FLOOR = 1e-4  # relative to the power of an average point
NUMBERS = _LOUDEST, _KEEP, _LOADING, _FLOOR


class WienerState(NamedTuple):
    """The filter's memory.

    Attributes:
        past: ``(batch, frame, channel, 2, freq)``
        covariance: of the regressors and the interference, as ``least_squares`` holds it
        filter: ``(batch, regressor, 2, freq)``, which predicts the microphone's interference.
            It is zero at the start, so whatever has not been heard yet passes.
    """

    past: Tensor
    covariance: Tensor
    filter: Tensor


def initial_wiener_state(like: Tensor, channels: int, bins: int) -> WienerState:
    """Return the state before any sound, with the batch size and the device of ``like``."""
    frames = min(max(-(-_VALUES // channels), 2), _MOST_FRAMES)
    size = frames * channels
    shapes = (frames - 1, channels, 2), (size + 1, size + 1), (size, 2)
    return WienerState(*(like.new_zeros(len(like), *shape, bins) for shape in shapes))


def stacked(heard: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
    """Return the regressors ``(batch, frame, regressor, 2, freq)``, and the new past."""
    frames, reach = int(heard.shape[1]), int(past.shape[1])
    both = torch.cat([past, heard], 1)
    shifted = [both[:, k : k + frames] for k in range(reach, -1, -1)]
    return torch.cat(shifted, 2), both[:, frames:]


def fitted(
    regressors: Tensor,
    interference: Tensor,
    level: Tensor,
    covariance: Tensor,
    emphasis: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the covariance with these frames in it, and the new filter.

    Args:
        regressors: from :func:`stacked`
        interference: ``(batch, frame, 2, freq)``, the microphone less the pilot
        level: ``(batch, frame)``, the stream's recent amplitude
        covariance: the old one
        emphasis: ``(batch, frame or 1)``, a factor on the weights of these frames
    """
    loudness = regressors.flatten(2).norm(dim=2).square() * (
        2 / _LOUDEST / regressors[0, 0].numel()
    )
    weights = 1 / torch.maximum(level * level, loudness)
    weights = weights if emphasis is None else weights * emphasis
    trains = interference.requires_grad and not regressors.requires_grad
    return (_TargetGradient.apply if trains else _fit)(
        interference, regressors, weights, covariance
    )


def _fit(target: Tensor, regressors: Tensor, weights: Tensor, covariance: Tensor) -> Any:
    rows = torch.cat([regressors, target[:, :, None]], 2)
    return least_squares(rows, weights, covariance, _KEEP ** int(rows.shape[1]), _LOADING, _FLOOR)


class _TargetGradient(torch.autograd.Function):
    """The fit, with a gradient for its target alone. That takes one more solution of its system.

    The target enters only the covariance's last row and column, so they alone carry a gradient back
    from later fits.
    """

    @staticmethod
    def forward(ctx: Any, target: Tensor, regressors: Tensor, weights: Tensor, old: Tensor) -> Any:
        covariance, factors = _fit(target, regressors, weights, old)
        ctx.save_for_backward(regressors, weights, covariance)
        return covariance, factors

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        (regressors, weights, covariance), (later, of_filter) = ctx.saved_tensors, gradients
        system, (real, imag) = covariance.clone(), of_filter.unbind(2)
        system[:, -1, :-1], system[:, :-1, -1] = real + imag, real - imag
        nothing = system.new_zeros(len(system), 1, system.shape[1], 2, system.shape[3])
        _, solution = least_squares(nothing, weights[:, :1], system, 1.0, _LOADING, _FLOOR)
        real, imag = solution.unbind(2)
        row, column = later[:, -1, :-1] + (real + imag) / 2, later[:, :-1, -1] + (real - imag) / 2
        earlier, keep = torch.zeros_like(later), _KEEP ** regressors.shape[1]
        earlier[:, -1, :-1], earlier[:, :-1, -1] = row * keep, column * keep
        of_target = prediction(regressors, torch.stack([row + column, row - column], 2))
        return of_target * weights[..., None, None], None, None, earlier
