"""Find audio files, and keep what was decoded in a bounded cache."""

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.signal import istft, resample_poly, stft

from torchive.io import AUDIO_SUFFIXES, InputError, read_audio


class Cache:
    """Arrays by key. Beyond ``gigabytes``, the least recently used ones are dropped."""

    def __init__(self, gigabytes: float) -> None:
        self.room = gigabytes * 2**30
        self.arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the array of ``key``, calling ``make`` if it is not held."""
        if key in self.arrays:
            self.arrays.move_to_end(key)
            return self.arrays[key]
        array = self.arrays[key] = make()
        array.flags.writeable = False
        self.room -= array.nbytes
        while self.room < 0:
            self.room += self.arrays.popitem(last=False)[1].nbytes
        return array


def audio_files(folder: Path) -> list[Path]:
    """List the audio files at any depth under ``folder``, in a fixed order."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give a folder of audio files.")
    files = []
    # A corpus is often put together from links to folders.
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        files += [path for path in paths if path.suffix.lower() in AUDIO_SUFFIXES]
    if not files:
        raise InputError(f"{folder} holds no audio files. Give a folder that does.")
    return sorted(files)


def read_sound(path: Path) -> tuple[np.ndarray, int]:
    """Read ``(channel, time)`` samples, refusing a file that is silent."""
    samples, rate = read_audio(path)
    if not samples.any():
        raise InputError(f"{path} is silent.")
    return samples, rate


def resample(samples: np.ndarray, rate: int, new_rate: int) -> np.ndarray:
    """Resample the last axis, in single precision."""
    if rate != new_rate:
        common = math.gcd(rate, new_rate)
        samples = resample_poly(samples, new_rate // common, rate // common, axis=-1)
    return np.ascontiguousarray(samples, dtype=np.float32)


def block_power(samples: np.ndarray, block: int) -> np.ndarray:
    """Return the mean square of each ``block`` samples. The last block is padded with zeros."""
    blocks = np.pad(samples, (0, -len(samples) % block)).reshape(-1, block)
    return np.einsum("ij,ij->i", blocks, blocks) / block


def gated(speech: np.ndarray, rate: int) -> np.ndarray:
    """Turn down the steady noise of a speech recording, which its quietest frames show."""
    size = rate // 32
    if len(speech) < 16 * size:
        return speech
    spectrum = stft(speech, nperseg=size)[2]
    power = spectrum.real**2 + spectrum.imag**2
    level = power.sum(0)
    heard = level > 1e-9 * level.max()  # Digital silence says nothing of the noise.
    quiet = heard & (level <= np.quantile(level[heard], 0.12))
    noise = power[:, quiet].mean(1, keepdims=True)
    gain = np.maximum(1 - 2 * noise / (np.abs(uniform_filter(power, 3)) + 1e-20), 0.03)
    return istft(spectrum * gain, nperseg=size)[1][: len(speech)].astype(np.float32)
