"""Extract the chosen sources of a chunk, guided by their masks."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.segments.spans import inside, spans_of
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.levels import power, ratio, smooth

_CONTEXT = 1.0  # seconds around a source's speech, from which the filter learns what to cancel
_MARGIN = 0.25  # seconds around a speaker's segments that may still hold their speech
_WAIT = 3.0  # seconds. A longer pause is left out when the filter is fitted.
_BETWEEN_TURNS = 20.0  # decibels by which a track of a meeting is turned down in its pauses
_WORD = 6.0  # decibels under a speaker's usual level, down to which their track holds a word
_MEMORY = 6.0  # seconds of a speaker's last speech that precede each chunk
_MOST = 26.1  # seconds of both together. A long last chunk would otherwise set the peak memory.


@dataclass(frozen=True)
class Target:
    """One source to extract from a chunk.

    Attributes:
        source: stands for it from chunk to chunk
        speaks: ``(frame,)``, true where it is known to speak
        guide: a ``(freq, frame)`` magnitude in which it dominates, or None for the most prominent
        estimate: a first estimate, whose mixing vector starts the iterations
        final: whether that estimate is the result already
    """

    source: Hashable
    speaks: np.ndarray
    guide: Tensor | None = None
    estimate: SourceEstimate | None = None
    final: bool = False


@dataclass(frozen=True)
class Tracks:
    """The outputs in one chunk, at its scale.

    Attributes:
        samples: ``(track, time)``
        channels: the microphone at which each is heard
        speaks: ``(track, frame)``, true where a track's own speaker is known to speak
        pilots: ``(track, frame)`` in 0..1, where the extractor took them to be
    """

    samples: Tensor
    channels: list[int]
    speaks: np.ndarray
    pilots: np.ndarray


@dataclass(frozen=True)
class _Memory:
    """Some frames in which a source spoke, and what was extracted from them."""

    source: Hashable
    x: Tensor
    output: Tensor
    peak: float

    def at(self, chunk: Chunk) -> "_Memory":
        """Return the same frames at a chunk's scale."""
        scale = min(self.peak / chunk.peak, 1e6) if chunk.peak else 1.0
        return replace(self, x=self.x * scale, output=self.output * scale, peak=chunk.peak)


class SpeakerExtractor:
    """Extracts one speaker from chunk after chunk, as microphone ``channel`` hears them."""

    def __init__(self, channel: int) -> None:
        self.channel = channel
        self.memory: _Memory | None = None

    def __call__(self, chunk: Chunk, targets: list[Target]) -> tuple[Tensor, np.ndarray]:
        """Return the speaker's ``(freq, frame)`` and their pilot. Each seat gets its own filter."""
        pilot = np.zeros(len(chunk.times))
        output = chunk.x.new_zeros(len(chunk.x), len(pilot))
        self.memory = self.memory and self.memory.at(chunk)
        contexts = [in_context(chunk, target) for target in targets]
        presence = [smooth(torch.tensor(t.speaks).float(), 8).numpy() for t in targets]
        owners = np.argmax(
            [pilot, *(c * (1 + p) for c, p in zip(contexts, presence, strict=True))], 0
        )
        pause = owners == 0
        for number, (target, context) in enumerate(zip(targets, contexts, strict=True), 1):
            if (own := owners == number).any():
                estimate = self._solve(chunk, target, context)
                _put(output, own, _part(estimate.output, own[context]))
                pilot[own] = estimate.pilot.cpu().numpy()[own[context]]
                if pause.any() or not chunk.last:
                    self._remember(chunk, target, output, own & target.speaks)
        if pause.any() and self.memory is not None:
            _put(output, pause, self._pause(chunk, self.memory, pause))
        return output, pilot

    def _solve(self, chunk: Chunk, target: Target, frames: np.ndarray) -> SourceEstimate:
        estimate, guide, memory = target.estimate, target.guide, self.memory
        here = estimate and estimate.reference in (
            chunk.live_channel(self.channel),
            *chunk.isolated,
        )
        if target.final and estimate is not None and here:
            return estimate
        x = _part(chunk.x, frames)
        if guide is not None:
            guide = _part(guide, frames)
            room = round(_MOST / chunk.hop) - x.shape[-1]
            if memory is not None and memory.source == target.source and room > 0:
                x = torch.cat([memory.x[..., -room:], x], -1)
                guide = torch.cat([memory.output[:, -room:].abs(), guide], -1)
        solved = chunk.solve(guide, estimate, x, self.channel)
        return solved.part(slice(-int(frames.sum()), None))

    def _remember(self, chunk: Chunk, target: Target, output: Tensor, frames: np.ndarray) -> None:
        parts, old = [(_part(chunk.x, frames), _part(output, frames))], self.memory
        if old is not None and (old.source == target.source or not frames.any()):
            parts.insert(0, (old.x, old.output))
        kept = slice(-round(_MEMORY / chunk.hop), None)
        x, own = (torch.cat(part, -1)[..., kept].clone() for part in zip(*parts, strict=True))
        self.memory = _Memory(target.source, x, own, chunk.peak)

    def _pause(self, chunk: Chunk, memory: _Memory, frames: np.ndarray) -> Tensor:
        """Filter a pause so as to cancel it, but to pass a word from the remembered place."""
        x = _part(chunk.x, frames)
        mixture = Mixture(torch.cat([memory.x, x], -1)[None], None, self.channel)
        wanted = torch.nn.functional.pad(memory.output, (0, x.shape[-1]))
        separating = mixture.nearest_filter(fn.rescaled(wanted[None], 1 / mixture.peaks))[0]
        return fn.apply_filter(separating, x)


