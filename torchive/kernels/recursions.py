"""The two recursions of a live stream, each in plain PyTorch and as a compiled kernel.

Spectra are *planar* here: ``(..., 2, freq)`` real tensors that hold the real and the imaginary
parts. Loops over bins then vectorize, and the plain code exports to ONNX as it is.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchive.kernels import native

TINY = 1e-20
"""Keeps denominators from zero, and decaying sums from the slow denormal numbers."""


def power(x: Tensor) -> Tensor:
    """Return ``|x|²`` of a planar spectrum, ``(..., freq)``."""
    return (x * x).sum(-2)


def times(u: Tensor, v: Tensor, *, conjugate: bool = False) -> Tensor:
    """Return ``uv``, or ``u·conj(v)``, of planar spectra."""
    (a, b), (c, d) = u.unbind(-2), v.unbind(-2)
    d = -d if conjugate else d
    return torch.stack([a * c - b * d, a * d + b * c], -2)


def prediction(rows: Tensor, factors: Tensor) -> Tensor:
    """Return the sum of ``(batch, frame, n, 2, freq)`` times ``(batch, n, 2, freq)`` over ``n``."""
    if compiled("summed_products", rows, factors.detach()):
        return _Prediction.apply(rows, factors)
    direct, crossed = ((rows * part).sum(2) for part in factors[:, None].split(1, 3))
    (a, b), (c, d) = direct.unbind(2), crossed.unbind(2)
    return torch.stack([a - d, b + c], 2)


class _Prediction(torch.autograd.Function):
    """The kernel of :func:`prediction`, with a gradient for the factors alone."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, factors: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return _summed_products(rows, factors, over_frames=False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return None, _summed_products(*ctx.saved_tensors, *gradients, over_frames=True)


def _summed_products(rows: Tensor, other: Tensor, *, over_frames: bool) -> Tensor:
    batch, frames, size, _, bins = rows.shape
    sizes = (size, frames, 1, size, -1) if over_frames else (frames, size, size, 1, 1)
    inputs = checked(rows, batch, frames, size, 2, bins), checked(other, batch, sizes[1], 2, bins)
    out = rows.new_empty(batch, sizes[0], 2, bins)
    native._call("summed_products", rows.dtype, batch, *sizes, bins, *inputs, out)
    return out


def least_squares(
    rows: Tensor, weights: Tensor, covariance: Tensor, keep: float, loading: float, floor: float
) -> tuple[Tensor, Tensor]:
    """Add frames to a covariance, and return it with the filter that predicts their last row.

    Args:
        rows: ``(batch, frame, n + 1, 2, freq)``, the regressors and then the value to predict
        weights: ``(batch, frame)``
        covariance: ``(batch, n + 1, n + 1, freq)``, the sum of its real and its imaginary part.
            One is symmetric and the other antisymmetric, so the sum holds both.
        keep: the factor on the old covariance
        loading: the share of the diagonal that is added to it for the solution
        floor: a constant that is added to the diagonal too

    Returns:
        The covariance, and ``(batch, n, 2, freq)`` factors for the regressors.
    """
    batch, frames, size, _, bins = rows.shape
    if compiled("least_squares", rows, weights, covariance):
        after, filters = rows.new_empty(covariance.shape), rows.new_empty(batch, size - 1, 2, bins)
        inputs = (
            torch.tensor([keep, loading, floor], dtype=torch.float32),
            checked(rows, batch, frames, size, 2, bins),
            checked(weights, batch, frames),
            checked(covariance, batch, size, size, bins),
        )
        native._call(
            "least_squares", rows.dtype, batch, frames, size, bins, *inputs, after, filters
        )
        return after, filters

    covariance = covariance * keep + TINY
    for row, weight in zip(rows.unbind(1), weights[..., None, None].unbind(1), strict=True):
        real, imag = row.unbind(2)
        plus, minus = (real + imag) * weight, (imag - real) * weight
        covariance = (
            covariance + plus[:, :, None] * real[:, None] + minus[:, :, None] * imag[:, None]
        )
    mirrored = covariance.transpose(1, 2)
    identity = torch.eye(int(size), dtype=rows.dtype, device=rows.device)[..., None]
    real = (covariance + mirrored) / 2 + identity * (covariance * loading + floor)
    return covariance, _solved(real, (covariance - mirrored) / 2)


