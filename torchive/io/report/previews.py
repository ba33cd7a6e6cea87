"""A short segment of a recording before and after, as sound and as pictures."""

import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from torchive.io.reading import AudioReader, open_audio, open_devices

RATE = 16000
SECONDS = 20
RANGE = 70  # The spectrograms span this many decibels, from the brightest colour to black.
_WINDOW, _COLUMNS = 512, 640


class Preview(NamedTuple):
    """Two excerpts at ``RATE``, from ``start`` seconds into an output that lasts ``seconds``."""

    before: np.ndarray
    after: np.ndarray
    start: int
    seconds: float


def read_preview(mixture: Sequence[Path], channel: int, output: Path, offset: float = 0) -> Preview:
    """Return the loudest excerpt of an output that begins ``offset`` seconds into its mixture."""
    with (
        open_audio(output, channels=[0]) as after,
        open_devices(mixture, [channel])[0] as before,
    ):
        sums = [
            (np.square(second, dtype=np.float64).sum(), second.size)
            for second in after.blocks(after.sample_rate)
        ]
        energy, frames = np.transpose(sums)
        start = int(np.convolve(energy, np.ones(min(SECONDS, len(energy))), "valid").argmax())
        later = _segment(after, start)
        pair = _segment(before, offset + start)[: len(later)], later
    # One gain for both keeps their levels comparable, and leaves the encoder some headroom.
    gain = 0.8 / (max(np.abs(signal).max() for signal in pair) or 1)
    return Preview(pair[0] * gain, pair[1] * gain, start, frames.sum() / after.sample_rate)


def _segment(reader: AudioReader, start: float) -> np.ndarray:
    rate = reader.sample_rate
    parts = list(islice(reader.blocks(rate, start=round(start * rate)), SECONDS))
    samples = np.concatenate(parts, 1)[0] if parts else np.zeros(0, np.float32)
    samples = samples if rate == RATE else soxr.resample(samples, rate, RATE)
    return samples if len(samples) else np.zeros(1, np.float32)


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


def as_mp3(signal: np.ndarray) -> bytes:
    """Encode in the one compressed format that every browser plays."""
    file = io.BytesIO()
    soundfile.write(file, signal, RATE, format="MP3")
    return file.getvalue()
