"""A recording in chunks of about 20 s, and the estimate of one source in a chunk."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchive.extractor import Extraction
from torchive.functional import equations as fn
from torchive.functional.mixture import DEAD, Mixture
from torchive.kernels import ops
from torchive.modules.waveform import WaveformExtractor
from torchive.stages import vad
from torchive.stages.levels import power, ratio, relative, smooth
from torchive.stages.recording import Recording, overlapping_blocks

_SPEECH_BAND = (100.0, 4000.0)  # hertz; above it, most frames hold only noise
_SMALL = 2**22  # samples of all channels: a minute of four at 16 kHz, whose analysis takes 200 MB


@dataclass
class SourceEstimate:
    """One source of an STFT.

    Attributes:
        output: ``(freq, frame)``, the source at the reference microphone
        heard: ``(freq, frame)``, all that this microphone hears
        mixing: ``(freq, channel)``
        reference: that microphone's channel
        pilot: ``(frame,)`` in 0..1, where the extractor took the source to be
        scores: what each kind of guidance has already computed of it
    """

    output: Tensor
    heard: Tensor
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
        last: whether it reaches the end of the recording
        isolated: the channels that each hold a speaker of their own, as in a call or a mono file
    """

    def __init__(
        self,
        module: WaveformExtractor,
        samples: np.ndarray,
        start: int = 0,
        last: bool = True,
        isolated: tuple[int, ...] = (),
    ) -> None:
        self.module, self.start, self.length = module, start, samples.shape[1]
        self.last, self.isolated = last, isolated
        self.whole = last and not start
        self.kept = False  # Whether later passes over the recording get this same object.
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
        return self.module.analyze(self.waveform[None])[0].contiguous()

    @cached_property
    def mixture(self) -> Mixture:
        """The STFT as the kernels take it, with its covariance."""
        return Mixture(self.x[None], None, self.module.extractor.reference_channel)

    def forget_mixture(self) -> None:
        """Free that copy before the extractor makes its own."""
        vars(self).pop("mixture", None)

    @cached_property
    def times(self) -> np.ndarray:
        """Each frame's centre in the recording, in seconds."""
        return self.start / self.rate + np.arange(self.module.frames(self.length)) * self.hop

    @cached_property
    def frequencies(self) -> Tensor:
        """Each bin's frequency, in hertz."""
        return torch.fft.rfftfreq(self.module.stft.n_fft, 1 / self.rate)

    @cached_property
    def band(self) -> slice:
        """The bins that hold most of speech."""
        low, high = (int((self.frequencies < edge).sum()) for edge in _SPEECH_BAND)
        return slice(low if low < high else 0, high)

    @cached_property
    def _live(self) -> list[bool]:
        levels = self.waveform.square().sum(1)
        return (levels >= DEAD * levels.max()).tolist()

    def live_channel(self, wanted: int | None = None) -> int:
        """Return a channel, by default the reference, or the first live one if that is dead."""
        wanted = self.module.extractor.reference_channel if wanted is None else wanted
        return wanted if self._live[wanted] or self.isolated else self._live.index(True)

    @cached_property
    def microphone(self) -> Tensor:
        """All that is heard, ``(time,)``: the reference channel, or the isolated ones together."""
        return self.waveform[list(self.isolated or [self.live_channel()])].sum(0)

    def solve(
        self,
        guide: Tensor | None = None,
        start: SourceEstimate | None = None,
        x: Tensor | None = None,
        reference: int | None = None,
    ) -> SourceEstimate:
        """Run the extractor on this chunk or on other frames ``x``, from an earlier estimate."""
        x = self.x if x is None else x
        if guide is not None and guide.ndim == 2 and start is not None and not self.learned:
            # Without a network, a pilot's errors in single bins would spoil a good start.
            guide = guide[self.band].square().sum(0).sqrt()
        extractor = self.module.extractor
        if reference is not None:
            reference = self.live_channel(reference)
            extractor = copy.copy(extractor)
            extractor.reference_channel = reference
        found = extractor.solve(
            x[None],
            None if guide is None else guide.to(x.device)[None],
            initial_mixing=None if start is None else start.mixing[None],
        )
        return self.estimate(found, 0, x)

    @cached_property
    def prominent(self) -> SourceEstimate:
        """The source that the extractor settles on by itself."""
        return self.solve()

    def estimate(self, found: Extraction, item: int, x: Tensor) -> SourceEstimate:
        """Return an item of what the extractor found, where that item is the STFT ``x``."""
        frames, reference = slice(x.shape[-1]), int(found.reference[item])
        output, pilot = found.output[item, :, frames], found.pilot
        level = power(output) if pilot is None else pilot[item, ..., frames].square()
        level = relative(level[self.band].mean(0) if level.ndim == 2 else level)
        heard, mixing = x[:, reference].clone(), found.mixing[item]  # A view would keep all of x.
        return SourceEstimate(output, heard, mixing, reference, level / (1 + level))

    def mask_beamformer(self, mask: Tensor, reference: int | None = None) -> SourceEstimate:
        """Return the multichannel Wiener filter's estimate for a mask: quick, and good to judge."""
        mixture, reference = self.mixture, self.live_channel(reference)
        separating = mixture.nearest_filter(
            mixture.packed[:, :, reference, : mixture.frames] * mask
        )
        mixing = ops.multiply(mixture.covariance, separating)[0][0]
        return SourceEstimate(
            mixture.filtered(fn.scaled(separating, mixture.peaks))[0],
            self.x[:, reference],
            mixing * fn.inverse(mixing[:, reference, None]),
            reference,
            mask[self.band].mean(0),
        )

    def speech(self, waveform: Tensor) -> np.ndarray:
        """Return the speech probability of one of this chunk's waveforms in each STFT frame."""
        probability = vad.speech_probability(waveform[None], self.rate)[0].numpy()
        times = self.start / self.rate + vad.HOP * np.arange(len(probability))
        return np.interp(self.times, times, probability)

    @cached_property
    def microphone_speech(self) -> np.ndarray:
        """The speech probability at the reference microphone in each frame."""
        return self.speech(self.microphone)

    def channel(self, channel: int) -> SourceEstimate:
        """Return a channel as it is, as the estimate of the speaker who is alone on it."""
        mixing = torch.zeros_like(self.x[..., 0])
        mixing[:, channel] = 1
        pilot = torch.from_numpy(self.speech(self.waveform[channel]))
        return SourceEstimate(self.x[:, channel], self.x[:, channel], mixing, channel, pilot)

    def decibels(self, waveform: Tensor) -> np.ndarray:
        """Return the level of one of this chunk's waveforms, from 100 Hz up, in each frame."""
        x = self.module.analyze(waveform[None])[0, self.band.start :]
        return (10 * (power(x).sum(0) + 1e-20).log10()).cpu().numpy()

    def envelope(self, frames: np.ndarray, margin: float) -> Tensor:
        """Return a gain for each sample: one in some frames, and fading to zero around them."""
        reach = max(round(margin / 2 / self.hop), 1)
        widened = max_pool1d(self.waveform.new_tensor(frames)[None], 4 * reach + 1, 1, 2 * reach)
        samples = self.start / self.rate + np.arange(self.length) / self.rate
        gains = np.interp(samples, self.times, smooth(widened[0], reach).cpu().numpy())
        return self.waveform.new_tensor(gains)

    def sound(self, spectrogram: Tensor) -> Tensor:
        """Turn ``(freq, frame)`` into this chunk's ``(time,)``."""
        return self.module.synthesize(spectrogram[None], self.length)[0]