def _runs(frames: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(frames, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges]


def _part(values: Tensor, frames: np.ndarray) -> Tensor:
    """Return some of the frames. Copying whole runs of them is faster than indexing."""
    runs = [values[..., run] for run in _runs(frames)]
    return runs[0] if len(runs) == 1 else torch.cat([values[..., :0], *runs], -1)


def _put(values: Tensor, frames: np.ndarray, part: Tensor) -> None:
    """Write what :func:`_part` would read."""
    runs = _runs(frames)
    for run, piece in zip(runs, part.split([r.stop - r.start for r in runs], -1), strict=True):
        values[..., run] = piece


def in_context(chunk: Chunk, target: Target) -> np.ndarray:
    """Return the frames that a target is extracted from: all but its long pauses."""
    if target.final:
        return np.ones_like(target.speaks)
    ends = target.speaks.copy()
    ends[[0, -1]] |= ends.any()  # so that a short wait at either end is kept like a short pause
    spans = spans_of(ends, chunk.times, chunk.hop, _WAIT)
    spans = [span for span in spans if span[1] - span[0] > 1.5 * chunk.hop]
    # Without a guide, a loud noise in the context could be taken for the talker.
    return inside(spans, chunk.times, 0.0 if target.guide is None else _CONTEXT)


def extract(
    chunk: Chunk, extractors: list[SpeakerExtractor], targets: list[list[Target]]
) -> Tracks:
    """Return a track for each extractor, given its targets in this chunk."""
    chunk.forget_mixture()
    samples = chunk.waveform.new_zeros(len(targets), chunk.length)
    speaks, pilots = np.zeros((2, len(targets), len(chunk.times)))
    for k, (extractor, own) in enumerate(zip(extractors, targets, strict=True)):
        output, pilots[k] = extractor(chunk, own)
        samples[k], speaks[k] = chunk.sound(output), sum(target.speaks for target in own)
    channels = [chunk.live_channel(extractor.channel) for extractor in extractors]
    return Tracks(samples, channels, speaks > 0, pilots)


def resegment(chunk: Chunk, tracks: Tracks) -> Tracks:
    """Extend each speaker's segments by the words that their track holds under another's speech.

    Diarization misses these when the other is louder. An extracted track shows them plainly.
    """
    speaks = tracks.speaks.copy()
    for row, own, samples in zip(speaks, tracks.speaks, tracks.samples, strict=True):
        near = inside(spans_of(own, chunk.times, chunk.hop), chunk.times, _CONTEXT)
        if (hidden := near & ~own & tracks.speaks.any(0)).any():
            level = chunk.decibels(samples)
            row |= hidden & (level > np.median(level[own]) - _WORD)
    return replace(tracks, speaks=speaks)


def gate(chunk: Chunk, tracks: Tracks) -> Tracks:
    """Turn each track down in its speaker's pauses, where it holds only what leaks of others."""
    floor, samples = 10 ** (-_BETWEEN_TURNS / 20), tracks.samples.clone()
    for row, speaks, channel in zip(samples, tracks.speaks, tracks.channels, strict=True):
        if len(samples) > 1 and channel not in chunk.isolated:
            row *= floor + (1 - floor) * chunk.envelope(speaks, _MARGIN)
    return replace(tracks, samples=samples)


def merge(chunk: Chunk, tracks: Tracks) -> Tracks:
    """Sum the tracks of each microphone, with what their filters have taken from each other."""
    channels = sorted(set(tracks.channels))
    members = np.equal.outer(channels, tracks.channels)
    samples = tracks.samples.new_zeros(len(channels), chunk.length)
    for row, own, channel in zip(samples, members, channels, strict=True):
        parts = chunk.module.analyze(tracks.samples[own])
        speech, rest = power(parts).sum(0), chunk.x[:, channel] - parts.sum(0)
        row.copy_(chunk.sound(parts.sum(0) + rest * ratio(speech, speech + power(rest))))
    return Tracks(samples, channels, members @ tracks.speaks, (members @ tracks.pilots).clip(0, 1))
