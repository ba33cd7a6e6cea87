"""Put speech that extraction or denoising removed back into a track."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.segments import Span
from torchive.segments.spans import duration, inside, overlap, spans_of
from torchive.stages.chunk import Chunk
from torchive.stages.denoising import Denoiser
from torchive.stages.extraction import Tracks
from torchive.stages.imaging import images
from torchive.stages.lost_speech import find_lost_speech
from torchive.stages.thresholds import Thresholds

_MARGIN = 0.1  # seconds around lost speech that go back with it
_CONTEXT = 0.7  # seconds around a faint sound by which the post-filter judges it
_MOST_ATTENUATION = 6.0  # decibels. The post-filter may be what removed this speech.


def remainder(chunk: Chunk, tracks: Tracks) -> Tensor:
    """Return what the microphone hears beside the tracks, ``(time,)``."""
    rest, reference = chunk.microphone.clone(), chunk.live_channel()
    for samples, channel in zip(tracks.samples, tracks.channels, strict=True):
        elsewhere = channel != reference and not chunk.isolated
        rest -= images(chunk, samples, channel)[reference] if elsewhere else samples
    return rest


def with_others(chunk: Chunk, tracks: Tracks) -> Tracks:
    """Add an empty last track, for the speech that belongs to none of the speakers."""
    return Tracks(
        pad(tracks.samples, (0, 0, 0, 1)),
        [*tracks.channels, chunk.live_channel()],
        np.pad(tracks.speaks, ((0, 1), (0, 0))),
        np.pad(tracks.pilots, ((0, 1), (0, 0))),
    )


def with_all_speech(
    chunk: Chunk, tracks: Tracks, denoiser: Denoiser | None, thresholds: Thresholds
) -> Tracks:
    """Add a last track with whatever speech the others lack, even where they are speaking."""
    rest, tracks = remainder(chunk, tracks), with_others(chunk, tracks)
    speech = chunk.speech(rest)
    spans = spans_of(speech > 0.5, chunk.times, chunk.hop)
    clear = spans_of(speech > thresholds.clear, chunk.times, chunk.hop)
    if (frames := inside([span for span in spans if overlap([span], clear)], chunk.times)).any():
        rest = rest if denoiser is None else denoiser(chunk, rest)
        tracks.samples[-1], tracks.pilots[-1] = rest * chunk.envelope(frames, _MARGIN), frames
    if denoiser is not None:
        # The post-filter on the microphone alone knows some speech that the detector does not.
        alone, total = (
            denoiser(chunk, chunk.microphone),
            chunk.microphone - remainder(chunk, tracks),
        )
        heard, speech, kept = (chunk.decibels(x) for x in (chunk.microphone, alone, total))
        frames = (speech > heard - _MOST_ATTENUATION) & (kept < speech - _MOST_ATTENUATION)
        tracks.samples[-1] += (alone - total) * chunk.envelope(frames, _MARGIN)
    return tracks


def _faint_words(
    chunk: Chunk, kept: Tensor, denoiser: Denoiser, thresholds: Thresholds
) -> dict[Span, float]:
    """Return lost speech that the detector misses, and the post-filter keeps on the microphone."""
    times, heard = chunk.times, chunk.decibels(chunk.microphone)
    excess = heard - chunk.decibels(kept)
    judged = inside(
        spans_of(chunk.microphone_speech > 0.5, times, chunk.hop), times, thresholds.gap
    )
    rises = heard > np.quantile(heard, 0.1) + _MOST_ATTENUATION
    doubtful = rises & ~judged & (excess > thresholds.emptied)

    def words(frames: np.ndarray) -> list[Span]:
        spans = spans_of(frames, times, chunk.hop)
        return [span for span in spans if duration([span]) > thresholds.least_speech / 2]

    if not (spans := words(doubtful)):
        return {}
    # The post-filter hears only these sounds and their surroundings, which saves most of its time.
    near, alone = chunk.envelope(inside(spans, times), _CONTEXT) > 0, torch.zeros_like(kept)
    alone[near] = denoiser(chunk, chunk.microphone[near])
    spans = words(doubtful & (chunk.decibels(alone) > heard - _MOST_ATTENUATION / 2))
    return {span: float(np.median(excess[inside([span], times)])) for span in spans}


def recover(
    chunk: Chunk, tracks: Tracks, denoiser: Denoiser | None, thresholds: Thresholds, catch_all: bool
) -> tuple[Tracks, list[Span]]:
    """Give lost speech back to the track whose speaker is known to speak then.

    Args:
        catch_all: whether the last track takes the lost speech that is nobody's

    Returns:
        The tracks, and the spans of the lost speech that is nobody's.
    """
    rest = remainder(chunk, tracks)
    lost = find_lost_speech(chunk, tracks.samples.sum(0), rest, thresholds)
    if denoiser is not None:
        lost |= _faint_words(chunk, tracks.samples.sum(0), denoiser, thresholds)
    owned = np.zeros_like(tracks.speaks)
    unowned: list[Span] = []
    for span, excess in lost.items():
        frames, least = inside([span], chunk.times), min(duration([span]) / 2, thresholds.turn)
        # A talker who is merely faint under a loud rival must not get that rival back.
        emptied = tracks.speaks & (excess > thresholds.emptied)
        for row, speaks in zip(owned, emptied, strict=True):
            own = spans_of(frames & speaks, chunk.times, chunk.hop, thresholds.gap)
            row |= inside([s for s in own if duration([s]) > least], chunk.times, _MARGIN) & frames
            frames &= ~row
        left = spans_of(frames, chunk.times, chunk.hop)
        unowned += [s for s in left if s == span or duration([s]) > min(least, thresholds.gap)]
    if catch_all:
        owned[-1] |= inside(unowned, chunk.times)
    if not owned.any():
        return tracks, unowned
    gates = torch.stack([chunk.envelope(row, _MARGIN) for row in owned])
    if denoiser is not None:
        gentle, used = replace(denoiser, max_attenuation=_MOST_ATTENUATION), gates.any(0)
        rest[used] = gentle(chunk, rest[used])
    samples = tracks.samples + gates * rest
    return replace(tracks, samples=samples, pilots=np.maximum(tracks.pilots, owned)), unowned
