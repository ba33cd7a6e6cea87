"""Whispers and song made from recorded speech, by a source-filter vocoder."""

import numpy as np
from scipy import fft
from scipy.signal import istft, stft

_WINDOW = 0.032  # seconds


def whispered(rng: np.random.Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """Return the same words on breath noise, with raised formants and little bass."""
    envelope = _spectral_envelope(speech, rate, rng.uniform(0.0015, 0.004))
    hertz = np.linspace(0, rate / 2, len(envelope))
    envelope = envelope[(np.arange(len(hertz)) / rng.uniform(1, 1.12)).round().astype(int)]
    high_pass = (1 + (rng.uniform(350, 1300) / (hertz + 1)) ** 2) ** -rng.uniform(0.7, 1.5)
    breath = _spectrum(rng.standard_normal(len(speech), np.float32), rate)
    return _waveform(breath * envelope * high_pass[:, None], speech, rate)


def sung(rng: np.random.Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """Return the first words with their vowels held, on a melody from bass to soprano."""
    envelope = _spectral_envelope(speech, rate, 0.0025)
    hertz = np.linspace(0, rate / 2, len(envelope))
    power = envelope**2
    voiced = (power[hertz < 2500].sum(0) / power.sum(0)) ** 2
    level = np.sqrt(power.sum(0))
    held = 1 + rng.uniform(1, 6) * voiced * np.minimum(level / level.mean(), 1)
    frames = np.searchsorted(np.cumsum(held), np.arange(len(held)))
    # A singer keeps a steadier level than a talker, and tunes the first formant to a high note.
    envelope = envelope * (level + 0.3 * level.mean()) ** -rng.uniform(0, 0.7)
    voice = _spectrum(_glottal_pulses(rng, len(speech), rate), rate)
    breath = _spectrum(rng.standard_normal(len(speech), np.float32), rate)
    breathiness = 10 ** rng.uniform(-2, -0.8) * (1 + hertz[:, None] / 2000)
    source = voice * voiced[frames] + breath * np.maximum(1 - voiced[frames], breathiness)
    return _waveform(source * envelope[:, frames], speech, rate)


def _glottal_pulses(rng: np.random.Generator, length: int, rate: int) -> np.ndarray:
    """Return a band-limited pulse train that glides between notes, with vibrato and jitter."""
    time = np.arange(length) / rate
    onsets = np.cumsum(rng.uniform(0.15, 1.2, int(time[-1] / 0.15) + 2)) - 1.2
    notes = np.cumsum(rng.integers(-4, 5, len(onsets))).clip(-7, 7)
    corners = np.stack([onsets, onsets + rng.uniform(0.03, 0.14)], 1).ravel()
    semitones = np.interp(time, corners[1:], np.repeat(notes, 2)[:-1])
    semitones += rng.uniform(0.05, 0.8) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
    wobble = rng.normal(0, 0.1, int(time[-1] * 25) + 2)
    semitones += np.interp(time * 25, np.arange(len(wobble)), wobble)
    pitch = 10 ** rng.uniform(2.1, 2.9) * 2 ** (semitones / 12)
    half_phase = np.pi * (np.cumsum(pitch) / rate % 1) + 1e-6
    harmonics = np.floor(0.48 * rate / pitch)
    pulses = np.sin((2 * harmonics + 1) * half_phase) / np.sin(half_phase) - 1
    return (pulses / np.sqrt(2 * harmonics)).astype(np.float32)


def _spectral_envelope(speech: np.ndarray, rate: int, quefrency: float) -> np.ndarray:
    """Return ``(freq, frame)`` magnitudes without their harmonics, by cepstral liftering."""
    magnitude = np.abs(_spectrum(speech, rate))
    cepstrum = fft.dct(np.log(magnitude + 1e-4 * magnitude.mean() + 1e-12), axis=0)
    cepstrum[round(quefrency * rate) :] = 0
    return np.exp(fft.idct(cepstrum, axis=0))


def _spectrum(samples: np.ndarray, rate: int) -> np.ndarray:
    size = min(round(_WINDOW * rate), len(samples))
    return stft(samples, nperseg=size, noverlap=3 * size // 4)[2]


def _waveform(spectrum: np.ndarray, like: np.ndarray, rate: int) -> np.ndarray:
    """Return the samples of a spectrum, with the length and the level of ``like``."""
    size = min(round(_WINDOW * rate), len(like))
    samples = istft(spectrum, nperseg=size, noverlap=3 * size // 4)[1][: len(like)]
    return (samples * (like.std() / (samples.std() + 1e-20))).astype(np.float32)
