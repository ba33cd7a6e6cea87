"""The primitives in plain PyTorch. They define what the kernels compute, and run on any device.

A mixture ``x`` is ``(batch, freq, channel, time)``. It may have more frames than the weights or
signals that go with it, if the extra ones are zero. Results are contiguous.

``torch.func`` differentiates these functions directly. They also take :class:`Split` tensors.
"""

import torch
from torch import Tensor

from torchive.kernels import split
from torchive.kernels.precision import product, widened, without_autocast
from torchive.kernels.split import Split, stored

PADDING = 32
"""The CPU kernels want a mixture's frames in whole multiples of this."""


def abs2(x: Tensor) -> Tensor:
    """Return ``|x|²``, which unlike ``|x|`` is smooth at zero."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def real_inner(u: Tensor, v: Tensor) -> Tensor:
    """Return ``Re uᴴv``."""
    if isinstance(u, Split) or not u.is_complex():
        return (u.conj() * v).real.sum(-1)
    u, v = (torch.view_as_real(vector.resolve_conj()).flatten(-2) for vector in (u, v))
    with without_autocast(u):
        return torch.linalg.vecdot(u, v)


def largest(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the largest magnitude of a real or an imaginary part, as a constant."""
    if isinstance(x, Split):
        return torch.maximum(largest(x.real, axes), largest(x.imag, axes))
    x = x.detach()
    if x.is_complex():
        x, axes = torch.view_as_real(x.resolve_conj()), (*axes, x.ndim)
    return torch.maximum(x.amax(axes), -x.amin(axes))


def frame_mask(lengths: Tensor, frames: int) -> Tensor:
    """Return ``(batch, frames)``, true before each item's length."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def unpadded(x: Tensor, frames: int) -> Tensor:
    """Return a mixture without its padding. A split mixture is never padded."""
    return x if isinstance(x, Split) else x[..., :frames]


def pack(x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``x`` with a peak of one in each bin and zeros from ``lengths`` on, and the peaks."""
    frames = x.shape[-1]
    x = torch.where(frame_mask(lengths, frames)[:, None, None], x, 0)
    if not isinstance(x, Split):
        x = torch.nn.functional.pad(x, (0, -frames % PADDING))
    x = x.contiguous()
    peaks = largest(x, (2, 3))
    peaks = peaks.clamp_min(torch.finfo(peaks.dtype).tiny)
    return stored(x * stored(peaks.reciprocal())[..., None, None]), peaks


def covariance(
    x: Tensor, frame_weights: Tensor, point_weights: Tensor | None, loading: float
) -> Tensor:
    """Return ``Σₜ gₜ hₜ xₜxₜᴴ`` for weights ``g (batch, time)`` and ``h (batch, freq, time)``.

    Its diagonal is raised by ``loading`` of itself, for duplicated microphones, and by
    ``loading²``, for dead ones and for silence.
    """
    weights = frame_weights[:, None]
    if point_weights is not None:
        weights = weights * point_weights
    if isinstance(x, Split):
        result = split.outer_sum(x, weights[:, :, None])
        raised = (result.real + loading) * (loading * torch.eye(x.shape[2], device=x.device))
        return stored(result + raised)
    wide = widened(x[..., : weights.shape[-1]])
    conjugate = wide * weights[:, :, None]
    if x.is_complex():  # A lazy conjugate would be copied for the product.
        conjugate.imag.neg_()
    result = (wide @ conjugate.mT).to(x.dtype)
    result.diagonal(dim1=-2, dim2=-1).mul_(1 + loading).add_(loading**2)
    return result


def quadratic_form(x: Tensor, matrix: Tensor, frames: int) -> Tensor:
    """Return ``Re xₜᴴGxₜ`` as ``(batch, freq, time)``."""
    x = unpadded(x, frames)
    return torch.linalg.vecdot(x, product(matrix, x), dim=-2).real.contiguous()


def apply_filter(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    """Return ``wᴴxₜ`` as ``(batch, freq, time)``."""
    if isinstance(x, Split) and torch.compiler.is_compiling():  # Inductor unrolls this sum.
        terms = stored(separating).conj()[..., None] * x
        return sum((terms[:, :, k] for k in range(1, int(x.shape[2]))), terms[:, :, 0])
    return product(stored(separating)[..., None].mH, unpadded(x, frames)).squeeze(-2)


def band_power(x: Tensor, separating: Tensor, frames: int, width: int) -> Tensor:
    """Return ``|wᴴxₜ|²`` summed over each ``width`` bins, as ``(batch, band, time)``."""
    points = abs2(apply_filter(x, separating, frames))
    if width == 1:
        return points
    points = torch.nn.functional.pad(points, (0, 0, 0, -points.shape[1] % width))
    return points.unflatten(1, (-1, width)).sum(2)


def pooled_power(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    """Return ``|wᴴxₜ|²`` summed over bins, as ``(batch, time)``."""
    output = apply_filter(x, separating, frames)
    if isinstance(output, Split) or not output.is_complex():
        return stored(abs2(output)).sum(1)
    return torch.view_as_real(output).square().sum((1, 3))


def correlate(x: Tensor, signal: Tensor) -> Tensor:
    """Return ``Σₜ xₜ conj(yₜ)`` as ``(batch, freq, channel)``."""
    return product(unpadded(x, signal.shape[-1]), signal[..., None, :].mH).squeeze(-1)


def power(signal: Tensor) -> Tensor:
    """Return ``|yₜ|²`` of ``(batch, freq, time)``."""
    return abs2(signal).contiguous()


def masked(signal: Tensor, mask: Tensor) -> Tensor:
    """Return ``(batch, freq, time)`` times a real mask of the same shape."""
    return (signal * mask).contiguous()


def multiply(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``Sv`` and ``Re vᴴSv``."""
    result = product(matrix, vector[..., None]).squeeze(-1)
    return result, real_inner(vector, result)


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return ``S⁻¹v`` for a Hermitian, positive definite ``S``, without synchronising a GPU."""
    if isinstance(matrix, Split):
        return split.solve(matrix, vector)
    solution = torch.linalg.solve_ex(widened(matrix), widened(vector)[..., None])[0]
    return solution.squeeze(-1).to(vector.dtype).contiguous()


def unpredicted(
    x: Tensor, weights: Tensor, ridge: Tensor, delay: int, loading: float
) -> tuple[Tensor, Tensor]:
    """Return ``x − Gᴴx̃``, and its power summed over channels.

    This is one step of WPE: the error of the weighted least-squares prediction from past frames.

    Args:
        x: ``(batch, freq, channel, time)``, whose delayed copies are stacked in ``x̃``
        weights: ``(batch, freq, time)``
        ridge: ``(batch, freq, tap, channel)``, positive, from the oldest tap to the newest. It is
            added to the diagonal of the weighted covariance of ``x̃``.
        delay: frames from the newest tap to the frame that is predicted
        loading: the share of itself by which that diagonal is raised
    """
    taps, frames, dtype = ridge.shape[2], x.shape[-1], x.dtype
    x = widened(x)
    padded = torch.nn.functional.pad(x, (delay + taps - 1, 0))
    past = torch.cat([padded[..., tap : tap + frames] for tap in range(taps)], 2)
    weighted = past * weights[:, :, None]
    covariance = weighted @ past.mH
    raised = loading * covariance.diagonal(dim1=-2, dim2=-1) + ridge.flatten(2)
    filters = torch.linalg.solve_ex(covariance + torch.diag_embed(raised), weighted @ x.mH)[0]
    rest = (x - filters.mH @ past).to(dtype)
    return rest, abs2(rest).sum(2)
