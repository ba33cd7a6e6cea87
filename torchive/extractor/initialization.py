"""Initial separating vectors for the iterations."""

import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.kernels import native, ops
from torchive.kernels.plain import abs2
from torchive.kernels.split import joined, like

_principal = native.or_kernel(fn.principal)


def choose(mixture: Mixture, power: Tensor | None, initial_mixing: Tensor | None) -> Tensor:
    """Start from the best that is known: a mixing vector, a pilot's power, or nothing."""
    if initial_mixing is not None:
        return steered(mixture, initial_mixing)
    return blind(mixture) if power is None else piloted(mixture, power)


def blind(mixture: Mixture) -> Tensor:
    """Start from the principal eigenvector of each bin's covariance."""
    return _principal(mixture.covariance, mixture.unit_vector(), 3)


def piloted(mixture: Mixture, power: Tensor) -> Tensor:
    """Start from the principal eigenvector of the covariance where the pilot is strong."""
    weak = mixture.inverse_power(power, 1.0)
    rest = mixture.weighted(weak) if power.ndim == 2 else mixture.weighted(None, weak)
    weighted = 1.001 * mixture.covariance - rest  # A silent pilot leaves a multiple of C.
    mixing = _principal(weighted, mixture.unit_vector(), 4 if power.ndim == 2 else 1)
    return fn.separating_vector(mixing, mixture.covariance)


def steered(mixture: Mixture, mixing: Tensor) -> Tensor:
    """Start from the MPDR beamformer of a mixing vector (Capon, 1969).

    Dead microphones are left out. Where the vector still contradicts the data, as it does with a
    duplicated one, that beamformer's output is mostly diagonal loading. The matched filter takes
    its place there.
    """
    mixing = like(mixture.packed, mixing) * mixture.live[:, None]
    peak = joined(mixing).detach().abs().amax(-1, keepdim=True)
    given = peak > fn.TINY
    gain = torch.where(given, peak, 1).reciprocal()
    mixing = torch.where(given, mixing, mixture.unit_vector()) * gain
    mpdr = fn.separating_vector(mixing, mixture.covariance)
    diagonal = mixture.covariance.detach().real.diagonal(dim1=2, dim2=3)
    loaded = (abs2(mpdr) * (diagonal + mixture.loading)).sum(-1) * mixture.loading
    degenerate = 2 * loaded > ops.multiply(mixture.covariance, mpdr)[1]
    return torch.where(degenerate[..., None], mixing, mpdr)
