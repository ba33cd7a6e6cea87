"""A short excerpt of a recording and its outputs, as sound and as pictures."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from torchive.io.excerpts import covers_more, read_span
from torchive.io.reading import AudioReader, open_audio
from torchive.io.report.item import ReportItem
from torchive.io.report.sources import open_microphone, open_output
from torchive.segments import Span

SECONDS = 20
RANGE = 70  # The spectrograms span this many decibels, from the brightest colour to black.
_WINDOW, _COLUMNS = 512, 640
_PEAK = 0.8  # This leaves the encoder some headroom.
_MP3_RATES = (16000, 24000, 32000, 48000)


class Preview(NamedTuple):
    """Excerpts of one length and rate, from ``start`` seconds into outputs of ``seconds``.

    Attributes:
        after, removed: one for each output.
    """

    before: np.ndarray
    target: np.ndarray | None
    after: list[np.ndarray]
    removed: list[np.ndarray]
    rate: int
    start: int
    seconds: float


def read_preview(outputs: Sequence[ReportItem]) -> Preview:
    """Return the excerpt of one recording's outputs in which the first is loudest."""
    first = outputs[0]
    readers = [
        open_output(Path(item.output or ""), item.mixture, item.reference_channel, item.record)
        for item in outputs
    ]
    rate = max(reader.sample_rate for reader in readers)
    sums = [
        (np.square(second, dtype=np.float64).sum(), second.size)
        for second in readers[0].blocks(readers[0].sample_rate)
    ]
    energy, frames = np.transpose(sums)
    seconds = frames.sum() / readers[0].sample_rate
    start = int(np.convolve(energy, np.ones(min(SECONDS, len(energy))), "valid").argmax())

    def read(reader: AudioReader, offset: float = 0) -> np.ndarray:
        return excerpt(reader, (offset + start, offset + min(start + SECONDS, seconds)), rate)

    after = [read(reader) for reader in readers]
    microphones = [
        read(open_microphone(item.mixture, item.reference_channel, item.record), item.offset)
        for item in outputs
    ]
    removed = [_residual(*pair) for pair in zip(microphones, after, strict=True)]
    target = None
    if first.target:
        channel = first.reference_channel if open_audio(first.target).channels > 1 else 0
        reader = open_audio(first.target, channels=[channel])
        is_whole = covers_more(reader.duration, (first.offset, first.offset + seconds), seconds)
        target = read(reader, first.offset if is_whole else 0)
    # One gain for all keeps their levels comparable.
    scale_together([microphones[0], *after, *removed, *([] if target is None else [target])])
    return Preview(microphones[0], target, after, removed, rate, start, seconds)


def excerpt(reader: AudioReader, span: Span, rate: int) -> np.ndarray:
    """Return a span of a one-channel reader at ``rate``, filled with silence if it ends early."""
    with reader:
        samples = read_span(reader, span)[0]
    if reader.sample_rate != rate:
        samples = soxr.resample(samples, reader.sample_rate, rate)
    length = max(round((span[1] - span[0]) * rate), 1)
    return np.pad(samples, (0, max(length - len(samples), 0)))[:length]


def _residual(microphone: np.ndarray, output: np.ndarray) -> np.ndarray:
    """Return the microphone less the output, at the gain that fits best, whatever its level."""
    length, wide = min(len(microphone), len(output)), output.astype(np.float64)
    gain = microphone[:length] @ wide[:length] / (wide @ wide or 1)
    return (microphone[:length] - gain * wide[:length]).astype(np.float32)


def scale_together(signals: Sequence[np.ndarray]) -> None:
    """Bring the highest peak of the signals to a level that MP3 holds, in place."""
    peak = max(np.abs(signal).max() for signal in signals) or 1
    for signal in signals:
        signal *= _PEAK / peak


def spectrograms(*signals: np.ndarray) -> list[np.ndarray]:
    """Return ``(freq, time)`` levels in decibels below the loudest point of all the signals."""
    powers = []
    for signal in signals:
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, _WINDOW // 2), _WINDOW)
        frames = frames[:: max(len(signal) // _COLUMNS, _WINDOW // 8)]
        powers.append(np.abs(np.fft.rfft(frames * np.hanning(_WINDOW))).T[:-1] ** 2)
    peak = max(power.max() for power in powers) or 1
    return [10 * np.log10(np.maximum(power / peak, 10 ** (-RANGE / 10))) for power in powers]


def as_jpeg(levels: np.ndarray) -> bytes:
    from matplotlib.image import imsave

    file = io.BytesIO()
    imsave(file, levels, -RANGE, 0, "magma", "jpeg", "lower", pil_kwargs={"quality": 60})
    return file.getvalue()


def as_mp3(signal: np.ndarray, rate: int) -> bytes:
    """Encode in the one compressed format that every browser plays, with the whole band.

    The encoder cuts off the top tenth of its band, so it gets a higher rate than the signal's.
    Where MP3 has no higher rate, its best quality turns that low-pass filter off.
    """
    new_rate = next((higher for higher in _MP3_RATES if higher > rate), _MP3_RATES[-1])
    samples = np.pad(soxr.resample(signal, rate, new_rate), (0, 1))  # It must not be empty.
    level = 0 if rate > _MP3_RATES[-2] else None
    file = io.BytesIO()
    soundfile.write(file, samples, new_rate, format="MP3", compression_level=level)
    return file.getvalue()
