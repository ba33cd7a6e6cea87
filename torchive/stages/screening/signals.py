"""Small measures of samples and frames that the parts of screening share."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchive.functional.frames import ShortFrames
from torchive.segments import Span
from torchive.stages import vad
from torchive.stages.screening import thresholds

_EDGES = (150, 400, 1000, 2500, 6000)  # hertz, between the bands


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
        speech = vad.speech_probability(samples, self.rate) > thresholds.SPEECH
        times = torch.arange(self.frames.count(samples.shape[1])) * self.step
        return at_times(speech, times / vad.HOP)

    def holds_speech(self, speech: Tensor) -> Tensor:
        """Tell whether frames ``(..., frame)`` of speech add up to a word."""
        return speech.sum(-1) * self.step >= thresholds.WORD

    def spans(self, frames: Tensor, start: int, stop: int) -> list[Span]:
        """Return the runs of true ``(frame,)`` in seconds, for a block between two samples."""
        edges = (torch.tensor(runs(frames)) - 0.5).double() * self.frames.hop + start
        return [(a, b) for a, b in (edges.clamp(start, stop) / self.rate).tolist()]


def at_times(values: Tensor, frames: Tensor) -> Tensor:
    """Return the values of the last axis that are nearest to some fractional ``frames``."""
    return values[..., frames.round().long().clamp(0, values.shape[-1] - 1)]


def runs(frames: Tensor) -> list[list[int]]:
    """Return where each run of true ``(frame,)`` starts and stops."""
    return pad(frames.int(), (1, 1)).diff().nonzero().view(-1, 2).tolist()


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
