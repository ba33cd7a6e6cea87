"""A chunk of a recording, and a talker found in it."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchive.functional.mixture import Mixture
from torchive.modules.waveform import WaveformExtractor
from torchive.stages.levels import power, ratio, relative

_SPEECH_BAND = (100.0, 4000.0)  # hertz; above it, most frames hold only noise


@dataclass
class SourceEstimate:
    """One source of an STFT.

    Attributes:
        output: ``(freq, frame)``, the source at the reference microphone
        heard: ``(freq, frame)``, all that this microphone hears
        separating: ``(freq, channel)``, the filter that makes ``output``
        mixing: ``(freq, channel)``
        reference: that microphone's channel
        pilot: ``(frame,)`` in 0..1, where the extractor took the source to be
        scores: what each kind has already worked out about it
    """

    output: Tensor
    heard: Tensor
    separating: Tensor
    mixing: Tensor
    reference: int
    pilot: Tensor
    scores: dict[object, float] = field(default_factory=dict)

    @cached_property
    def rest(self) -> Tensor:
        """The microphone's signal without the source."""
        return self.heard - self.output

    @cached_property
    def mask(self) -> Tensor:
        """The source's share of each point's power, ``(freq, frame)``."""
        own = power(self.output)
        return ratio(own, own + power(self.rest))

    def part(self, frames: slice) -> "SourceEstimate":
        """Return the same source on some of the frames."""
        return SourceEstimate(
            self.output[:, frames],
            self.heard[:, frames],
            self.separating,
            self.mixing,
            self.reference,
            self.pilot[frames],
        )


class Chunk:
    """Some seconds of a recording, scaled to a peak of one so that no power overflows.

    Args:
        module: the extractor, on the device to work on
        samples: ``(channel, time)``
        start: the first sample's position in the recording
    """

    def __init__(self, module: WaveformExtractor, samples: np.ndarray, start: int) -> None:
        self.module, self.start, self.length = module, start, samples.shape[1]
        self.stop = start + self.length
        self.rate = module.stft.sample_rate
        self.hop = module.stft.hop_length / self.rate
        self.learned = module.extractor.pilot_network is not None
        self.peak = float(np.abs(samples).max())
        self.waveform = torch.from_numpy(samples / (self.peak or 1)).to(
            module.spectrogram.window.device
        )

    @cached_property
    def x(self) -> Tensor:
        """The STFT, ``(freq, channel, frame)``."""
        return self.module.analyze(self.waveform[None])[0]

    @cached_property
    def mixture(self) -> Mixture:
        """The STFT as the kernels take it, with its covariance."""
        return Mixture(self.x[None], None, self.module.extractor.reference_channel)

    @cached_property
    def times(self) -> Tensor:
        """Each frame's centre in the recording, in seconds."""
        frames = torch.arange(self.module.frames(self.length), dtype=torch.float64)
        return self.start / self.rate + frames * self.hop

    @cached_property
    def frequencies(self) -> Tensor:
        """Each bin's frequency, in hertz."""
        return torch.fft.rfftfreq(self.module.stft.n_fft, 1 / self.rate)

    @cached_property
    def band(self) -> slice:
        """The bins that hold most of speech."""
        low, high = (int((self.frequencies < edge).sum()) for edge in _SPEECH_BAND)
        return slice(low if low < high else 0, high)

    def live_channel(self, wanted: int | None = None) -> int:
        """Return a channel, or if it is dead or None, the one that the extractor would use."""
        mixture = self.mixture
        if wanted is not None and mixture.live[0, wanted]:
            return wanted
        return int(mixture.reference[0, 0, 0])

    def solve(
        self,
        guide: Tensor | None = None,
        mixing: Tensor | None = None,
        x: Tensor | None = None,
        reference: int | None = None,
    ) -> SourceEstimate:
        """Run the extractor on this chunk, or on other frames ``x``. Nothing is batched."""
        x = self.x if x is None else x
        extractor = self.module.extractor
        if reference is not None:
            reference = self.live_channel(reference)
            extractor = copy.copy(extractor)
            extractor.reference_channel = reference
        found = extractor.solve(
            x[None],
            None if guide is None else guide.to(x.device)[None],
            initial_mixing=None if mixing is None else mixing[None],
        )
        output, reference = found.output[0], int(found.reference[0])
        level = power(output) if found.pilot is None else found.pilot[0].square()
        level = relative(level[self.band].mean(0) if level.ndim == 2 else level)
        heard = x[:, reference]
        return SourceEstimate(
            output, heard, found.separating[0], found.mixing[0], reference, level / (1 + level)
        )

    def sound(self, spectrogram: Tensor) -> Tensor:
        """Turn ``(freq, frame)`` into this chunk's ``(time,)``."""
        return self.module.synthesize(spectrogram[None], self.length)[0]
