"""A batch of extraction problems: input checks, a flat layout, and the iteration loop."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchive._arguments import count
from torchive.algorithms.model import demixing_matrix
from torchive.functional import equations as fn

State = dict[str, Tensor]
"""Tensors with one row for each problem that is still running."""

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Solution(NamedTuple):
    """What an algorithm found. For ``ogive`` the first four have a ``mixture`` axis after ``...``.

    Attributes:
        source: ``(..., time)``, the extracted signal ``wᴴX``, at an arbitrary scale
        separating: ``(..., channel)``, the filter ``w``
        mixing: ``(..., channel)``, the source's ``a``, with ``wᴴa = 1``
        demixing: ``(..., channel, channel)``, whose first row is ``wᴴ``. The others give the
            remaining components of an ICA method, and otherwise the background.
        iterations: ``(...)``, how many each problem used
        converged: ``(...)``, whether it stopped because it met the tolerance
    """

    source: Tensor
    separating: Tensor
    mixing: Tensor
    demixing: Tensor
    iterations: Tensor
    converged: Tensor


def finite(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    tensor = torch.as_tensor(value, device=device)
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    return tensor


def check_step_size(step_size: Any) -> None:
    if not isinstance(step_size, int | float) or not 0 < step_size < math.inf:
        raise ValueError(f"step_size must be a positive number, not {step_size!r}")


class Problems:
    """A flat batch of problems of ``K`` mixtures each. A method for one mixture has ``K = 1``.

    Vectors and covariances are kept in double precision, because a step in ``a`` squares the
    condition number. The passes over the data keep the data's precision.

    Attributes:
        x: ``(data, K, channel, time)``. Several starts on the same data share one row.
        shape: the caller's leading axes
        state: for each problem ``w``, the covariance ``C`` and the ``index`` of its data. A
            method that separates all components puts its matrix ``W`` in the place of ``w``.
    """

    def __init__(
        self, x: Any, mixing: Any, separating: Any, *, joint: bool, name: str = "initial_mixing"
    ) -> None:
        self.joint = joint
        self.given = x = _checked_data(x, joint)
        self.dtype = torch.complex128 if x.is_complex() else torch.float64
        if (mixing is None) == (separating is None):
            raise ValueError("pass one starting point: initial_mixing or initial_separating")
        name = name if separating is None else "initial_separating"
        start = self.double(name, mixing if separating is None else separating)
        axes = 2 if joint else 1
        leading, own = x.shape[: -axes - 1], x.shape[-axes - 1 : -1]
        try:
            full = torch.broadcast_shapes(start.shape, x.shape[:-1])
        except RuntimeError:
            full = torch.Size()
        if full[-axes:] != own or start.shape[-1:] != own[-1:]:
            raise ValueError(
                f"{name} has shape {tuple(start.shape)}, but for x of shape {tuple(x.shape)} it "
                f"must be {tuple(x.shape[:-1])}, or broadcast with that"
            )
        if (start == 0).all(-1).any():
            raise ValueError(f"{name} holds a vector of zeros, which points nowhere")
        self.shape = full[:-axes]
        self.x = x.reshape(-1, own[0] if joint else 1, *x.shape[-2:])

        index = torch.arange(len(self.x), device=x.device).reshape(leading)
        index = index.expand(self.shape).flatten()
        covariance = _checked_covariance(self.x.to(self.dtype))[index]
        start = start.expand(full).reshape(covariance.shape[:-1])
        w = fn.separating_vector(start, covariance) if separating is None else start
        self.state: State = {"w": w, "C": covariance, "index": index}

    def double(self, name: str, value: Any) -> Tensor:
        """Return a checked argument in the precision of the vectors."""
        tensor = finite(name, value, self.given.device)
        if tensor.is_complex() and not self.given.is_complex():
            raise TypeError(f"{name} is complex but x is real: make both complex, or both real")
        return tensor.to(self.dtype)

    def flat(self, name: str, tensor: Tensor, *own: int) -> Tensor:
        """Return an argument of shape ``(..., *own)`` with one row for each problem."""
        try:
            if tensor.shape[-1:] == own[-1:]:
                return tensor.expand(*self.shape, *own).reshape(-1, *own)
        except RuntimeError:
            pass
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must be {(*self.shape, *own)} "
            "or broadcast to that"
        )

    def blocking_start(self) -> Tensor:
        """Return the initial ``a`` for a method that builds on ``W_ICE``, which needs ``γ ≠ 0``."""
        a = fn.mixing_vector(self.state["w"], self.state["C"])
        if a.shape[-1] > 2 and (a[..., 0].abs() <= 1e-10 * norm(a)).any():
            raise ValueError(
                "the initial mixing vector is zero in the first channel, which makes the de-mixing "
                "matrix singular. Put a channel that hears the source first."
            )
        return a

    def solve(
        self, update: Callable[[State, int], Tensor], iterations: int, tolerance: float | None
    ) -> Solution:
        """Repeat ``update`` until its answer is below the tolerance, for each problem apart.

        As in the paper's boxes, the step that meets the tolerance is still taken. A problem that
        has converged or diverged leaves the state, and costs nothing more.
        """
        state, result = self.state, "W" if "W" in self.state else "w"
        iterations = count("iterations", iterations, 0)
        if tolerance is not None and not (isinstance(tolerance, int | float) and tolerance >= 0):
            raise ValueError(f"tolerance must be None or a number from zero up, not {tolerance!r}")
        final = state[result].clone()
        used = torch.full_like(state["index"], iterations)
        converged = torch.zeros_like(used, dtype=torch.bool)
        # Problems that share their data are sorted together, which keeps it in the cache.
        rows = state["index"].argsort(stable=True)
        state = {key: value[rows] for key, value in state.items()}
        for i in range(iterations):
            size = update(state, i)
            if tolerance is None:
                continue
            running = (size >= tolerance) & (size < math.inf)
            if not running.all():
                done = ~running
                final[rows[done]] = state[result][done]
                used[rows[done]] = i + 1
                converged[rows[done]] = size[done] < tolerance
                keep = running.nonzero()[:, 0]
                rows, state = rows[keep], {key: value[keep] for key, value in state.items()}
                if not len(rows):
                    break
        final[rows] = state[result]
        return self.solution(final, used, converged)

    def solution(self, result: Tensor, iterations: Tensor, converged: Tensor) -> Solution:
        """Return, in the caller's layout, what follows from each ``w``, or from each ``W``."""
        if "W" in self.state:
            demixing, w = result, result[..., 0, :].conj().resolve_conj()
            a = torch.linalg.inv_ex(demixing)[0][..., 0]
        else:
            w, a = result, fn.mixing_vector(result, self.state["C"])
            demixing = demixing_matrix(w, a)
        w, a, demixing = (
            value.reshape(self.shape + value.shape[1 if self.joint else 2 :]).to(self.given.dtype)
            for value in (w, a, demixing)
        )
        lost = ~w.isfinite().all(-1)
        if lost.any():
            warnings.warn(
                f"{int(lost.sum())} of {lost.numel()} extractions diverged and hold NaN or "
                "infinity: try a smaller step_size",
                stacklevel=4,
            )
        source = torch.einsum("...c,...ct->...t", w.conj(), self.given)
        counts = iterations.reshape(self.shape), converged.reshape(self.shape)
        return Solution(source, w, a, demixing, *counts)


