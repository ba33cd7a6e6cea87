"""Made-up voices and noises, for variety and for training without a corpus."""

import numpy as np
from scipy.signal import lfilter


def synthetic_voice(rng: np.random.Generator, length: int, rate: int) -> np.ndarray:
    """Return syllables of a gliding pitch through three formants, with pauses between them."""
    voice = np.zeros(length + rate, np.float32)
    pitch = rng.uniform(90, 250)
    start = 0
    while start < length:
        size = int(rng.uniform(0.12, 0.4) * rate)
        first, last = pitch * rng.uniform(0.8, 1.25, 2)
        cycles = np.cumsum(np.linspace(first, last, size)) / rate
        # The slope of a sawtooth is a train of pulses with no offset.
        sound = np.diff(cycles % 1, prepend=0) + 0.01 * rng.standard_normal(size)
        for low, high in (300, 850), (900, 2200), (2300, 3400):
            angle = 2 * np.pi * min(rng.uniform(low, high) / rate, 0.45)
            radius = np.exp(-np.pi * 120 / rate)
            sound = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], sound)
        envelope = np.sin(np.linspace(0, np.pi, size)) * rng.uniform(0.4, 1)
        voice[start : start + size] = sound / sound.std() * envelope
        start += size + int(rng.uniform(0.2, 0.6) * rate * (rng.random() < 0.25))
    return voice[:length]


def synthetic_noise(rng: np.random.Generator, length: int, rate: int) -> np.ndarray:
    """Return hiss or a machine's buzz: steady, swelling or in bursts, and from dull to bright."""
    noise = rng.random(length, np.float32) - 0.5
    if rng.random() < 0.3:
        period = rng.standard_normal(int(rate / rng.uniform(25, 400)) + 2)
        noise = np.resize(period - period.mean(), length) + rng.random() * noise
    noise = lfilter([1], [1, -rng.choice([0, 0.7, 0.9, 0.98])], noise)
    if rng.random() < 0.6:
        knots = int(length / rate * 10 ** rng.uniform(0, 1.4)) + 2
        levels = np.exp(rng.uniform(0.3, 2) * rng.standard_normal(knots))
        noise *= np.interp(np.arange(length), np.linspace(0, length, knots), levels)
    return (noise / noise.std()).astype(np.float32)


def synthetic_music(rng: np.random.Generator, length: int, rate: int) -> np.ndarray:
    """Return one to three instruments that play notes of a steady pitch, plucked or held."""
    music, beat = np.zeros(length, np.float32), rng.uniform(0.12, 0.6)
    for _ in range(rng.integers(1, 4)):
        lowest, decay = 10 ** rng.uniform(1.75, 2.8), rng.choice([0, rng.uniform(1, 10)])
        most = int(np.clip(rate / (7 * lowest), 1, 24))  # More harmonics would alias.
        partials = 1 + np.arange(rng.integers(most) + 1)
        sizes = rng.random(len(partials)) * partials ** -rng.uniform(0.3, 2)
        period = np.sin(np.outer(np.arange(2048) * 2 * np.pi / 2048, partials)) @ sizes
        period, start = period * rng.uniform(0.3, 1) / period.std(), 0
        while start < length:
            beats = rng.choice([1, 1, 2, 4])
            held = int(beats * beat * rng.uniform(0.5, 2 if decay else 1) * rate) + 1
            time = np.arange(min(held, length - start)) / rate
            cycles = time * lowest * 2 ** (rng.integers(20) / 12)
            envelope = np.exp(-decay * time) * np.minimum(time, held / rate - time).clip(0, 0.01)
            music[start:][:held] += period[(cycles * 2048).astype(int) % 2048] * envelope
            start += int(beats * beat * rate) + 1
    music += 1e-5 * rng.standard_normal(length, np.float32)
    return music / music.std()
