"""Fused forms of the implicit step, which launch fewer operators than its equations would.

``step`` is one differentiable CPU operator that saves only its inputs for the backward pass.
``iterations`` runs whole iterations on any device, without gradients.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.kernels import native, plain
from torchive.kernels.plain import real_inner
from torchive.kernels.precision import product, widened, without_autocast
from torchive.kernels.split import Split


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


def serves(*inputs: Tensor | float | None) -> bool:
    """Say whether these inputs are run eagerly, in complex arithmetic and without gradients."""
    tensors = [value for value in inputs if isinstance(value, Tensor | Split)]
    if not native.eager() or any(isinstance(value, Split) for value in tensors):
        return False
    return not (torch.is_grad_enabled() and any(value.requires_grad for value in tensors))


def iterations(
    x: Tensor,
    mean: Tensor,
    gains: Tensor,
    point_weights: Tensor | None,
    covariance: Tensor,
    in_separating: Tensor,
    levels: Tensor,
    reference: Tensor,
    state: tuple[Tensor, Tensor, Tensor],
    numbers: tuple[float, float, float],
) -> Callable[[float], tuple[Tensor, ...]]:
    """Do what ``native.iterations`` does, in plain PyTorch.

    Each operator costs a GPU a launch, so whatever is constant is computed once, before the loop.
    """
    (loading, exponent, floor), channels = numbers, x.shape[2]
    x = widened(x[..., : mean.shape[-1]])
    conjugate = x.conj().resolve_conj()
    if point_weights is not None:
        conjugate *= point_weights[:, :, None]
    offset = mean ** (-1 / exponent)  # This moves the factor `mean` inside the exponentiation.
    slope = torch.where(mean > 0, gains * offset, 0)
    identity = torch.eye(channels, dtype=mean.dtype, device=x.device)
    added, raised = loading**2 * identity, 1 + loading * identity
    metric, sign = fn.step_metric(covariance, in_separating), 2 * in_separating.to(mean.dtype) - 1
    # One product with this gives w, a, and the entry of a that scales the output.
    row = covariance.take_along_dim(reference[:, None, None, None], 2) * levels[..., None, None]
    stack = torch.cat([identity.expand_as(covariance), covariance, row], 2)
    tiny, floors = mean.new_full((), fn.TINY), widened(mean.new_full((), floor))

    def iterate(step_size: float) -> tuple[Tensor, ...]:
        nonlocal state
        w, a, r = state
        weights = torch.addcmul(offset, r, slope) ** -exponent
        weighted = (x @ (conjugate * weights[:, None, None]).mT).to(w.dtype)
        weighted = torch.addcmul(added, weighted, raised)
        moment, nu = plain.multiply(weighted, w)
        damping = (nu * real_inner(a, a) ** sign)[..., None, None]
        system = torch.addcmul(weighted, metric, damping, value=1 / step_size)
        w = w - plain.solve(system, torch.addcmul(moment, a, nu[..., None], value=-1))

        parts = product(stack, w[..., None])[..., 0]
        variance = real_inner(w, parts[..., channels:-1]).hypot(tiny)
        parts = fn.scaled(parts, variance.rsqrt())
        w, a, at_reference = parts[..., :channels], parts[..., channels:-1], parts[..., -1:]
        output = ((w * at_reference.conj()).to(x.dtype)[..., None].mH @ x).to(w.dtype)
        with without_autocast(x):
            power = torch.linalg.vecdot(output, output, dim=1).real
            average = torch.baddbmm(floors, widened(power), widened(mean)[..., None])
        state = w, a, (power / average)[:, 0].to(mean.dtype)
        return state

    return iterate


def _with_loading(inputs: tuple[Tensor, ...]) -> tuple[Any, ...]:
    return *inputs, fn.loading(inputs[0].dtype, inputs[0].shape[-1])


def _step_backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    inputs, needs = ctx.saved_tensors, ctx.needs_input_grad
    if native.serves(*grads, *inputs, backward=False):
        v, c, w, a, log_size = native.step_adjoint(
            grads[0], grads[1], needs[1], *_with_loading(inputs)
        )
        return v, c, None, w, a, log_size / inputs[-1]
    # Under a tracer, or for a second derivative, autograd must see the equations.
    with torch.enable_grad():
        inputs = [value.view_as(value) for value in inputs]
        wanted = [value for value, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(step(*inputs), wanted, grads, create_graph=True))
    return tuple(next(found) if need else None for need in needs)


def _on_cpu(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    return step(*inputs) if native.library is None else native.step(*_with_loading(inputs))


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
