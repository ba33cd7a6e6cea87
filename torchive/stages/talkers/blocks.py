"""Cut a recording into blocks, and join what is made of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchive.modules.waveform import WaveformExtractor
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.recording import Buffer, OverlapAdd, Recording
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
    """Cuts a recording into chunks that overlap."""

    def __init__(self, source: Recording, module: WaveformExtractor) -> None:
        self.buffer, self.module, self.rate = Buffer(source), module, source.sample_rate
        self.overlap = round(LIMITS.overlap * self.rate)
        self.length: int | None = source.frames
        self._whole: np.ndarray | None = None  # a short recording, which is then read only once
        self.channels, self.recording = source.channels, source

    def chunk(self, start: int, stop: int | None = None) -> Chunk:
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
        return Chunk(self.module, samples[:, : block if count > longest else count], start)

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        """Yield the blocks from one sample to another, or to the end."""
        while True:
            chunk = self.chunk(start, stop)
            start, last = chunk.stop - self.overlap, chunk.stop in (stop, self.length)
            yield chunk
            if last:
                return

    def ends(self, chunk: Chunk) -> bool:
        """Tell whether a chunk reaches the end of the recording."""
        return chunk.stop == self.length

    def measure(self) -> int:
        """Return the length, reading to the end if nothing else tells it."""
        if self.length is None:
            self.length = sum(block.shape[1] for block in self.buffer.source.blocks(self.rate))
        return self.length


class Seams:
    """Fades one talker from each block into the next."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.join = OverlapAdd(blocks.overlap)

    def piece(self, chunk: Chunk, talker: SourceEstimate) -> Extracted:
        """Return a chunk's talker at the recording's level, up to where the next one begins."""
        gains = self.blocks.recording.gains
        scale = chunk.peak / (gains[talker.reference] if gains else 1)
        both = [chunk.sound(talker.output), chunk.waveform[talker.reference]]
        signals = np.stack([signal.cpu().numpy() for signal in both]) * scale
        samples, heard = self.join(signals, self.blocks.ends(chunk))

        edges = np.array([chunk.start, chunk.start + len(samples)])
        times = np.arange(*np.ceil(edges / (_CURVE_STEP * chunk.rate))) * _CURVE_STEP
        curve = np.interp(times, chunk.times.numpy(), talker.pilot.cpu().numpy())
        return Extracted(samples, heard - samples, curve.astype(np.float32))
