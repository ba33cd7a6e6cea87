"""Group sources into speakers, by agglomerative clustering on one merge score."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, product

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize

from torchive.segments import Span
from torchive.segments.spans import duration, overlap, union
from torchive.stages import embedding
from torchive.stages.diarization.segmentation import VOICE_SECONDS, Source
from torchive.stages.diarization.spatial import spatial_affinity
from torchive.stages.pitch import PitchEncoder
from torchive.stages.thresholds import Thresholds


@dataclass(frozen=True, eq=False)
class Speaker:
    """The sources that one voice has come from."""

    sources: tuple[Source, ...]

    @cached_property
    def spans(self) -> list[Span]:
        """When they speak, in seconds."""
        return union(span for source in self.sources for span in source.spans)

    @property
    def speech(self) -> float:
        """The seconds in which they were clearly heard."""
        return sum(source.speech for source in self.sources)

    @property
    def level(self) -> float:
        """Their power at the microphones while they speak, in decibels."""
        energy = sum(source.energy for source in self.sources)
        return float(10 * np.log10(energy / max(duration(self.spans), 1e-3) + 1e-300))

    def nearest_channel(self, usual: int, margin: float) -> int:
        """Return the channel in which they stand out most, if by ``margin`` dB over the usual."""
        first = self.sources[0]
        if first.cluster is None:
            return usual if first.channel is None else first.channel
        contrast = np.sum([source.contrast for source in self.sources], 0)
        needed = contrast[usual] + margin * sum(source.sound for source in self.sources)
        return int(contrast.argmax()) if contrast.max() > needed else usual


class SpeakerClustering:
    """Decides which sources are voices, and which of them are the same person.

    Args:
        encoder: by default that of the ``enrollment`` extra. Without one, pitch is compared.
    """

    def __init__(self, thresholds: Thresholds, encoder: embedding.Encoder | None = None) -> None:
        self.thresholds, self.encoder = thresholds, encoder
        self._embeddings: dict[Source, Tensor] = {}

    def speakers(self, sources: list[Source], count: int | None = None) -> list[Speaker]:
        """Return the speakers in order of appearance, and no more than ``count``."""
        limits = self.thresholds
        sources = sorted((s for s in sources if s.spans), key=lambda source: -source.speech)
        voices = [s for s in sources if s.speech > limits.speechlike * s.sound]
        # A known count is made up with sources that are half as speechlike, or never lead.
        doubtful = [s for s in sources if 2 * s.speech >= limits.speechlike * s.sound]
        voices += [s for s in doubtful if s not in voices][: max((count or 0) - len(voices), 0)]
        groups = [Speaker((source,)) for source in voices]
        scores = {pair: self.merge_score(*pair) for pair in combinations(groups, 2)}
        while scores and len(groups) > (count or 0):
            pair = max(scores, key=scores.__getitem__)
            if scores[pair] < 0 and count is None:
                break
            merged = Speaker(pair[0].sources + pair[1].sources)
            groups = [group for group in groups if group not in pair]
            scores = {key: score for key, score in scores.items() if not set(key) & set(pair)}
            scores |= {(group, merged): self.merge_score(group, merged) for group in groups}
            groups.append(merged)
        speakers = [group for group in groups if count or group.speech >= limits.least_speech]
        return sorted(speakers, key=lambda speaker: speaker.spans[0])

    def merge_score(self, first: Speaker, second: Speaker) -> float:
        """Return how surely two groups are one person. Above zero they are.

        It is the best of three margins: they sit in the same place, the sound passes from one to
        the other without a break, or they have the same voice and do not converse.
        """
        limits, pairs = self.thresholds, list(product(first.sources, second.sources))
        evidence = min(first.speech, second.speech, limits.evidence) / limits.evidence
        place = max(
            spatial_affinity([s.cluster for s in pair if s.cluster])[0, 1] for pair in pairs
        )
        voice = self._same_voice(first, second)
        differ = voice < 0 and min(first.speech, second.speech) > VOICE_SECONDS
        needed = limits.same_seat if differ else limits.same_source
        place -= needed * (1 + evidence) / 2  # A brief source's cosines are too low.
        passage = max(continuity(a, b) for a, b in pairs) - limits.continuous
        briefer = max(min(duration(first.spans), duration(second.spans)), 1e-3)
        at_once = overlap(first.spans, second.spans) / briefer
        turns = max(_turns(*pair) for pair in pairs)
        # Somebody may change seats and come back. More turns than that speak for two people.
        voice -= max(at_once - limits.active, 0) + max(turns - 2, 0) / 4
        return float(max(place, passage, voice))

    def _same_voice(self, first: Speaker, second: Speaker) -> float:
        """Return the voices' similarity less what it takes to be the same, where 1 is its range."""
        if not all(any(len(s.voice) for s in group.sources) for group in (first, second)):
            return -1
        if self.encoder is None:
            known = embedding.has_default_encoder()
            self.encoder = embedding.default_encoder() if known else PitchEncoder()
        least = float(getattr(self.encoder, "threshold", embedding.THRESHOLD))
        similarity = float(self._embedding(first) @ self._embedding(second))
        return (similarity - least) / max(1 - least, 1e-3) - self.thresholds.same_room

    def _embedding(self, speaker: Speaker) -> Tensor:
        assert self.encoder is not None
        sources = [source for source in speaker.sources if len(source.voice)]
        for source in set(sources) - self._embeddings.keys():
            self._embeddings[source] = embedding.embed(self.encoder, source.voice, embedding.RATE)
        parts = [len(source.voice) * self._embeddings[source] for source in sources]
        return normalize(sum(parts[1:], parts[0]), dim=0)


def _turns(first: Source, second: Source) -> int:
    """Return how often the speech passes from one of two sources to the other."""
    order = sorted(
        (span[0], source is first) for source in (first, second) for span in source.spans
    )
    return sum(before != after for (_, before), (_, after) in pairwise(order))


def continuity(first: Source, second: Source) -> float:
    """Return the spatial cosine of the frames in which the sound passes between two sources."""

    def sums(a: Source, b: Source) -> np.ndarray:
        return a.handovers.get(b, np.zeros(2))

    (across, pairs), (within, own) = sums(first, second), sums(first, first) + sums(second, second)
    # The constant weighs as much as a few pairs of frames, so that a single one decides nothing.
    return float(across / (pairs + 0.03) * own / within) if within > 0 else 0.0
