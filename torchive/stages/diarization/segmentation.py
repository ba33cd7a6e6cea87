"""Say when each known source is heard in a chunk, and whether it is speech."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchive.segments import Span
from torchive.segments.spans import inside, spans_of, union
from torchive.stages import embedding
from torchive.stages.chunk import Chunk
from torchive.stages.diarization.cacgmm import CACGMM, masks
from torchive.stages.diarization.spatial import STRIDE, SpatialCluster, handovers
from torchive.stages.levels import power, resample
from torchive.stages.thresholds import Thresholds

VOICE_SECONDS = 8
"""So much of each source's speech is kept. More hardly improves an embedding."""

_TAIL = 0.2  # seconds around detected speech that hold a word's edges and its reverberation


@dataclass(eq=False)
class Source:
    """A place that sound comes from, and what has been heard from it.

    Attributes:
        cluster: None if its place is unknown
        channel: the channel that holds it alone, if there is one
        spans: when it speaks, in seconds
        sound: the seconds in which it has most of the sound
        speech: those of them that are clear speech
        energy: its power at the microphones, summed over time
        contrast: for each channel, the decibels by which it stands out, times ``sound``
        voice: a sample of its speech, at the rate of the speaker encoders
        handovers: for each source, the sum of ``spatial.handovers`` between it and this one
    """

    cluster: SpatialCluster | None
    channel: int | None = None
    spans: list[Span] = field(default_factory=list)
    sound: float = 0.0
    speech: float = 0.0
    energy: float = 0.0
    contrast: np.ndarray = field(default_factory=lambda: np.zeros(1))
    voice: Tensor = field(default_factory=lambda: torch.zeros(0))
    handovers: dict["Source", np.ndarray] = field(default_factory=dict)


@dataclass
class LocalSegmentation:
    """The sources that are heard in one chunk.

    Attributes:
        shares: ``(source, frame)``, each one's share of the sound
    """

    sources: list[Source]
    shares: np.ndarray
    _masks: dict[Source, Tensor] = field(default_factory=dict)

    def masks(self, chunk: Chunk) -> dict[Source, Tensor]:
        """Return each source's ``(freq, frame)`` mask."""
        if self._masks or not self.sources:
            return self._masks
        found = dict(zip(self.sources, masks(chunk, torch.from_numpy(self.shares)), strict=True))
        self._masks = found if chunk.kept else {}
        return found


def segment(
    chunk: Chunk, features: CACGMM, sources: list[Source], thresholds: Thresholds
) -> LocalSegmentation:
    """Share a chunk among the recording's sources, and add to each what it holds."""
    steps = features.shares(torch.stack([s.cluster.scatter for s in sources if s.cluster])).numpy()
    heard = np.flatnonzero(steps.max(1) > 2 * thresholds.active)
    frames = np.arange(len(chunk.times))
    shares = np.array([np.interp(frames, frames[::STRIDE], steps[k]) for k in heard], "f4")
    local = LocalSegmentation([sources[k] for k in heard], shares)
    for (source, mask), share in zip(local.masks(chunk).items(), shares, strict=True):
        listen(chunk, source, chunk.sound(chunk.mask_beamformer(mask).output), share, thresholds)
        source.contrast = source.contrast + (share > 0.5).sum() * chunk.hop * _contrast(chunk, mask)
    leading = (steps[heard] == steps.max(0)) & (steps[heard] > 2 * thresholds.active)
    sums = handovers(features, torch.from_numpy(leading).float()).permute(1, 2, 0)
    for source, row in zip(local.sources, sums.numpy(), strict=True):
        for other, pair in zip(local.sources, row, strict=True):
            source.handovers[other] = source.handovers.get(other, 0) + pair
    return local


def listen(
    chunk: Chunk, source: Source, sound: Tensor, share: np.ndarray, thresholds: Thresholds
) -> None:
    """Add to a source when it speaks, how loudly and in what voice, given its ``(time,)``."""
    times, speech, ahead = chunk.times, chunk.speech(sound), share > 0.5
    near = inside(spans_of(speech > 0.5, times, chunk.hop), times, _TAIL)
    spans = spans_of(near & (share > thresholds.active), times, chunk.hop, thresholds.gap)
    end = (chunk.start + chunk.length) / chunk.rate
    spans = [(max(a, 0.0), min(b, end)) for a, b in spans if b - a > thresholds.least_speech]
    source.spans = union(source.spans + spans, thresholds.gap)
    source.sound += float(ahead.sum()) * chunk.hop
    source.speech += float((ahead & (speech > thresholds.clear)).sum()) * chunk.hop
    source.energy += float(sound.square().sum()) * chunk.peak**2 / chunk.rate

    if (room := VOICE_SECONDS * embedding.RATE - len(source.voice)) > 0:
        sound = resample(sound.cpu(), max(round(len(sound) * embedding.RATE / chunk.rate), 1))
        clear = spans_of(ahead & (speech > 0.5), times - times[0], chunk.hop, thresholds.gap)
        sample = sound[inside(clear, np.arange(len(sound)) / embedding.RATE)][:room].float()
        source.voice = torch.cat([source.voice, normalize(sample, dim=0) * len(sample) ** 0.5])


def _contrast(chunk: Chunk, mask: Tensor) -> np.ndarray:
    """Return the decibels by which the points of a mask exceed the others, in each channel."""
    level, own = power(chunk.x[chunk.band][::4]).float(), mask[chunk.band][::4, None]
    decibels = 10 * (level + 1e-6 * level.mean((0, 2), keepdim=True) + 1e-30).log10()
    with_it, without = ((decibels * m).sum((0, 2)) / (m.sum() + 1e-6) for m in (own, 1 - own))
    return (with_it - without).cpu().numpy()
