"""Call the compiled pass of the paper's solvers. Its twin is in ``torchive.algorithms.moments``."""

import ctypes

import torch
from torch import Tensor

from torchive.kernels import native

RADIUS = 0.005
"""How far, in RMS, an output may move before a separate score's moment is summed afresh.

Nearer than that, the compiled pass takes the moment from its tangent. The error is of the order of
this number squared, and so about that of single precision on an ill-conditioned mixture.
"""

TANGENT_CHANNELS = 8  # as MOST in moments.cpp


def tanh_moments(
    x: Tensor,
    index: Tensor,
    filters: Tensor,
    power: Tensor | None,
    covariance: Tensor,
    kept: Tensor | None,
    slots: Tensor | None,
) -> Tensor:
    """Return ``Xφᵀ`` for each of the ``filters``. moments.cpp gives the shapes, and trusts them."""
    assert native.library is not None
    filters = filters.to(torch.complex64).resolve_conj().contiguous()
    problems, mixtures, count, channels = filters.shape  # one of the middle two is one
    out = torch.empty_like(filters)
    sizes = torch.get_num_threads(), problems, count, mixtures, channels, x.shape[-1]
    tensors = x, index, filters, power, covariance.contiguous(), kept, slots, out
    native.library.tanh_moments(
        *map(ctypes.c_int64, sizes),
        ctypes.c_double(RADIUS),
        *(t if t is None else ctypes.c_void_p(t.data_ptr()) for t in tensors),
    )
    return out