def _checked_data(x: Any, joint: bool) -> Tensor:
    x = finite("x", x)
    layout = "(..., mixture, channel, time)" if joint else "(..., channel, time)"
    if x.dtype not in _DTYPES:
        raise TypeError(f"x must be real or complex, in single or double precision, not {x.dtype}")
    if x.ndim < 2 + joint or x.shape[-2] < 2 or not x.numel():
        raise ValueError(f"expected {layout} with two channels or more, not {tuple(x.shape)}")
    if x.shape[-2] > x.shape[-1]:
        raise ValueError(
            f"expected {layout}, but shape {tuple(x.shape)} has more channels than samples. "
            "If the axes are swapped, pass x.mT."
        )
    return x


def is_singular(covariance: Tensor) -> Tensor:
    """Return where a covariance is singular, whatever the channels' levels."""
    scale = covariance.detach().diagonal(dim1=-2, dim2=-1).real.clamp_min(fn.TINY).rsqrt()
    correlation = covariance.detach() * scale[..., None] * scale[..., None, :]
    return torch.linalg.eigvalsh(correlation)[..., 0] < 1e-13


def _checked_covariance(x: Tensor) -> Tensor:
    covariance = fn.covariance(x)
    singular = is_singular(covariance)
    if singular.any():
        raise ValueError(
            f"{int(singular.sum())} of {singular.numel()} mixtures have a singular covariance: a "
            "channel is silent, or a combination of the others. Drop that channel, or use "
            "OGIVEExtractor, which copes with it."
        )
    return covariance


def norm(values: Tensor) -> Tensor:
    """Return the length of each vector."""
    values = values.detach()
    parts = torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values
    return torch.linalg.vector_norm(parts, dim=-1)