def _solved(real: Tensor, imag: Tensor) -> Tensor:
    """Solve by an LDLᴴ factorization. The last row of the matrix is the right-hand side."""
    least, columns = real * 1e-6, []
    for j in range(int(real.shape[1]) - 1):
        a, b = real[:, 1:, 0], imag[:, 1:, 0]
        pivot = torch.maximum(real[:, 0, 0], least[:, j, j])[:, None]
        c, d = a / pivot, b / pivot
        real = real[:, 1:, 1:] - c[:, :, None] * a[:, None] - d[:, :, None] * b[:, None]
        imag = imag[:, 1:, 1:] - d[:, :, None] * a[:, None] + c[:, :, None] * b[:, None]
        columns.append(torch.stack([c, d], 2))
    solution = columns.pop()
    for column in reversed(columns):
        known = times(solution, column[:, :-1]).sum(1, keepdim=True)
        solution = torch.cat([column[:, -1:] - known, solution], 1)
    return solution


class KalmanSettings(NamedTuple):
    """The constants of :func:`kalman`. Factors are for one frame.

    Attributes:
        quick: the forgetting factor of the observation noise
        slow: the forgetting factor of the coherences and of the long-term powers
        drift: the process noise, as a share of a tap's power
        trust: the share of the textbook fall in variance that is taken
        chance: the squared coherence that unrelated signals reach
        boost: a tap's least variance for each unit of squared coherence above ``chance``
        least: a tap's least variance without any. Both are relative to error over playback.
        overshoot: the most by which the predicted echo's power may exceed the microphones'.
            Beyond that the paths shrink, which follows a sudden fall in level at once.
        stray: the share of a typical echo's power that may be predicted on top of that. Taps that
            are ahead of a late echo are never quite zero, and the microphones may then be silent.
    """

    quick: float = 0.8
    slow: float = 0.97
    drift: float = 2e-4
    trust: float = 1.0
    chance: float = 0.02
    boost: float = 2.0
    least: float = 1e-5
    overshoot: float = 16.0
    stray: float = 0.1


class KalmanState(NamedTuple):
    """What :func:`kalman` knows of an echo. All zeros is the start.

    Attributes:
        paths: ``(batch, channel, tap, 2, freq)``
        variances: ``(batch, tap, freq)``, the uncertainty of the paths, which channels share
        coherences: ``(batch, tap, 2, freq)``, between each tap and the sum of the errors
        powers: ``(batch, 3, freq)``: the error's recent and long-term power, and the playback's
    """

    paths: Tensor
    variances: Tensor
    coherences: Tensor
    powers: Tensor


