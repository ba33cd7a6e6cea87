"""The few hot primitives, as differentiable torch operators in the ``torchive`` namespace.

Complex CPU tensors go to the compiled kernels. Everything else goes to each kernel's "twin", the
function of the same name in plain PyTorch. This package is internal, apart from :func:`describe`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchive.kernels import adjoints, native, plain, split

__all__ = ["describe"]

OPERATORS = (
    *("pack", "covariance", "quadratic_form", "apply_filter", "band_power", "pooled_power"),
    *("correlate", "power", "masked", "multiply", "solve"),
)
_library = torch.library.Library("torchive", "DEF")
ops = torch.ops.torchive


def describe() -> str:
    """Say which path complex CPU tensors take."""
    if native.library is None:
        return f"plain PyTorch ({native.detail})"
    return f"compiled kernels ({native.detail})"


@contextmanager
def plain_path() -> Iterator[None]:
    """Turn the compiled kernels off in all threads, to compare them with their twins."""
    library, native.library = native.library, None
    try:
        yield
    finally:
        native.library = library


def _register(name: str) -> None:
    twin, kernel, adjoint = (getattr(module, name) for module in (plain, native, adjoints))

    def on_cpu(first: Tensor, *rest: Any) -> Any:
        if native.library is None:
            native.say_if_missing()
        elif first.dtype in (torch.cfloat, torch.cdouble):
            return kernel(first, *rest)
        return twin(first, *rest)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        if name == "pack":
            inputs = (inputs[0].shape[-1], inputs[1], output[1])
            ctx.mark_non_differentiable(output[1])
        elif name == "solve":
            inputs = (inputs[0], output)
        ctx.save_for_backward(*(i if isinstance(i, Tensor) else None for i in inputs))
        ctx.others = [None if isinstance(i, Tensor) else i for i in inputs]

    def backward(ctx: Any, *grads: Tensor) -> adjoints.Gradients:
        pairs = zip(ctx.saved_tensors, ctx.others, strict=True)
        saved = [other if tensor is None else tensor for tensor, other in pairs]
        return adjoint(ctx.needs_input_grad, *saved, *(grads[:1] if name == "pack" else grads))

    schema = torch.library.infer_schema(twin, mutates_args=())
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, twin, "CompositeExplicitAutograd")
    _library.impl(name, on_cpu, "CPU")
    # torch.func cannot use a registered backward pass, so it differentiates the twin.
    _library.impl(name, twin, "FuncTorchDynamicLayerFrontMode")
    split.FUNCTIONS[getattr(ops, name)] = twin
    torch.library.register_fake(f"torchive::{name}", twin, lib=_library)
    torch.library.register_autograd(f"torchive::{name}", backward, setup_context=save, lib=_library)


for _name in OPERATORS:
    _register(_name)
