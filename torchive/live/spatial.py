"""Tell the network whether each point comes from where the wanted speech has come from so far.

This is the E-step and the M-step of an online cACGMM (Ito et al., 2016) with two classes, the
wanted speech and the rest. The network's own masks are its posteriors. A linear filter alone shows
a faint spatial contrast too weakly for the network to build on.
"""

import torch
from torch import Tensor

from torchive.kernels import native
from torchive.kernels.recursions import TINY, checked, compiled, power

VALUES = 8
"""The first so many regressors of the linear filter make a point's vector."""

_KEEP = 0.995  # the forgetting factor for one frame, a time constant of 3.2 s
_BLEND = 0.05  # the share of both classes that is added to each, for one that has heard little
_LOADING = 1e-4
_QUIET = 1e-6  # a power, relative to that of an average point
NUMBERS = _BLEND, _LOADING, _KEEP, _QUIET


def initial_scatters(like: Tensor, bins: int) -> Tensor:
    """Return zeros, ``(batch, class, value, value, freq)``, held as ``least_squares`` holds it."""
    return like.new_zeros(len(like), 2, VALUES, VALUES, bins)


def likelihood_ratio(points: Tensor, scatters: Tensor) -> Tensor:
    """Return ``(batch, frame, freq)``: the speech's likelihood over the rest's, for each value.

    Args:
        points: ``(batch, frame, value, 2, freq)``, divided by the stream's level
        scatters: from :func:`with_points`
    """
    batch, frames, _, _, bins = points.shape
    if compiled("likelihood_ratio", points, scatters):
        ratio, numbers = (
            points.new_empty(batch, frames, bins),
            points.new_tensor([_BLEND, _LOADING]),
        )
        inputs = numbers, *_checked(points, scatters)
        native._call("likelihood_ratio", points.dtype, batch, frames, bins, *inputs, ratio)
        return ratio

    shapes = scatters + _BLEND * scatters.sum(1, keepdim=True)
    identity = torch.eye(VALUES, dtype=points.dtype, device=points.device)[..., None]
    shapes = shapes / ((shapes * identity).sum((2, 3), keepdim=True) + 1e-12)
    shapes = shapes + identity * (_LOADING * (shapes + 0.01))
    real, imag = (shapes + shapes.transpose(2, 3)) / 2, (shapes - shapes.transpose(2, 3)) / 2
    # An LDLᴴ factorization whitens the points, whose conjugates go along as further rows.
    u, v = (part[:, None].expand(-1, 2, -1, -1, -1) for part in points.unbind(3))
    real, imag = torch.cat([real, u], 2), torch.cat([imag, -v], 2)
    forms: Tensor | float = 1e-12
    volume: Tensor | float = 1.0
    for _ in range(VALUES):
        a, b, pivot = real[:, :, 1:, 0], imag[:, :, 1:, 0], real[:, :, :1, 0].clamp_min(1e-7)
        c, d, left = a / pivot, b / pivot, int(real.shape[3]) - 1
        forms = forms + (a * c + b * d)[:, :, left:]
        volume = volume * pivot[:, 1] / pivot[:, 0]
        a, b, c, d = a[:, :, None, :left], b[:, :, None, :left], c[:, :, :, None], d[:, :, :, None]
        real, imag = real[:, :, 1:, 1:] - c * a - d * b, imag[:, :, 1:, 1:] - d * a + c * b
    speech, rest = torch.as_tensor(forms).unbind(1)
    return rest / speech * volume ** (1 / VALUES)


def with_points(points: Tensor, talker: Tensor, microphone: Tensor, scatters: Tensor) -> Tensor:
    """Share the points between the classes, as far as ``talker`` is a part of ``microphone``.

    Both are ``(batch, frame, 2, freq)``. A loud point counts only a little more than a faint one.
    """
    batch, frames, _, _, bins = points.shape
    keep = _KEEP ** int(frames)
    if compiled("with_points", points, talker, microphone, scatters):
        after, numbers = torch.empty_like(scatters), points.new_tensor([keep, _QUIET])
        spectra = (checked(part, batch, frames, 2, bins) for part in (talker, microphone))
        inputs = numbers, *_checked(points, scatters), *spectra
        native._call("with_points", points.dtype, batch, frames, bins, *inputs, after)
        return after

    share = ((talker * microphone).sum(2) / (power(microphone) + _QUIET)).clamp(0.02, 0.98)
    weights = torch.stack([share, 1 - share], 2) * (power(points).mean(2, True) + _QUIET) ** -0.75
    real, imag = points.unbind(3)
    outer = (real + imag)[:, :, :, None] * real[:, :, None]
    outer = outer + (imag - real)[:, :, :, None] * imag[:, :, None]
    return scatters * keep + TINY + (weights[:, :, :, None, None] * outer[:, :, None]).sum(1)


def _checked(points: Tensor, scatters: Tensor) -> tuple[Tensor, Tensor]:
    batch, frames, _, _, bins = points.shape
    return (
        checked(points, batch, frames, VALUES, 2, bins),
        checked(scatters, batch, 2, VALUES, VALUES, bins),
    )
