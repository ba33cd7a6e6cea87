"""A step, and a whole iteration, each as one CPU operator.

The functions here define them by the extractor's own equations. The kernels do a bin's small
algebra while it is in cache, and keep nothing but their inputs for the backward pass. ``iterate``
also reads the mixture once where the separate passes read it twice, but has no backward pass.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchive import functional as fn
from torchive.kernels import native, ops


def step(
    weighted: Tensor,
    covariance: Tensor,
    in_separating: Tensor,
    separating: Tensor,
    mixing: Tensor,
    step_size: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return ``w`` and ``a`` after an implicit step, with ``σ² = 1``."""
    metric = fn.step_metric(covariance, in_separating)
    moved = fn.implicit_step(separating, mixing, weighted, metric, in_separating, step_size)
    return fn.normalized(moved, covariance)


def iterate(
    x: Tensor,
    frame_weights: Tensor,
    point_weights: Tensor | None,
    covariance: Tensor,
    in_separating: Tensor,
    levels: Tensor,
    reference: Tensor,
    separating: Tensor,
    mixing: Tensor,
    loading: float,
    step_size: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``w`` and ``a`` after an implicit step, and the new output's power in each frame."""
    weighted = ops.covariance(x, frame_weights, point_weights, loading)
    size = levels.new_full((), step_size)
    separating, mixing = step(weighted, covariance, in_separating, separating, mixing, size)
    heard = fn.projected(separating, mixing, reference[:, None, None].expand(*levels.shape, 1))
    power = ops.pooled_power(x, fn.scaled(heard, levels), frame_weights.shape[-1])
    return separating, mixing, power


def _loaded(inputs: tuple[Tensor, ...]) -> tuple[Any, ...]:
    return *inputs, fn.loading(inputs[0].dtype, inputs[0].shape[-1])


def _step_backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    inputs, needs = ctx.saved_tensors, ctx.needs_input_grad
    if native.serves(*grads, *inputs, backward=False):
        v, c, w, a, log_size = native.step_adjoint(grads[0], grads[1], needs[1], *_loaded(inputs))
        return v, c, None, w, a, log_size / inputs[-1]
    # The kernel's result could not be traced, or differentiated again.
    with torch.enable_grad():
        inputs = [value.view_as(value) for value in inputs]
        wanted = [value for value, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(step(*inputs), wanted, grads, create_graph=True))
    return tuple(next(found) if need else None for need in needs)


def _register(twin: Callable[..., Any], kernel: Callable[..., Any]) -> None:
    name = twin.__name__
    _library.define(name + torch.library.infer_schema(twin, mutates_args=()))
    _library.impl(name, twin, "CompositeExplicitAutograd")
    _library.impl(name, lambda *a: (twin if native.library is None else kernel)(*a), "CPU")
    torch.library.register_fake(f"torchive::{name}", twin, lib=_library)


_library = torch.library.Library("torchive", "FRAGMENT")
_register(step, lambda *inputs: native.step(*_loaded(inputs)))
_register(iterate, lambda *inputs: native.iterate(*inputs))
torch.library.register_autograd(
    "torchive::step",
    _step_backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
    lib=_library,
)
