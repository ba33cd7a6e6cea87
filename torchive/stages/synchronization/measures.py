"""The delay between two channels, and their sampling rate offset (drift)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchive.stages.coherence import STRIDE, Spectra, unit
from torchive.stages.levels import power

FARTHEST = 0.035
"""Seconds that sound can take from one microphone of a room to another: 12 m."""

_MOST_DRIFT = 250e-6  # the largest sampling rate offset that is searched
_TOP = 2000.0  # hertz: higher bins would need a finer search
_LOW_BANDS = 10  # up to 1350 Hz: enough to see a lag that is far too long
_POOLED = 3  # frames, in which the fastest drift turns the top bin by a fifth of a cycle
_BETTER = 1.3  # undoing a real drift makes two channels at least this much more coherent


class Drift(NamedTuple):
    """A channel's delay grows by ``rate`` seconds a second.

    It is ``real`` if it holds throughout, pauses included. A talker who moves does not cause that.
    """

    rate: float
    real: bool


def cross_phases(
    spectra: Spectra, channel: int, reference: int, bands: int | None = None
) -> Tensor:
    """Return ``(frame, freq)`` phase differences, which count more where both channels are loud."""
    weights = (spectra.loudness[channel] * spectra.loudness[reference])[:, :bands].sqrt()
    weights = spectra.spread(weights).repeat_interleave(STRIDE, 1)
    x = spectra.x[..., : weights.shape[1]]
    return unit((x[channel] * x[reference].conj())[None])[0] * weights


def advanced(cross: Tensor, spectra: Spectra, delays: Tensor) -> Tensor:
    """Undo a delay in seconds for each frame of cross-spectra ``(frame, freq)``."""
    angle = 2 * math.pi * delays[:, None].float() * spectra.frequencies
    return cross * torch.complex(angle.cos(), angle.sin())


def delay(cross: Tensor, spectra: Spectra, finer: int = 1) -> tuple[float, float, float]:
    """Return the delay in a cross-spectrum ``(freq,)``, its peak, and the peak at no delay.

    This is generalized cross-correlation (GCC-PHAT; Knapp and Carter, 1976).
    """
    size = finer << (2 * (spectra.first + len(cross))).bit_length()
    spectrum = torch.nn.functional.pad(cross, (spectra.first, 0))
    curve = torch.fft.ifft(spectrum, size, norm="forward")
    step = 2 * spectra.hop / spectra.rate / size
    # A coarse search ignores the sign, since a microphone's polarity may be inverted. A fine search
    # is against a template of the same pair, which has the same polarity.
    curve = curve.real if finer > 1 else curve.abs()
    best, near = int(curve.argmax()), max(round(1e-4 / step), 1)
    before, peak, after = (float(curve[(best + k) % size]) for k in (-1, 0, 1))
    shift = (before - after) / (2 * (before - 2 * peak + after) - 1e-20)
    at_zero = float(curve.roll(near)[: 2 * near + 1].max())
    return ((best + size // 2) % size - size // 2 + shift) * step, peak, at_zero


def drifts(spectra: Spectra, channels: list[int], reference: int) -> list[Drift]:
    """Find the drift that, undone as a phase ramp, makes each cross-spectrum add up best."""
    frequencies = spectra.frequencies[::STRIDE]
    bins, frames = int((frequencies < _TOP).sum()), len(spectra.times) // _POOLED * _POOLED
    if frames < 4 * _POOLED:
        return [Drift(0.0, False)] * len(channels)
    phases = spectra.phases[:, :frames, :bins]
    loud = spectra.spread(spectra.levels[reference] > 0)[:frames, :bins]
    cross = phases[channels] * phases[reference].conj()
    parts = torch.cat([cross * loud, cross * ~loud]).unflatten(1, (-1, _POOLED)).sum(2)
    times = spectra.times[:frames].view(-1, _POOLED).mean(1)

    step = 0.25 / (_TOP * float(times[-1]))
    reach = math.ceil(_MOST_DRIFT / step)
    rates = step * torch.arange(-reach, reach + 1)
    angle = 2 * math.pi * frequencies[:bins, None, None] * (times[:, None] * rates)
    turns = torch.complex(angle.cos(), angle.sin())
    thirds = zip(parts.permute(2, 0, 1).tensor_split(3, 2), turns.tensor_split(3, 1), strict=True)
    sums = [part @ turn for part, turn in thirds]
    chance = power(parts).sum((1, 2)).view(2, -1).T
    scores, *in_thirds = (
        power(x).sum(0).unflatten(0, (2, -1)).unbind(1) for x in (torch.stack(sums).sum(0), *sums)
    )  # For each channel, a score has the shape (loud or quiet, rate).

    found = []
    for own, floor, *each in zip(scores, chance, *in_thirds, strict=True):
        best = int(own.sum(0)[1:-1].argmax()) + 1
        before, peak, after = own.sum(0)[best - 1 : best + 2].tolist()
        shift = (before - after) / (2 * (before - 2 * peak + after) - 1e-20)
        real = bool((own[:, best] > _BETTER * own[:, reach].maximum(floor)).all())
        # A sound that moves to another seat also turns the phase, but not all the time.
        real = real and all(third[:, best].sum() > third[:, reach].sum() for third in each)
        found.append(Drift(float(rates[best]) + step * max(min(shift, 1), -1), real))
    return found


def on_other_clocks(spectra: Spectra, channels: list[int], reference: int) -> list[int]:
    """Return those of some channels that lag too far for one room, or drift."""
    others = []
    for channel, drift in zip(channels, drifts(spectra, channels, reference), strict=True):
        total = cross_phases(spectra, channel, reference, _LOW_BANDS).sum(0)
        lag, peak, _ = delay(total, spectra)
        clear = peak > 6 * float(total.norm())  # Chance peaks reach three times the norm.
        if drift.real or (clear and abs(lag) > FARTHEST):
            others.append(channel)
    return others
