"""Where a signal's speech begins, and whether an extraction has kept it."""

import numpy as np
import torch
from torch import Tensor

from torchive.functional.mixture import DEAD
from torchive.stages.levels import power, smooth
from torchive.stages.segment import Segment, Talker
from torchive.stages.speech import HOP, speech_chance
from torchive.stages.talkers.spans import spans_of
from torchive.stages.talkers.thresholds import LIMITS


class Speech:
    """The speech in one of a segment's waveforms."""

    def __init__(self, segment: Segment, waveform: Tensor) -> None:
        self.segment, self.chance = segment, speech_chance(waveform[None], segment.rate)[0]
        self.waveform = waveform
        self.seconds = float((self.chance > 0.5).sum()) * HOP

    @classmethod
    def at_microphone(cls, segment: Segment) -> "Speech":
        """Listen to the reference microphone, or to the loudest if that one is dead."""
        levels = segment.waveform.square().sum(1)
        channel = segment.module.extractor.reference_channel
        dead = levels[channel] < DEAD * levels.max()
        return cls(segment, segment.waveform[int(levels.argmax()) if dead else channel])

    @classmethod
    def of(cls, segment: Segment, spectrogram: Tensor) -> "Speech":
        return cls(segment, segment.sound(spectrogram))

    def frames(self) -> Tensor:
        """Return the chance of speech at the frames of the segment's STFT."""
        index = torch.arange(len(self.segment.times)) * self.segment.hop / HOP
        chance = self.chance[index.round().long().clamp_max(len(self.chance) - 1)]
        return chance.to(self.segment.waveform)

    def prevails(self) -> bool:
        """Tell whether most of the power is speech."""
        step = max(round(HOP * self.segment.rate), 1)
        frames = torch.arange(len(self.waveform)).div(step).round().long()
        level = self.waveform.square().cpu().float()
        return bool(2 * level @ self.chance[frames.clamp_max(len(self.chance) - 1)] > level.sum())

    def spans(self) -> np.ndarray:
        """Return when there is clear speech, ``(span, 2)`` in seconds of the recording."""
        times = self.segment.start / self.segment.rate + HOP * np.arange(len(self.chance))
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
        return self.segment.start + round(frame * HOP * self.segment.rate)


def kept_share(microphone: Speech, output: Speech, talker: Talker) -> float:
    """Return an output's speech as a share of the microphone's, or zero if it is all but silent."""
    frames = microphone.frames()
    own, heard = (power(signal).sum(0) @ frames for signal in (talker.output, talker.heard))
    audible = own > 10 ** (-LIMITS.inaudible / 10) * heard
    return float(audible) * output.seconds / max(microphone.seconds, HOP)
