"""Matrix products that keep single precision where the user has allowed TF32.

TF32 rounds each factor to ten bits, which is far more than a covariance's loading can outweigh.
The setting is global, so it is never changed here. It does not affect double precision, so the
products are computed in that instead.
"""

import torch
from torch import Tensor


def _is_reduced() -> bool:
    if not hasattr(torch.backends, "fp32_precision"):  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    backends = torch.backends.cuda, torch.backends.mkldnn
    return any(backend.matmul.fp32_precision in ("tf32", "bf16") for backend in backends)


# Dynamo already guards this setting. The official decorator would take a second to import.
_is_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


def widened(x: Tensor) -> Tensor:
    """Return ``x`` in double precision if its matrix products would otherwise be rounded."""
    single = isinstance(x, Tensor) and x.dtype in (torch.float32, torch.complex64)
    if not single or not _is_reduced() or x.device.type == "mps":  # MPS has no TF32 or float64.
        return x
    if x.is_complex():
        return x.to(torch.complex128)
    return x if torch.is_autocast_enabled(_autocast_device(x)) else x.double()


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right`` to the precision of their dtype, in the backward pass too."""
    wide = widened(left)
    return left @ right if wide is left else (wide @ widened(right)).to(left.dtype)


def without_autocast(x: Tensor) -> torch.autocast:
    """Return a context in which real products on the device of ``x`` keep their dtype."""
    return torch.autocast(_autocast_device(x), enabled=False)


def _autocast_device(x: Tensor) -> str:
    return "cpu" if x.device.type == "meta" else x.device.type