@torch.no_grad()
def solve_together(chunks: Sequence[Chunk]) -> None:
    """Find each chunk's ``prominent``, with one call of the extractor for those that are alike."""
    alike = defaultdict(list)
    for chunk in chunks:
        reference = chunk.module.extractor.reference_channel
        alike[chunk.rate, chunk.x.shape[1], chunk.x.dtype, reference].append(chunk)
    for group in alike.values():
        lengths = [chunk.x.shape[-1] for chunk in group]
        x = torch.stack([pad(chunk.x, (0, max(lengths) - chunk.x.shape[-1])) for chunk in group])
        found = group[0].module.extractor.solve(x, lengths=lengths)
        for item, chunk in enumerate(group):
            chunk.prominent = chunk.estimate(found, item, chunk.x)


class Chunks:
    """The overlapping chunks of a recording. Those of a small one are analysed only once."""

    def __init__(
        self, recording: Recording, module: WaveformExtractor, isolated: tuple[int, ...] = ()
    ) -> None:
        self.recording, self.module, self.isolated = recording, module, isolated
        self._kept: list[Chunk] = []

    def __iter__(self) -> Iterator[Chunk]:
        recording, kept = self.recording, self._kept
        small = (recording.frames or math.inf) * recording.channels <= _SMALL
        if kept and kept[-1].last:
            yield from kept
            return
        for index, (samples, start, last) in enumerate(overlapping_blocks(recording)):
            if index < len(kept):
                yield kept[index]
                continue
            chunk = Chunk(self.module, samples, start, last, self.isolated)
            if small or chunk.whole:
                chunk.kept = True
                kept.append(chunk)
            yield chunk
