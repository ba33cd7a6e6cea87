"""The backward pass of each primitive, written with the primitives.

Each function takes which inputs need a gradient, the inputs, and the gradients of the outputs.
The mixture is the only tensor of its size that is saved for them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchive.kernels import plain
from torchive.kernels.precision import product

ops = torch.ops.torchive
Gradients = tuple[Tensor | None, ...]
Needs = Sequence[bool]


def _outer(u: Tensor, v: Tensor) -> Tensor:
    return u[..., :, None] * v[..., None, :]


def _padded(grad: Tensor, x: Tensor) -> Tensor:
    return torch.nn.functional.pad(grad, (0, x.shape[-1] - grad.shape[-1]))


def _weighted_product(matrix: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """The gradient of ``Σₜ weightₜ Re xₜᴴGxₜ`` in ``x``."""
    result = product(matrix + matrix.mH, x[..., : weights.shape[-1]])
    return _padded(result * weights[:, :, None], x)


def pack(needs: Needs, frames: int, lengths: Tensor, peaks: Tensor, grad: Tensor) -> Gradients:
    """The peaks are treated as constants, since every caller multiplies them back in."""
    valid = plain.frame_mask(lengths, frames)[:, None, None]
    return torch.where(valid, grad[..., :frames], 0) * peaks.reciprocal()[..., None, None], None


def covariance(
    needs: Needs, x: Tensor, g: Tensor, h: Tensor | None, loading: float, grad: Tensor
) -> Gradients:
    grad = grad.clone()
    grad.diagonal(dim1=-2, dim2=-1).mul_(1 + loading)
    grad_x = grad_g = grad_h = None
    if needs[0]:
        grad_x = _weighted_product(grad, x, g[:, None] if h is None else g[:, None] * h)
    if any(needs[1:]):
        form = ops.quadratic_form(x, grad, g.shape[-1])
        if needs[1]:
            grad_g = (form if h is None else form * h).sum(1)
        if h is not None and needs[2]:
            grad_h = form * g[:, None] if needs[1] else form.mul_(g[:, None])
    return grad_x, grad_g, grad_h, None


def quadratic_form(needs: Needs, x: Tensor, matrix: Tensor, frames: int, grad: Tensor) -> Gradients:
    return (
        _weighted_product(matrix, x, grad) if needs[0] else None,
        ops.covariance(x, grad.new_ones(x.shape[0], frames), grad, 0.0) if needs[1] else None,
        None,
    )


def apply_filter(needs: Needs, x: Tensor, w: Tensor, frames: int, grad: Tensor) -> Gradients:
    return (
        _outer(w, _padded(grad, x)) if needs[0] else None,
        ops.correlate(x, grad) if needs[1] else None,
        None,
    )


def band_power(
    needs: Needs, x: Tensor, w: Tensor, frames: int, width: int, grad: Tensor
) -> Gradients:
    if width > 1:
        grad = grad[:, :, None].expand(-1, -1, width, -1).flatten(1, 2)[:, : x.shape[1]]
    if needs[0]:
        return *apply_filter(needs, x, w, frames, ops.apply_filter(x, w, frames) * (2 * grad)), None
    twos = grad.new_full((x.shape[0], frames), 2)
    return None, ops.multiply(ops.covariance(x, twos, grad, 0.0), w)[0], None, None


def pooled_power(needs: Needs, x: Tensor, w: Tensor, frames: int, grad: Tensor) -> Gradients:
    if needs[0]:
        return band_power(needs, x, w, frames, 1, grad[:, None])[:3]
    return None, ops.multiply(ops.covariance(x, 2 * grad, None, 0.0), w)[0], None


def correlate(needs: Needs, x: Tensor, signal: Tensor, grad: Tensor) -> Gradients:
    return (
        _outer(grad, _padded(signal, x)) if needs[0] else None,
        ops.apply_filter(x, grad, signal.shape[-1]) if needs[1] else None,
    )


def power(needs: Needs, signal: Tensor, grad: Tensor) -> Gradients:
    return (ops.masked(signal, 2 * grad),)


def masked(needs: Needs, signal: Tensor, mask: Tensor, grad: Tensor) -> Gradients:
    return (
        ops.masked(grad, mask) if needs[0] else None,
        torch.addcmul(signal.real * grad.real, signal.imag, grad.imag) if needs[1] else None,
    )


def multiply(
    needs: Needs, matrix: Tensor, vector: Tensor, grad_product: Tensor, grad_form: Tensor
) -> Gradients:
    """The matrix is Hermitian."""
    along = grad_form[..., None] * vector
    grad = grad_product + along
    return (
        _outer(grad, vector.conj()) if needs[0] else None,
        ops.multiply(matrix, grad + along)[0] if needs[1] else None,
    )


def solve(needs: Needs, matrix: Tensor, solution: Tensor, grad: Tensor) -> Gradients:
    grad = ops.solve(matrix, grad)
    return _outer(-grad, solution.conj()) if needs[0] else None, grad
