"""Choose the channels whose sum the network hears as its microphone.

That is the first channel, unless it has nothing in common with the others. It may then be dead,
or hold one side of a call. Each unrelated channel then joins the sum while it carries a sound that
comes and goes, which a hiss or a hum does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchive.kernels import native
from torchive.kernels.recursions import TINY, checked, compiled

_FIRST, _WIDTH = 4, 64  # the bins from 125 Hz to 2.1 kHz, in which microphones hear much the same
_KEEP = 0.96  # the forgetting factor for one frame, a time constant of 0.4 s
_UNRELATED = 0.09  # mean squared coherence; independent signals reach about a third of it
_BURST = 2.0  # a frame with this many times the recent power is part of a changing sound
_EVIDENCE = 3.0  # such frames must agree before a channel counts as unrelated
_HOLD = 64.0  # frames for which a channel stays in the sum after one of them
DEAD = 1e-5  # a channel with less than this share of another's power is dead
_NUMBERS = torch.tensor([_KEEP, _UNRELATED, _BURST, _EVIDENCE, _HOLD, DEAD], dtype=torch.float32)


class ReferenceState(NamedTuple):
    """What is known of the channels.

    Attributes:
        covariance: ``(batch, channel, channel, freq)``, the sum of its real and imaginary part
        counts: ``(batch, 3, channel)``: the evidence that a channel is unrelated to those before
            it, the frames for which it still counts as active, and its weight in the sum less its
            weight in the first channel alone
    """

    covariance: Tensor
    counts: Tensor


def initial_reference_state(like: Tensor, channels: int) -> ReferenceState:
    """Return the state before any sound, with the batch size and the device of ``like``."""
    shapes = (channels, channels, _WIDTH), (3, channels)
    return ReferenceState(*(like.new_zeros(len(like), *shape) for shape in shapes))


def observed(frame: Tensor, state: ReferenceState) -> ReferenceState:
    """Return the state after a ``(batch, channel, 2, freq)`` frame."""
    batch, channels, _, bins = frame.shape
    if compiled("observed", frame, *state) and batch == 1 and bins >= _FIRST + _WIDTH:
        after = ReferenceState(
            checked(state.covariance, 1, channels, channels, _WIDTH).clone(),
            checked(state.counts, 1, 3, channels).clone(),
        )
        inputs = _NUMBERS, checked(frame, 1, channels, 2, bins)
        native._call("observed", frame.dtype, channels, bins, _FIRST, _WIDTH, *inputs, *after)
        return after

    evidence, hold, moved = state.counts.unbind(1)
    real, imag = frame[..., _FIRST : _FIRST + _WIDTH].unbind(2)
    outer = (real + imag)[:, :, None] * real[:, None] + (imag - real)[:, :, None] * imag[:, None]
    covariance = state.covariance * _KEEP + (outer * (1 - _KEEP) + TINY)
    order = torch.arange(int(frame.shape[1]), device=frame.device)
    powers = covariance.flatten(1, 2)[:, :: len(order) + 1]
    scale = (powers + 1e3 * TINY / (1 - _KEEP)).rsqrt()
    squares = (covariance * scale[:, :, None] * scale[:, None]).square().mean(3)
    now = (real * real + imag * imag).sum(2)
    alive = now[:, :, None] >= DEAD * now[:, None]
    related = (squares + squares.transpose(1, 2) > 2 * _UNRELATED) & alive & alive.transpose(1, 2)

    # If the first channel is related to any other, the array is healthy and the first one serves.
    bound = (related & (order < order[:, None])).any(2) | related[:, 0, 1:].any(1, keepdim=True)
    bursts = (now > _BURST * powers.sum(2)) | ~alive[:, 0]  # Any sound beats a dead first channel.
    votes = torch.where(bound, -1.0, 1.0) * bursts
    evidence = (evidence + votes).clamp(0, 3 * _EVIDENCE)
    hold = torch.where(bursts, _HOLD, hold - 1).clamp_min(0)

    apart, first = (evidence >= _EVIDENCE) & (order > 0), (order == 0).to(frame.dtype)
    chosen = (apart | (order == 0)) & (hold > 0)
    moved = torch.where(chosen.any(1, keepdim=True), chosen.to(frame.dtype) - first, moved)
    return ReferenceState(
        covariance, torch.stack([evidence, hold, moved * apart.any(1, keepdim=True)], 1)
    )


def microphone(spectra: Tensor, state: ReferenceState | None) -> Tensor:
    """Return the chosen sum of ``(batch, frame, channel, 2, freq)``."""
    if state is None:
        return spectra[:, :, 0]
    return spectra[:, :, 0] + (spectra * state.counts[:, 2:, :, None, None]).sum(2)