def kalman(
    heard: Tensor, played: Tensor, state: KalmanState, stride: int, settings: KalmanSettings
) -> tuple[Tensor, Tensor, KalmanState]:
    """Subtract an echo with a diagonal Kalman filter in each bin (after Enzner and Vary, 2006).

    A tap that stays coherent with the error has its variance raised. That finds the delay at the
    start and follows a change of path, while a near-end talker, who is not coherent, moves nothing.

    Args:
        heard: ``(batch, frame, channel, 2, freq)``
        played: ``(batch, row, 2, freq)``. Frame ``t`` has one row for each tap, from ``t·stride``.
        state: from the last call
        stride: the rows by which ``played`` advances in a frame
        settings: the constants

    Returns:
        ``heard`` less the echo, the echo's expected remaining power ``(batch, frame, freq)``, and
        the new state.
    """
    batch, frames, channels, _, bins = heard.shape
    taps = int(state.variances.shape[1])
    if compiled("kalman", heard, played, *state):
        shapes = (channels, taps, 2), (taps,), (taps, 2), (3,)
        parts = zip(state, shapes, strict=True)
        state = KalmanState(*(checked(s, batch, *shape, bins).clone() for s, shape in parts))
        results = heard.new_empty(heard.shape), heard.new_empty(batch, frames, bins)
        inputs = (
            torch.tensor(settings, dtype=torch.float32),
            checked(heard, batch, frames, channels, 2, bins),
            checked(played, batch, taps + (frames - 1) * stride, 2, bins),
        )
        sizes = batch, frames, channels, stride, taps, bins
        native._call("kalman", heard.dtype, *sizes, *inputs, *state, *results)
        return *results, state

    errors, residuals = [], []
    for t, frame in enumerate(heard.unbind(1)):
        rows = played[:, t * stride : t * stride + taps]
        error, residual, state = _kalman_step(frame, rows, state, settings)
        errors.append(error)
        residuals.append(residual)
    return torch.stack(errors, 1), torch.stack(residuals, 1), state


def _kalman_step(
    heard: Tensor, played: Tensor, state: KalmanState, settings: KalmanSettings
) -> tuple[Tensor, Tensor, KalmanState]:
    quick, slow, drift, trust, chance, boost, least, overshoot, stray = settings
    echo = times(state.paths, played[:, None]).sum(2)
    excitation = power(played)
    typical = power(state.paths).sum(2) * excitation.mean(1, keepdim=True)
    allowed, predicted = (
        x.sum((1, 2), keepdim=True)
        for x in (overshoot * power(heard) + stray * typical, power(echo))
    )
    shrink = ((allowed + TINY) / (predicted + TINY)).sqrt().clamp_max(1)
    error, variances = heard - echo * shrink[..., None], state.variances * shrink * shrink

    error_power = power(error).mean(1) + TINY
    residual = (variances * excitation).sum(1)
    noise, left, sent = state.powers.unbind(1)
    noise = noise * quick + error_power * (1 - quick)
    left = left * slow + error_power * (1 - slow)
    sent = sent * slow + (excitation.mean(1) + TINY) * (1 - slow)

    gain = variances / (residual + noise)[:, None]
    change = times(error[:, :, None], (played * gain[:, :, None])[:, None], conjugate=True)
    paths = state.paths * shrink[..., None, None] + change
    variances = variances * (1 - trust * gain * excitation) + drift * power(paths).mean(1)

    phases = (
        x * (power(x) + TINY).rsqrt()[:, :, None] for x in (error.sum(1, keepdim=True), played)
    )
    coherences = state.coherences * slow + times(*phases, conjugate=True) * (1 - slow) + TINY
    share = (power(coherences).mean(2, keepdim=True) - chance).clamp_min(0) * boost + least
    ratio = left / (sent + 0.01 * sent.mean(1, keepdim=True) + 1e-10)
    variances = torch.maximum(variances, share * ratio[:, None])
    powers = torch.stack([noise, left, sent], 1)
    return error, residual, KalmanState(paths, variances, coherences, powers)


def compiled(name: str, *tensors: Tensor) -> bool:
    """Say whether the kernel of this name can take these tensors."""
    if not native.serves(*tensors, backward=False):
        return False
    fits = tensors[0].dtype == torch.float32 and tensors[0].shape[-1] % 16 == 0
    return fits and hasattr(native.library, f"{name}_float32")


def checked(tensor: Tensor, *shape: int) -> Tensor:
    """Return the tensor as plain memory. The kernels trust sizes, so each one is checked here."""
    if tensor.dtype != torch.float32 or tensor.shape != shape:
        raise ValueError(f"expected float32 {shape}, not {tensor.dtype} {tuple(tensor.shape)}")
    return tensor.contiguous()
