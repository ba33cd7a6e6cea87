"""Two formulas on a pilot, with backward passes that allocate one tensor of its size, not six."""

from typing import Any

import torch
from torch import Tensor

from torchive.kernels.native import eager
from torchive.kernels.precision import product, without_autocast


def serves(values: Tensor) -> bool:
    """Say whether eager autograd is recording real values. Only then are these classes used."""
    return eager() and torch.is_grad_enabled() and values.requires_grad and not values.is_complex()


class Square(torch.autograd.Function):
    """``(pilot·gain)²``, for a constant gain."""

    @staticmethod
    def forward(ctx: Any, pilot: Tensor, gain: Tensor) -> Tensor:
        ctx.save_for_backward(pilot, gain)
        return (pilot * gain).square_()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        pilot, gain = ctx.saved_tensors
        return (pilot * gain).mul_(grad).mul_(2 * gain), None


class InversePower(torch.autograd.Function):
    """``1/(P/(floor·P̄) + 1)`` and ``P̄``, the mean over time plus ``least``. ``P`` is not kept."""

    @staticmethod
    def forward(
        ctx: Any, power: Tensor, mean: Tensor, floor: float, least: float
    ) -> tuple[Tensor, Tensor]:
        average = _sum(power, mean[:, None]) + least
        weights = (power / (floor * average)).add_(1).reciprocal_()
        ctx.save_for_backward(mean[:, None], weights, average)
        ctx.floor = floor
        return weights, average

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_average: Tensor) -> tuple[Tensor | None, ...]:
        mean, weights, average = ctx.saved_tensors
        part = grad * weights
        grad_average = grad_average + (part.sum(-1, keepdim=True) - _sum(part, weights)) / average
        if torch.is_grad_enabled():  # For a second derivative, the sum above has saved `part`.
            part = part.clone()
        direct = part.mul_(weights).div_(-ctx.floor * average)
        return direct.addcmul_(grad_average, mean), None, None, None


def _sum(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum over time, ``(batch, freq, 1)``, without a temporary product."""
    with without_autocast(values):
        if weights.shape[1] == 1:
            return product(values, weights.mT)
        return product(values[..., None, :], weights[..., None])[..., 0]
