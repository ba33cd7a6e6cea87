"""Follow one talker through a recording of any length, a segment at a time."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchive.stages.guidance import kinds_of
from torchive.stages.guidance.activity import Activity
from torchive.stages.guidance.description import Guidance
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.pitch import seems_speech
from torchive.stages.recording import Buffer, Recording
from torchive.stages.segment import Segment, Talker
from torchive.stages.talkers.search import accepted, fit, search
from torchive.stages.talkers.tracking import Tracker
from torchive.waveform import WaveformExtractor

_BLOCK = 20  # seconds
_LONGEST = 30  # a recording up to this long is not cut
_OVERLAP = 1.0  # over which a block fades into the next
_CURVE_STEP = 0.25


class Extracted(NamedTuple):
    """A piece of one talker. Pieces come in order, and add up to the recording's length.

    Attributes:
        samples: ``(time,)``
        removed: ``(time,)``, what else the reference microphone heard
        pilot: in 0..1, four values a second: where the extractor took the talker to be
    """

    samples: np.ndarray
    removed: np.ndarray
    pilot: np.ndarray


@torch.no_grad()
def follow(
    recording: Recording, module: WaveformExtractor, guidance: Guidance
) -> Iterator[Extracted]:
    """Yield the talker whom the guidance means, or else the most prominent one."""
    segments = _Segments(recording, module)
    kinds = kinds_of(guidance, recording, segments.channels)
    segment, talker = _scout(segments, kinds)
    if segment.start == 0 and segments.ends(segment):
        yield _piece(segment, talker, _samples(segment, talker))
    else:
        tracker = Tracker(segment, talker, kinds, guidance.encoder, round(_OVERLAP * segment.rate))
        del segment, talker
        yield from _tracked(segments, tracker)


class _Segments:
    """Cuts a recording into segments."""

    def __init__(self, source: Recording, module: WaveformExtractor) -> None:
        self.buffer, self.module, self.rate = Buffer(source), module, source.sample_rate
        self.length: int | None = getattr(source, "frames", None)
        self.channels = len(self.buffer.read(0, 1))

    def segment(self, start: int) -> Segment:
        samples = self.buffer.read(start, start + _LONGEST * self.rate + 1)
        count, block = samples.shape[1], _BLOCK * self.rate
        if count > _LONGEST * self.rate:
            count = block
        else:
            self.length = start + count
            if start and count > block:  # two halves, so that the end is neither long nor tiny
                count //= 2
        return Segment(self.module, samples[:, :count], start)

    def ends(self, segment: Segment) -> bool:
        return segment.start + segment.length == self.length

    def measure(self) -> int:
        """Return the length, reading to the end if nothing else tells it."""
        if self.length is None:
            self.length = sum(block.shape[1] for block in self.buffer.source.blocks(self.rate))
        return self.length


def _scout(segments: _Segments, guidance: Sequence[GuidanceKind]) -> tuple[Segment, Talker]:
    """Find the first segment that surely holds the talker, or else the one that fits best."""
    segment = segments.segment(0)
    for kind in guidance:
        if isinstance(kind, Activity):
            kind.check(segments.measure() / segments.rate)
    if segments.ends(segment):
        return _warned(segment, search(segment, guidance), guidance)

    # A segment's rank: whether it was searched, whether it has speech, the fit, the level.
    best = (False, False, 0.0, 0.0, 0)
    while True:
        rank = (False, all(kind.expects(segment) for kind in guidance), 0.0)
        if segment.peak and all(kind.decides(segment) for kind in guidance):
            talker = search(segment, guidance)
            speech = seems_speech(segment.sound(talker.output), segment.rate)
            if speech and accepted(segment, talker, guidance):
                return segment, talker
            rank = (True, speech, fit(segment, talker, guidance))
        best = max(best, (*rank, segment.peak, segment.start))
        if segments.ends(segment):
            segment = segments.segment(best[-1])
            return _warned(segment, search(segment, guidance), guidance)
        segment = segments.segment(segment.start + segment.length)


def _warned(
    segment: Segment, talker: Talker, guidance: Sequence[GuidanceKind]
) -> tuple[Segment, Talker]:
    for kind in guidance:
        if not kind.accepts(segment, talker):
            warnings.warn(kind.doubt(segment, talker), stacklevel=2)
    return segment, talker


def _tracked(segments: _Segments, tracker: Tracker) -> Iterator[Extracted]:
    overlap = tracker.overlap
    rise = np.sin(np.linspace(0, np.pi / 2, overlap, dtype=np.float32)) ** 2
    start, tail = 0, None
    while True:
        segment = segments.segment(start)
        talker, length = tracker.follow(segment)
        samples = _samples(segment, talker)[:length]
        if tail is not None:
            samples[:overlap] = samples[:overlap] * rise + tail * (1 - rise)
        if start + length == segments.length:
            yield _piece(segment, talker, samples)
            return
        block, tail = _piece(segment, talker, samples[:-overlap]), samples[-overlap:].copy()
        start += length - overlap
        del segment, talker
        yield block


def _samples(segment: Segment, talker: Talker) -> np.ndarray:
    return segment.sound(talker.output).cpu().numpy() * segment.peak


def _piece(segment: Segment, talker: Talker, samples: np.ndarray) -> Extracted:
    step = _CURVE_STEP * segment.rate
    first, stop = np.ceil(np.array([segment.start, segment.start + len(samples)]) / step)
    times = np.arange(first, stop) * _CURVE_STEP
    curve = np.interp(times, segment.times.numpy(), talker.pilot.cpu().numpy())
    heard = segment.waveform[talker.reference, : len(samples)].cpu().numpy() * segment.peak
    return Extracted(samples, heard - samples, curve.astype(np.float32))
