"""Line up a related signal, such as a close-talk microphone, with the recording."""

import math
import warnings
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchive.functional.frames import Spectrogram
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.levels import power, ratio, relative, resample, smooth
from torchive.stages.recording import Buffer, Source

_DRIFT_FRAMES = 10  # of onsets: how far two clocks may part from one block to the next

FRAME_RATE = 50
"""Frames a second of :func:`onsets`."""

_RATE = 8000
_BANDS = 16
_UNRELATED = 0.3  # the correlation that a rival reaches, through what leaks of them
_RINGING = 0.25  # seconds for a room's sound to fall by 30 dB


def onsets(waveform: Tensor, sample_rate: int) -> Tensor:
    """Return how the level rises and falls in bands up to 4 kHz, ``(band, frame)``.

    Unlike the samples, this survives another microphone, room and clock.
    """
    hop = _RATE // FRAME_RATE
    frames = max(round(len(waveform) * FRAME_RATE / sample_rate), 1)
    waveform = resample(
        waveform - waveform.mean(), max(round(len(waveform) * _RATE / sample_rate), 1)
    )
    waveform = ratio(waveform, waveform.abs().max()).float()
    x = Spectrogram(2 * hop, hop)(waveform)
    edges = torch.linspace(2**0.5, hop**0.5, _BANDS + 1).square().round().long().tolist()
    level = torch.stack([power(x[a:b, :frames]).sum(0) for a, b in pairwise(edges)])
    # The first floor mutes the background in pauses, the second the bands that are empty.
    level = ratio(level, 0.05 * level.mean(1, keepdim=True) + 1e-5 * level.mean()).log1p()
    return level - smooth(level, 4)


