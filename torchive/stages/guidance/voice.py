"""An enrolled voice as guidance: it tells whose voice an extracted signal is."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.embedding import THRESHOLD, Encoder, default_encoder, embed
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.recording import Source
from torchive.stages.vad import speech_probability

_ENROLLMENT_SECONDS = 60  # more does not improve an embedding
_SILENCE = 1e-7  # a peak under the last bit of 24
_DITHER = 1e-4  # a level that silence can have in a 16-bit file


def enroll(encoder: Encoder, sample: Tensor, sample_rate: int) -> Tensor:
    """Return the embedding of a voice sample, averaged with that of a reverberant copy.

    An extracted talker is as the array hears them, and encoders take a room for part of a voice.
    """
    time = torch.arange(sample_rate // 2) / sample_rate
    noise = torch.randn(len(time), generator=torch.Generator().manual_seed(0))
    response = normalize(noise * 1000 ** (-time / 0.4), dim=0)
    response[0] = 1
    size = len(sample) + len(response)
    spectrum = torch.fft.rfft(sample.float(), size) * torch.fft.rfft(response, size)
    wet = torch.fft.irfft(spectrum, size)[: len(sample)]
    return normalize(embed(encoder, sample, sample_rate) + embed(encoder, wet, sample_rate), dim=0)


class Voice(GuidanceKind):
    def __init__(self, encoder: Encoder, embedding: Tensor) -> None:
        self.encoder, self.embedding = encoder, embedding
        self.threshold = float(getattr(encoder, "threshold", THRESHOLD))

    @classmethod
    def enroll(cls, source: Source, encoder: Encoder | None) -> "Voice":
        rate = source.sample_rate
        sounding: list[np.ndarray] = []
        for second in source.blocks(rate):
            if np.ptp(second, axis=1).max() > _SILENCE:
                sounding.append(second)
            if len(sounding) == _ENROLLMENT_SECONDS:
                break
        samples = np.concatenate(sounding or [np.zeros((1, 2))], 1)
        sample = torch.from_numpy(samples[samples.std(1).argmax()])
        if sample.std() < _DITHER and speech_probability(sample[None], rate).mean() < 0.25:
            raise ValueError("the enrollment is silent: give a few seconds of the talker's speech")
        if len(sample) < rate / 2:
            raise ValueError(
                f"the enrollment has only {len(sample) / rate:.2f} s of sound: "
                "give a few seconds of the talker's speech"
            )
        encoder = default_encoder() if encoder is None else encoder
        return cls(encoder, enroll(encoder, sample - sample.mean(), rate))

    def similarity(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        if not estimate.output.any():
            return 0.0
        if self not in estimate.scores:
            embedding = embed(self.encoder, chunk.sound(estimate.output), chunk.rate)
            estimate.scores[self] = float(embedding @ self.embedding)
        return estimate.scores[self]

    def fit(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        return (self.similarity(chunk, estimate) - self.threshold) / 0.1

    def accepts(self, chunk: Chunk, estimate: SourceEstimate) -> bool:
        return self.similarity(chunk, estimate) >= self.threshold

    def doubt(self, chunk: Chunk, estimate: SourceEstimate) -> str:
        return (
            "the enrolled voice seems not to be in the recording: the closest talker, who was "
            f"extracted, has a similarity score of {self.similarity(chunk, estimate):.2f}, and "
            f"the same person usually scores over {self.threshold:.2f}"
        )
