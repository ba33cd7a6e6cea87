"""The primitives in plain PyTorch. They define what the kernels compute, and run on any device.

A mixture ``x`` is ``(batch, freq, channel, time)``. It may have more frames than the weights or
signals that go with it, if the extra ones are zero. Results are contiguous.
"""

import torch
from torch import Tensor

PADDING = 32
"""The CPU kernels want a mixture's frames in whole multiples of this."""


def abs2(x: Tensor) -> Tensor:
    """Return ``|x|²``, which unlike ``|x|`` is smooth at zero."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def frame_mask(lengths: Tensor, frames: int) -> Tensor:
    """Return ``(batch, frames)``, true before each item's length."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def pack(x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``x`` with a peak of one in each bin and zeros from ``lengths`` on, and the peaks."""
    frames = x.shape[-1]
    packed = x.new_zeros(*x.shape[:-1], frames + -frames % PADDING)
    packed[..., :frames] = x
    packed.masked_fill_(~frame_mask(lengths, packed.shape[-1])[:, None, None], 0)
    parts = torch.view_as_real(packed).flatten(2)
    peaks = torch.maximum(parts.amax(-1), -parts.amin(-1)).clamp_min(torch.finfo(parts.dtype).tiny)
    parts.mul_(peaks.reciprocal()[..., None])
    return packed, peaks


def covariance(
    x: Tensor, frame_weights: Tensor, point_weights: Tensor | None, loading: float
) -> Tensor:
    """Return ``Σₜ gₜ hₜ xₜxₜᴴ`` for weights ``g (batch, time)`` and ``h (batch, freq, time)``.

    Its diagonal is raised by ``loading`` of itself, for duplicated microphones, and by
    ``loading²``, for dead ones and for silence.
    """
    x = x[..., : frame_weights.shape[-1]]
    weights = frame_weights[:, None]
    if point_weights is not None:
        weights = weights * point_weights
    conjugate = x * weights[:, :, None]
    if x.is_complex():  # in place: a lazy conjugate would be copied for the product
        conjugate.imag.neg_()
    result = x @ conjugate.mT
    diagonal = result.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal + loading, alpha=loading)
    return result


def quadratic_form(x: Tensor, matrix: Tensor, frames: int) -> Tensor:
    """Return ``Re xₜᴴGxₜ`` as ``(batch, freq, time)``."""
    x = x[..., :frames]
    return torch.linalg.vecdot(x, matrix @ x, dim=-2).real.contiguous()


def apply_filter(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    """Return ``wᴴxₜ`` as ``(batch, freq, time)``."""
    return (separating.conj()[..., None, :] @ x[..., :frames]).squeeze(-2)


def output_power(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    """Return ``|wᴴxₜ|²`` as ``(batch, freq, time)``."""
    return abs2(apply_filter(x, separating, frames))


def pooled_power(x: Tensor, separating: Tensor, frames: int) -> Tensor:
    """Return ``|wᴴxₜ|²`` summed over bins, as ``(batch, time)``."""
    output = apply_filter(x, separating, frames)
    if not output.is_complex():
        return output.square_().sum(1)
    return torch.view_as_real(output).square_().sum((1, 3))


def correlate(x: Tensor, signal: Tensor) -> Tensor:
    """Return ``Σₜ xₜ conj(yₜ)`` as ``(batch, freq, channel)``."""
    return (x[..., : signal.shape[-1]] @ signal.conj()[..., None]).squeeze(-1)


def power(signal: Tensor) -> Tensor:
    """Return ``|yₜ|²`` of ``(batch, freq, time)``."""
    return abs2(signal).contiguous()


def masked(signal: Tensor, mask: Tensor) -> Tensor:
    """Return ``(batch, freq, time)`` times a real mask of the same shape."""
    return (signal * mask).contiguous()


def multiply(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``Sv`` and ``Re vᴴSv``."""
    product = (matrix @ vector[..., None]).squeeze(-1)
    return product, torch.linalg.vecdot(vector, product).real.contiguous()


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return ``S⁻¹v`` for a Hermitian, positive definite ``S``, with no check that would wait."""
    return torch.linalg.solve_ex(matrix, vector[..., None])[0].squeeze(-1).contiguous()


def unpredicted(x: Tensor, weights: Tensor, ridge: Tensor, delay: int, loading: float) -> Tensor:
    """Return ``x − Gᴴx̃``: what earlier frames ``x̃`` do not predict, in the weighted mean square.

    Args:
        x: ``(batch, freq, channel, time)``
        weights: ``(batch, freq, time)``
        ridge: ``(batch, freq, tap, channel)``, positive, from the oldest tap to the newest. It is
            added to the diagonal of the weighted covariance of ``x̃``.
        delay: frames from the newest tap to the frame that is predicted
        loading: the share of itself by which that diagonal is raised
    """
    taps, frames = ridge.shape[2], x.shape[-1]
    padded = torch.nn.functional.pad(x, (delay + taps - 1, 0))
    past = torch.cat([padded[..., tap : tap + frames] for tap in range(taps)], 2)
    weighted = past * weights[:, :, None]
    covariance = weighted @ past.mH
    raised = loading * covariance.diagonal(dim1=-2, dim2=-1) + ridge.flatten(2)
    filters = torch.linalg.solve_ex(covariance + torch.diag_embed(raised), weighted @ x.mH)[0]
    return x - filters.mH @ past
