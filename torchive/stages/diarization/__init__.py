"""Diarization: who speaks when, from where their sound comes from and from their voices.

``tracking`` finds the sources of the whole recording, ``segmentation`` says when each is heard, and
``clustering`` groups them into speakers.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchive.segments.spans import inside, spans_of
from torchive.stages.chunk import Chunk, Chunks
from torchive.stages.diarization.clustering import Speaker, SpeakerClustering
from torchive.stages.diarization.directions import clusters_by_direction
from torchive.stages.diarization.segmentation import LocalSegmentation, Source, listen, segment
from torchive.stages.diarization.spatial import STRIDE, SpatialCluster, spatial_features, whitener
from torchive.stages.diarization.tracking import SourceTracker
from torchive.stages.embedding import Encoder
from torchive.stages.thresholds import Thresholds


@dataclass(frozen=True)
class Diarization:
    """The speakers of a recording, and the segmentation of each chunk by its first sample."""

    speakers: list[Speaker]
    segmentations: dict[int, LocalSegmentation]

    def masks(self, chunk: Chunk) -> dict[Source, Tensor]:
        """Return the ``(freq, frame)`` mask of each source that is heard in a chunk."""
        local = self.segmentations.get(chunk.start)
        return {} if local is None else local.masks(chunk)


@torch.no_grad()
def diarize(
    chunks: Chunks,
    thresholds: Thresholds,
    count: int | None = None,
    encoder: Encoder | None = None,
    array: np.ndarray | None = None,
) -> Diarization:
    """Read a recording three times, and return who speaks when.

    Args:
        count: how many people speak, if that is known
        encoder: recognises a person in another seat
        array: the microphones' positions, which help to find as many as ``count``
    """
    if chunks.isolated:
        return _by_channel(chunks, thresholds)
    filters, clustering = whitener(chunks), SpeakerClustering(thresholds, encoder)

    def speakers_of(clusters: list[SpatialCluster]) -> Diarization:
        sources = [Source(cluster) for cluster in clusters]
        segmentations = {
            chunk.start: segment(chunk, spatial_features(chunk, filters, True), sources, thresholds)
            for chunk in chunks
            if chunk.peak and sources
        }
        return Diarization(clustering.speakers(sources, count), segmentations)

    found = speakers_of(_tracked(chunks, filters, thresholds))
    if array is not None and count is not None and len(found.speakers) < count:
        placed = speakers_of(clusters_by_direction(chunks, filters, array, count))
        found = max(found, placed, key=lambda diarization: len(diarization.speakers))
    return found if found.speakers else _by_channel(chunks, thresholds)


def _tracked(chunks: Chunks, filters: Tensor, thresholds: Thresholds) -> list[SpatialCluster]:
    tracker = SourceTracker(thresholds)
    for chunk in (chunk for chunk in chunks if chunk.peak):
        utterances = spans_of(chunk.microphone_speech > thresholds.clear, chunk.times, chunk.hop)
        frames = [inside([span], chunk.times[::STRIDE]) for span in utterances]
        tracker.update(spatial_features(chunk, filters), [f for f in frames if f.sum() > 1])
    return tracker.clusters


def _by_channel(chunks: Chunks, thresholds: Thresholds) -> Diarization:
    """Make a speaker of each isolated channel, or else of all speech that has no known place."""
    sources = [Source(None, channel) for channel in chunks.isolated or (None,)]
    for chunk in (chunk for chunk in chunks if chunk.peak):
        for source in sources:
            channel = chunk.live_channel() if source.channel is None else source.channel
            listen(chunk, source, chunk.waveform[channel], np.ones(len(chunk.times)), thresholds)
    speakers = [Speaker((s,)) for s in sources if s.speech and s.spans]
    return Diarization(sorted(speakers, key=lambda speaker: speaker.spans[0]), {})
