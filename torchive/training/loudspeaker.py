"""What a device does to its playback on the way to the air."""

import numpy as np
from scipy.signal import butter, lfilter

_LATEST = 0.3  # seconds


def emitted(rng: np.random.Generator, playback: np.ndarray, rate: int) -> np.ndarray:
    """Return ``(time,)`` playback as a loudspeaker emits it: distorted, thin, late and drifting."""
    length = len(playback)
    sound = playback / (np.abs(playback).max() + 1e-12)
    drive = np.float32(10 ** rng.uniform(-0.3, 0.6))
    match rng.choice(["linear", "saturating", "clipping", "lopsided", "limiting"]):
        case "saturating":
            sound = np.tanh(drive * sound)
        case "clipping":
            sound = np.clip(drive * sound, -1, 1)
        case "lopsided":
            sound = np.tanh(drive * sound + np.float32(rng.uniform(0, 0.8)) * sound**2)
        case "limiting":
            pole = 1 - 1 / (rate * rng.uniform(0.01, 0.2))
            sound = sound / (1 + 4 * drive * lfilter([1 - pole], [1, -pole], np.abs(sound)))
    sound = lfilter(*butter(2, 10 ** rng.uniform(1.7, 2.75), "highpass", fs=rate), sound)
    if rng.random() < 0.25:  # The loudspeaker has a clock of its own.
        time = np.arange(length)
        sound = np.interp(time * (1 - rng.uniform(0, 6e-5)), time, sound)
    late = _delayed(sound, int(rate * _LATEST * rng.random() ** 1.5))
    if rng.random() < 0.08:  # A buffer runs empty, and the delay jumps.
        jump = rng.integers(length)
        late[jump:] = _delayed(sound, int(rate * _LATEST * rng.random()))[jump:]
    return late


def _delayed(sound: np.ndarray, samples: int) -> np.ndarray:
    return np.pad(sound, (samples, 0))[: len(sound)].astype(np.float32)