def find_offset(recording: Tensor, related: Tensor) -> tuple[int, float]:
    """Find where two sets of :func:`onsets` agree.

    Returns:
        ``lag`` such that frame ``n`` of the recording is frame ``n + lag`` of the related signal,
        and the agreement there in standard deviations of chance.
    """
    before, after = recording.shape[1] - 1, related.shape[1]
    size = 1 << (before + after).bit_length()

    def correlate(first: Tensor, second: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(first, size).conj() * torch.fft.rfft(second, size)
        return torch.fft.irfft(spectrum, size).roll(before)[: before + after]

    total, variance = torch.zeros(before + after), torch.zeros(before + after)
    for first, second in zip(recording, related, strict=True):  # a band at a time saves memory
        total += correlate(first, second)
        variance += correlate(first.square(), second.square())
    # Neighbouring bands and frames move together, which widens chance by about this factor.
    score = ratio(total, 2.5 * (variance + 0.05 * variance.max()).clamp_min(0).sqrt())
    return int(score.argmax()) - before, float(score.max())


def chance(recording: Tensor, related: Tensor) -> float:
    """Return the score of :func:`find_offset` that unrelated signals of these lengths can reach."""
    return math.sqrt(2 * math.log(recording.shape[1] + related.shape[1])) + 0.3


def related_pilot(related: Tensor, covered: Tensor, hop: float) -> Tensor:
    """Turn a related signal's STFT into a pilot.

    Args:
        related: ``(freq, time)``
        covered: ``(time,)``, false before the signal starts and after it ends. The pilot is
            neutral there, since silence would say that the talker is not speaking.
        hop: the time between frames, in seconds
    """
    level = power(related)
    # The array hears each sound ring on in the room, as a close microphone does not.
    for frame in range(1, level.shape[1]):
        level[:, frame] += 0.001 ** (hop / _RINGING) * level[:, frame - 1]
    if covered.any():
        level = torch.where(covered, level, level[:, covered].mean(1, keepdim=True))
    # Bins beyond the reach of a low rate or a throat microphone take the level of the others.
    return (level + 1e-4 * level.mean(0)).sqrt()


def correlation(first: Tensor, second: Tensor) -> float:
    """Return the mean correlation in time of two ``(freq, time)`` magnitudes."""
    first, second = (relative(m).add(0.1).log() for m in (first, second))
    first, second = (normalize(m - m.mean(1, keepdim=True), dim=1) for m in (first, second))
    return float((first * second).sum(1).mean())


class Related(GuidanceKind):
    def __init__(self, source: Source, recording: Source) -> None:
        self.buffer = Buffer(source)
        self.own, self.levels, self.channel = _onsets(source)
        if not self.own.any():
            raise ValueError("the pilot is silent: give a signal in which the talker is heard")
        self.theirs = _onsets(recording)[0]
        self.lag, score = find_offset(self.theirs, self.own)
        least = chance(self.theirs, self.own)
        if score < least:
            warnings.warn(
                f"the pilot does not line up with the recording at any offset (a score of "
                f"{score:.1f}, where chance reaches {least:.1f}), so the output may be the "
                "wrong talker. Check that the two are of the same event.",
                stacklevel=2,
            )
        self._last: tuple[Chunk, Tensor] | None = None

    def _follow_drift(self, chunk: Chunk) -> None:
        first, last = (round(float(t) * FRAME_RATE) for t in chunk.times[[0, -1]])
        start = max(first + self.lag - _DRIFT_FRAMES, 0)
        theirs = self.theirs[:, first:last]
        own = self.own[:, start : max(last + self.lag + _DRIFT_FRAMES, 0)]
        if theirs.numel() and own.numel():
            lag, score = find_offset(theirs, own)
            if score > chance(theirs, own) + 1:
                self.lag = start + lag - first

    def signal(self, chunk: Chunk) -> Tensor:
        if self._last is None or self._last[0] is not chunk:
            self._follow_drift(chunk)
            rate = self.buffer.source.sample_rate
            start = round((chunk.start / chunk.rate + self.lag / FRAME_RATE) * rate)
            samples = np.zeros(math.ceil(chunk.length * rate / chunk.rate), np.float32)
            first = last = min(max(-start, 0), len(samples))
            if first < len(samples):
                part = self.buffer.read(start + first, start + len(samples))[self.channel]
                last += len(part)
                samples[first:last] = part
            waveform = resample(torch.from_numpy(samples), chunk.length)
            waveform = ratio(waveform, waveform.abs().max()).to(chunk.waveform)
            spectrogram = chunk.module.analyze(waveform[None])[0]
            centres = (chunk.times - chunk.times[0]) * rate
            covered = torch.from_numpy((centres >= first) & (centres <= last)).to(
                spectrogram.device
            )
            self._last = chunk, related_pilot(spectrogram, covered, chunk.hop)
        return self._last[1]

    def fit(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        band = chunk.band
        return correlation(self.signal(chunk)[band], estimate.output[band].abs()) / 0.1

    def match(self, chunk: Chunk, estimate: SourceEstimate, speaks: np.ndarray) -> float:
        if not speaks.any():
            return -2.0
        # While the talker is silent, their microphone still picks up the others, more faintly.
        seconds = (chunk.times[speaks] + self.lag / FRAME_RATE).astype(int)
        levels = self.levels[seconds[(seconds >= 0) & (seconds < len(self.levels))]]
        loud = np.sort(self.levels)[-min(len(self.levels) // 20 + 1, 10)]
        present = 8 * float(np.mean(levels > 0.1 * loud)) - 4 if len(levels) else 0.0
        signal, own = self.signal(chunk)[chunk.band], estimate.output[chunk.band].abs()
        return min(present, (correlation(signal[:, speaks], own[:, speaks]) - _UNRELATED) / 0.1)


def _onsets(source: Source) -> tuple[Tensor, np.ndarray, int]:
    """Return a whole source's onsets, its power in each second, and its loudest channel."""
    rate, pieces, levels = source.sample_rate, [], []
    for block in source.blocks(10 * rate):
        starts = range(0, block.shape[1], rate)
        seconds = np.stack([block[:, k : k + rate].var(1, dtype=np.float64) for k in starts])
        levels.append(seconds)
        pieces.append(onsets(torch.tensor(block[seconds.sum(0).argmax()]), rate))
    table = np.concatenate(levels)
    channel = int(table.sum(0).argmax())
    return torch.cat(pieces, 1), table[:, channel], channel
