"""Call the compiled pass of the paper's solvers. Its twin is in ``torchive.algorithms.moments``."""

import ctypes

import torch
from torch import Tensor

from torchive.kernels import native

RADIUS = 0.005
"""How far, in RMS, an output may move before its moment is computed from the data again.

Within this radius, the kernel uses a first-order expansion (not for the joint score). The error is
about this number squared, like that of single precision on an ill-conditioned mixture.
"""

TANGENT_CHANNELS = 8  # This must equal MOST in moments.cpp.


def tanh_moments(
    x: Tensor,
    index: Tensor,
    filters: Tensor,
    power: Tensor | None,
    covariance: Tensor,
    kept: Tensor | None,
    slots: Tensor | None,
) -> Tensor:
    """Return ``Xφᵀ`` for each of the ``filters``. See moments.cpp for the (unchecked) shapes."""
    assert native.library is not None
    filters = filters.to(torch.complex64).resolve_conj().contiguous()
    problems, mixtures, count, channels = filters.shape  # Either mixtures or count is one.
    out = torch.empty_like(filters)
    sizes = torch.get_num_threads(), problems, count, mixtures, channels, x.shape[-1]
    tensors = x, index, filters, power, covariance.contiguous(), kept, slots, out
    native.library.tanh_moments(
        *map(ctypes.c_int64, sizes),
        ctypes.c_double(RADIUS),
        *(t if t is None else ctypes.c_void_p(t.data_ptr()) for t in tensors),
    )
    return out
