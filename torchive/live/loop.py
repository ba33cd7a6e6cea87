"""The loop around the network: what it hears of the array, and what its answer teaches.

On one frame of one stream, PyTorch takes longer to start these small steps than to run them. Each
half of the loop is then a single kernel.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchive.kernels import native
from torchive.kernels.recursions import checked, compiled, power, prediction
from torchive.live import reference, spatial, wiener
from torchive.live.echo import EchoState
from torchive.pilots.causal import BINS, Estimates, Heard

LONG, _SHORT = 256, 72  # frames over which the level is averaged: 4.1 s and 1.15 s
_RUMBLE = 2  # bins that an offset or a rumble fills, and the level leaves out
_SILENCE = 1e-9  # a frame with less amplitude than this is digital silence
_GLIDE = 0.1  # the share of the way to a new fit that the filter goes in a frame, lest it flutter
_NUMBERS = torch.tensor(
    [_SILENCE, _GLIDE, reference.DEAD, *spatial.NUMBERS, *wiener.NUMBERS], dtype=torch.float32
)


class LiveState(NamedTuple):
    """All that a model remembers. ``levels`` is ``(batch, frame)``, the recent amplitudes."""

    levels: Tensor
    wiener: wiener.WienerState
    network: Any
    echo: EchoState | None
    reference: reference.ReferenceState | None
    scatters: Tensor


def hear(
    spectra: Tensor, errors: Tensor, residual: Tensor | None, state: LiveState
) -> tuple[Heard, Tensor, Tensor, LiveState]:
    """Return the network's input, the level, the filter's regressors, and the new state.

    ``errors`` and ``residual`` are what the echo canceller made of ``spectra``.
    """
    if errors.shape[:2] == (1, 1) and compiled("hear", errors, state.wiener.filter):
        return _compiled_hear(spectra, errors, residual, state)
    microphone = reference.microphone(errors, state.reference)
    level, levels = _recent_level(microphone, state.levels)
    scale = level[..., None, None]
    powers = torch.zeros_like(microphone)
    if residual is not None:
        cancelled = power(reference.microphone(spectra, state.reference) - microphone)
        powers = torch.stack([cancelled, residual], 2) / (scale * scale)
    regressors, past = wiener.stacked(errors, state.wiener.past)
    estimate = microphone - prediction(regressors, state.wiener.filter)
    microphones = torch.cat([microphone[:, :, None], errors[:, :, 1:]], 2)
    ratio = spatial.likelihood_ratio(_points(regressors, level), state.scatters)
    heard = Heard(microphones / scale[..., None], estimate / scale, powers, ratio)
    state = state._replace(levels=levels, wiener=state.wiener._replace(past=past))
    return heard, level, regressors, state


def learn(
    heard: Heard, estimates: Estimates, level: Tensor, regressors: Tensor, state: LiveState
) -> LiveState:
    """Fit the linear filter to the network's pilot, and the spatial model to its output."""
    if level.shape == (1, 1) and compiled("learn", *estimates[:2], state.wiener.covariance):
        return _compiled_learn(heard, estimates, level, regressors, state)
    microphone, weights = heard.microphones[:, :, 0], None
    parts = _points(regressors, level), estimates.talker.detach(), microphone.detach()
    scatters = spatial.with_points(*parts, state.scatters)
    if state.reference is not None:
        # While the microphone is dead, its pilot would teach the filter to remove the talker.
        energies = heard.microphones.square().sum((3, 4))
        weights = (energies[..., 0] > reference.DEAD * energies.sum(2)).to(level.dtype)
    interference = (microphone - estimates.pilot) * level[..., None, None]
    past, covariance, old = state.wiener
    covariance, new = wiener.fitted(regressors, interference, level, covariance, weights)
    if (share := _GLIDE * int(level.shape[1])) < 1:
        new = old + share * (new - old)
    return state._replace(wiener=wiener.WienerState(past, covariance, new), scatters=scatters)


