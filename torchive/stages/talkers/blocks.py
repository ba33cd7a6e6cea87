"""Cut a recording into blocks, and join what is made of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchive.modules.waveform import WaveformExtractor
from torchive.stages.recording import Buffer, Recording
from torchive.stages.segment import Segment, Talker
from torchive.stages.talkers.thresholds import LIMITS

_CURVE_STEP = 0.25  # seconds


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


class Blocks:
    """Cuts a recording into segments that overlap."""

    def __init__(self, source: Recording, module: WaveformExtractor) -> None:
        self.buffer, self.module, self.rate = Buffer(source), module, source.sample_rate
        self.overlap = round(LIMITS.overlap * self.rate)
        self.length: int | None = getattr(source, "frames", None)
        self._whole: np.ndarray | None = None  # a short recording, which is then read only once
        self.channels = len(self.buffer.read(0, 1))

    def origin(self, channel: int) -> int:
        """Return the file's number of a channel."""
        origins = getattr(self.buffer.source, "origins", None)
        return channel if origins is None else int(origins[channel])

    def gain(self, channel: int) -> float:
        """Return the factor by which an earlier stage has scaled a channel."""
        gains = getattr(self.buffer.source, "gains", None)
        return 1.0 if gains is None else float(gains[channel])

    def segment(self, start: int, stop: int | None = None) -> Segment:
        """Return the block that begins at a sample, and that ends by ``stop``."""
        block, longest = (round(n * self.rate) for n in (LIMITS.block, LIMITS.longest))
        if self._whole is None:
            samples = self.buffer.read(start, start + longest + 1)
        else:
            samples = self._whole[:, start:]
        count = samples.shape[1]
        if count <= longest:
            self.length = start + count
            self._whole = self._whole if start else samples
        count = count if stop is None else min(count, stop - start)
        return Segment(self.module, samples[:, : block if count > longest else count], start)

    def segments(self, start: int = 0, stop: int | None = None) -> Iterator[Segment]:
        """Yield the blocks from one sample to another, or to the end."""
        while True:
            segment = self.segment(start, stop)
            start, last = segment.stop - self.overlap, segment.stop in (stop, self.length)
            yield segment
            if last:
                return

    def ends(self, segment: Segment) -> bool:
        """Tell whether a segment reaches the end of the recording."""
        return segment.stop == self.length

    def measure(self) -> int:
        """Return the length, reading to the end if nothing else tells it."""
        if self.length is None:
            self.length = sum(block.shape[1] for block in self.buffer.source.blocks(self.rate))
        return self.length


class Seams:
    """Fades one talker from each block into the next."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.rise = np.sin(np.linspace(0, np.pi / 2, blocks.overlap, dtype=np.float32)) ** 2
        self.tail: np.ndarray | None = None

    def piece(self, segment: Segment, talker: Talker) -> Extracted:
        """Return a segment's talker at the recording's level, up to where the next one begins."""
        overlap, scale = len(self.rise), segment.peak / self.blocks.gain(talker.reference)
        both = [segment.sound(talker.output), segment.waveform[talker.reference]]
        signals = np.stack([signal.cpu().numpy() for signal in both]) * scale
        if self.tail is not None:
            signals[:, :overlap] = signals[:, :overlap] * self.rise + self.tail * (1 - self.rise)
        if not self.blocks.ends(segment):
            signals, self.tail = signals[:, :-overlap], signals[:, -overlap:].copy()
        samples, heard = signals

        edges = np.array([segment.start, segment.start + len(samples)])
        times = np.arange(*np.ceil(edges / (_CURVE_STEP * segment.rate))) * _CURVE_STEP
        curve = np.interp(times, segment.times.numpy(), talker.pilot.cpu().numpy())
        return Extracted(samples, heard - samples, curve.astype(np.float32))
