"""Where a signal's speech begins, and whether an extraction has kept it."""

import numpy as np
import torch
from torch import Tensor

from torchive.functional.mixture import DEAD
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.levels import power, smooth
from torchive.stages.talkers.spans import spans_of
from torchive.stages.talkers.thresholds import LIMITS
from torchive.stages.vad import HOP, speech_probability


class Speech:
    """The speech in one of a chunk's waveforms."""

    def __init__(self, chunk: Chunk, waveform: Tensor) -> None:
        self.chunk, self.chance = chunk, speech_probability(waveform[None], chunk.rate)[0]
        self.waveform = waveform
        self.seconds = float((self.chance > 0.5).sum()) * HOP

    @classmethod
    def at_microphone(cls, chunk: Chunk) -> "Speech":
        """Listen to the reference microphone, or to the loudest if that one is dead."""
        levels = chunk.waveform.square().sum(1)
        channel = chunk.module.extractor.reference_channel
        dead = levels[channel] < DEAD * levels.max()
        return cls(chunk, chunk.waveform[int(levels.argmax()) if dead else channel])

    @classmethod
    def of(cls, chunk: Chunk, spectrogram: Tensor) -> "Speech":
        return cls(chunk, chunk.sound(spectrogram))

    def frames(self) -> Tensor:
        """Return the chance of speech at the frames of the chunk's STFT."""
        index = torch.arange(len(self.chunk.times)) * self.chunk.hop / HOP
        chance = self.chance[index.round().long().clamp_max(len(self.chance) - 1)]
        return chance.to(self.chunk.waveform)

    def prevails(self) -> bool:
        """Tell whether most of the power is speech."""
        step = max(round(HOP * self.chunk.rate), 1)
        frames = torch.arange(len(self.waveform)).div(step).round().long()
        level = self.waveform.square().cpu().float()
        return bool(2 * level @ self.chance[frames.clamp_max(len(self.chance) - 1)] > level.sum())

    def spans(self) -> np.ndarray:
        """Return when there is clear speech, ``(span, 2)`` in seconds of the recording."""
        times = self.chunk.start / self.chunk.rate + HOP * np.arange(len(self.chance))
        return spans_of((self.chance > LIMITS.surely).numpy(), times, HOP)

    def onset(self) -> int | None:
        """Return the recording's sample at which sustained speech begins, if it does."""
        reach = round(LIMITS.sustained / HOP)
        sustained = (smooth((self.chance > LIMITS.surely).float(), reach) > 0.5).nonzero()
        if not len(sustained):
            return None
        # Go back over the words that led up to it.
        frame = int(sustained[0])
        for earlier in (self.chance[:frame] > 0.5).nonzero()[:, 0].flip(0).tolist():
            if (frame - earlier) * HOP > LIMITS.gap:
                break
            frame = earlier
        return self.chunk.start + round(frame * HOP * self.chunk.rate)


def kept_share(microphone: Speech, output: Speech, talker: SourceEstimate) -> float:
    """Return an output's speech as a share of the microphone's, or zero if it is all but silent."""
    frames = microphone.frames()
    own, heard = (power(signal).sum(0) @ frames for signal in (talker.output, talker.heard))
    audible = own > 10 ** (-LIMITS.inaudible / 10) * heard
    return float(audible) * output.seconds / max(microphone.seconds, HOP)