def taught(
    spectra: Tensor, microphone: Tensor, talker: Tensor, level: Tensor, state: LiveState
) -> LiveState:
    """Fit the linear filter and the spatial model to a given talker, in place of the network's.

    Args:
        spectra: the microphones after the echo canceller, ``(batch, frame, channel, 2, 256)``
        microphone: ``(batch, frame, 2, 256)``, the one that the network hears
        talker: likewise, the wanted part of that
        level: ``(batch, frame)``
        state: after the frames that precede these
    """
    regressors, past = wiener.stacked(spectra, state.wiener.past)
    fit = wiener.fitted(regressors, microphone - talker, level, state.wiener.covariance)
    scale = level[..., None, None]
    parts = _points(regressors, level), talker / scale, microphone / scale
    scatters = spatial.with_points(*parts, state.scatters)
    return state._replace(wiener=wiener.WienerState(past, *fit), scatters=scatters)


def _points(regressors: Tensor, level: Tensor) -> Tensor:
    return (regressors[:, :, : spatial.VALUES] / level[..., None, None, None]).detach()


def _recent_level(microphone: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stream's amplitude around each frame, and the new past.

    The long mean carries a talker's level through a pause. The short one bounds it, so that a jump
    of any size is forgotten in little over a second. Digital silence counts for neither.
    """
    frames = int(microphone.shape[1])
    levels = torch.cat([past, power(microphone)[..., _RUMBLE:].mean(2).sqrt()], 1)
    windows = levels[:, None] if frames == 1 else levels.unfold(1, LONG, 1)
    long, short = (
        part.sum(2) / (part > _SILENCE).sum(2).clamp_min(1)
        for part in (windows, windows[..., -_SHORT:])
    )
    return torch.minimum(torch.maximum(long, short), 3 * short) + _SILENCE, levels[:, frames:]


def _compiled_hear(
    spectra: Tensor, errors: Tensor, residual: Tensor | None, state: LiveState
) -> tuple[Heard, Tensor, Tensor, LiveState]:
    (past, _, factors), channels, new = state.wiener, errors.shape[2], errors.new_empty
    reach, frame = past.shape[1], (1, 1, channels, 2, BINS)
    size = (reach + 1) * channels
    inputs = (
        checked(spectra, *frame),
        checked(errors, *frame),
        None if residual is None else checked(residual, 1, 1, BINS),
        None if state.reference is None else checked(state.reference.counts, 1, 3, channels),
        checked(state.levels, 1, LONG - 1),
        checked(past, 1, reach, channels, 2, BINS),
        checked(factors, 1, size, 2, BINS),
        checked(state.scatters, 1, 2, spatial.VALUES, spatial.VALUES, BINS),
    )
    heard = Heard(new(frame), new(1, 1, 2, BINS), new(1, 1, 2, BINS), new(1, 1, BINS))
    level, regressors = new(1, 1), new(1, 1, size, 2, BINS)
    levels, past = new(1, LONG - 1), new(past.shape)
    sizes = channels, size, BINS, LONG, _SHORT, _RUMBLE
    outputs = *heard, level, regressors, levels, past
    native._call("hear", errors.dtype, *sizes, _NUMBERS, *inputs, *outputs)
    state = state._replace(levels=levels, wiener=state.wiener._replace(past=past))
    return heard, level, regressors, state


def _compiled_learn(
    heard: Heard, estimates: Estimates, level: Tensor, regressors: Tensor, state: LiveState
) -> LiveState:
    channels, size = heard.microphones.shape[2], regressors.shape[2]
    inputs = (
        checked(heard.microphones, 1, 1, channels, 2, BINS),
        checked(estimates.talker, 1, 1, 2, BINS),
        checked(estimates.pilot, 1, 1, 2, BINS),
        checked(level, 1, 1),
        checked(regressors, 1, 1, size, 2, BINS),
        checked(state.wiener.covariance, 1, size + 1, size + 1, BINS),
        checked(state.wiener.filter, 1, size, 2, BINS),
        checked(state.scatters, 1, 2, spatial.VALUES, spatial.VALUES, BINS),
    )
    *fit, scatters = map(torch.empty_like, inputs[-3:])
    native._call("learn", level.dtype, channels, size, BINS, _NUMBERS, *inputs, *fit, scatters)
    return state._replace(wiener=wiener.WienerState(state.wiener.past, *fit), scatters=scatters)
