"""A block of a recording, with the measures of it that the parts of screening share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchive.functional.frames import ShortFrames
from torchive.segments import Span
from torchive.stages import vad
from torchive.stages.coherence import Spectra
from torchive.stages.screening.thresholds import OFTEN, SPEECH, WORD

_EDGES = (150, 400, 1000, 2500, 6000)  # hertz, between the bands
_TINY = 1e-37  # A channel with a lower peak cannot be scaled in single precision, and is dead.


class Bands:
    """A few frequency bands, on frames that are 16 ms apart. Frame ``n`` ends with hop ``n``."""

    def __init__(self, rate: int) -> None:
        self.frames, self.rate = ShortFrames(rate, 2), rate
        self.step = self.frames.hop / rate
        edges = torch.tensor([edge for edge in _EDGES if edge < 0.4 * rate])
        self.of_bin = torch.bucketize(torch.fft.rfftfreq(2 * self.frames.hop, 1 / rate), edges)
        self.count = len(edges) + 1

    def power(self, samples: Tensor) -> Tensor:
        """Turn ``(channel, time)`` into ``(channel, band, frame)``."""
        members = (self.of_bin.repeat_interleave(2) == torch.arange(self.count)[:, None]).float()
        # One channel at a time stays in the processor's cache.
        spectra = (torch.view_as_real(self.frames.analyze(row)) for row in samples)
        return torch.stack([members @ x.square_().flatten(1).T for x in spectra])

    def masked(self, samples: Tensor, gains: Tensor) -> Tensor:
        """Apply ``(..., band, frame)`` gains to ``(..., time)``."""
        x = self.frames.analyze(samples) * gains[..., self.of_bin, :].mT
        return self.frames.synthesize(x, samples.shape[-1])

    def speech(self, samples: Tensor) -> Tensor:
        """Return which frames ``(channel, frame)`` of ``(channel, time)`` are speech."""
        speech = vad.speech_probability(samples, self.rate) > SPEECH
        times = torch.arange(self.frames.count(samples.shape[1])) * self.step
        return at_times(speech, times / vad.HOP)

    def holds_speech(self, speech: Tensor) -> Tensor:
        """Tell whether frames ``(..., frame)`` of speech add up to a word."""
        return speech.sum(-1) * self.step >= WORD


@dataclass
class Block:
    """Some 20 s of a recording, with each channel at a peak of one so that no gain matters.

    Attributes:
        samples: ``(channel, time)``
        peaks: ``(channel, 1)``, by which the recording's samples were divided
        start: the place of the first sample in the recording
        offsets: if rumble was removed, which channels had a DC offset, ``(channel,)``
    """

    samples: Tensor
    peaks: Tensor
    start: int
    bands: Bands
    offsets: Tensor | None = None

    @staticmethod
    def of(samples: np.ndarray, start: int, rate: int) -> "Block":
        """Scale ``(channel, time)`` samples, and remove rumble that could pass for a source."""
        peaks = np.maximum(samples.max(1), -samples.min(1))[:, None]
        scaled = torch.from_numpy(samples / np.where(peaks > _TINY, peaks, np.inf)).float()
        block = Block(scaled, torch.from_numpy(peaks).clamp_min(_TINY), start, Bands(rate))
        # Means over 25 ms hold what lies under 20 Hz. A few of them would say too little.
        slow = avg_pool1d(scaled, min(max(rate // 40, 1), scaled.shape[1]))
        total = scaled.norm(dim=1).square() / scaled.shape[1]
        if slow.shape[1] > 1 / OFTEN and (slow.square().mean(1) > OFTEN * total).any():
            block.samples = _without_rumble(scaled, rate)
            block.offsets = slow.median(1).values.square() > total / 4
        return block

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.samples, self.bands.rate)

    @cached_property
    def power(self) -> Tensor:
        """The power in each band, ``(channel, band, frame)``."""
        return self.bands.power(self.samples)

    @cached_property
    def hops(self) -> Tensor:
        """The magnitudes of the samples in each frame's last hop, ``(channel, frame, sample)``."""
        length, frames = self.samples.shape[1], self.bands.frames
        padded = pad(self.samples, (0, frames.count(length) * frames.hop - length))
        return padded.abs_().unflatten(1, (-1, frames.hop))

    @cached_property
    def hop_peaks(self) -> Tensor:
        """The largest of them in each frame, ``(channel, frame)``."""
        return self.hops.amax(2)

    @cached_property
    def speech(self) -> Tensor:
        """Which frames are speech, ``(channel, frame)``."""
        return self.bands.speech(self.samples)

    def to_short(self, values: Tensor) -> Tensor:
        """Move values from the long frames of the spectra to the short frames of the bands."""
        frames = torch.arange(self.bands.frames.count(self.samples.shape[1]))
        return at_times(values, frames * self.bands.frames.hop / self.spectra.hop - 1)

    def to_long(self, values: Tensor) -> Tensor:
        """Move values from the short frames to the long ones."""
        return at_times(values, self.spectra.times / self.bands.step)

    def spans(self, frames: Tensor) -> list[Span]:
        """Return the runs of true short frames, in the recording's seconds."""
        edges = torch.tensor([(run.start, run.stop) for run in runs(frames)]).double() - 0.5
        edges = (edges * self.bands.frames.hop).clamp(0, self.samples.shape[1]) + self.start
        return [(start, end) for start, end in (edges / self.bands.rate).tolist()]


def _without_rumble(samples: Tensor, rate: int) -> Tensor:
    """Remove what lies below about 25 Hz, with no change of phase. Muted parts stay silent."""
    margin = min(rate // 4, samples.shape[1] - 1)
    padded = pad(samples - samples.mean(1, keepdim=True), (margin, margin), "reflect")
    size = 1 << padded.shape[1].bit_length()
    rise = ((torch.fft.rfftfreq(size, 1 / rate) - 15) / 20).clamp(0, 1)
    kept = torch.fft.irfft(torch.fft.rfft(padded, size) * (rise * torch.pi / 2).sin() ** 2, size)
    moving = widened(samples.diff(dim=1, prepend=samples[:, :1]) != 0, 16)
    return kept[:, margin : margin + samples.shape[1]] * moving


def at_times(values: Tensor, frames: Tensor) -> Tensor:
    """Return the values of the last axis that are nearest to some fractional ``frames``."""
    return values[..., frames.round().long().clamp(0, values.shape[-1] - 1)]


def runs(frames: Tensor) -> list[slice]:
    """Return the runs of true ``(frame,)``."""
    edges = pad(frames.int(), (1, 1)).diff().nonzero().view(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist()]


def widened(values: Tensor, reach: int) -> Tensor:
    """Return the largest of each value and ``reach`` neighbours on either side in time."""
    flat = values.reshape(-1, 1, values.shape[-1]).float()
    return max_pool1d(flat, 2 * reach + 1, 1, reach).view(values.shape).to(values.dtype)


def connected(links: Tensor, channels: list[int]) -> list[list[int]]:
    """Return the groups that chains of ``(channel, channel)`` links connect, in the given order."""
    linked, groups, left = links.tolist(), [], list(channels)
    while left:
        group = [left.pop(0)]
        for member in group:
            group += [c for c in left if linked[member][c]]
            left = [c for c in left if c not in group]
        groups.append(sorted(group, key=channels.index))
    return groups
