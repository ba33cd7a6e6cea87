"""A step as one CPU operator.

The function here defines it by the extractor's own equations. The kernel does a bin's small
algebra while it is in cache, and keeps nothing but its inputs for the backward pass.
"""

from typing import Any

import torch
from torch import Tensor

from torchive import functional as fn
from torchive.kernels import native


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


def _on_cpu(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    return step(*inputs) if native.library is None else native.step(*_loaded(inputs))


_library = torch.library.Library("torchive", "FRAGMENT")
_library.define("step" + torch.library.infer_schema(step, mutates_args=()))
_library.impl("step", step, "CompositeExplicitAutograd")
_library.impl("step", _on_cpu, "CPU")
torch.library.register_fake("torchive::step", step, lib=_library)
torch.library.register_autograd(
    "torchive::step",
    _step_backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
    lib=_library,
)
