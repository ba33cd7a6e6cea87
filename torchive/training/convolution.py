"""Overlap-add convolution, in which sources are sped up, coloured and summed as spectra."""

from functools import lru_cache

import numpy as np
from scipy import fft

# Speeds are counted in 32nds, so that every FFT has a size with small factors.
NORMAL_SPEED = 32


class Blocks:
    """The layout of a signal of ``length`` samples in blocks, for responses of ``taps`` samples."""

    def __init__(self, length: int, taps: int, rate: int) -> None:
        self.length, self.rate = length, rate
        self.size = 2048
        while taps > self.size * 15 // 64:
            self.size *= 2
        self.hop = self.size * 3 // 4
        # Colouring and resampling ring before a sound starts, so each block begins with zeros.
        self.lead = self.size // 64
        self.count = -(-(length + self.lead) // self.hop)

    def needs(self, speed: int) -> int:
        """Return the number of samples that :meth:`analyze` uses at ``speed``."""
        return -(-self.length * speed // NORMAL_SPEED)

    def analyze(self, samples: np.ndarray, speed: int = NORMAL_SPEED) -> np.ndarray:
        """Return the ``(block, freq)`` spectra of ``samples`` played at ``speed`` 32nds."""
        size, hop, lead = (n * speed // NORMAL_SPEED for n in (self.size, self.hop, self.lead))
        blocks = np.zeros((self.count, size), np.float32)
        for index, block in enumerate(blocks):
            part = samples[index * hop : (index + 1) * hop]
            block[lead : lead + len(part)] = part
        # Cutting or padding a longer or shorter block's spectrum resamples it.
        spectra, bins = fft.rfft(blocks), self.size // 2 + 1
        if size >= self.size:
            return spectra[:, :bins]
        padding = np.zeros((self.count, bins - spectra.shape[1]), np.complex64)
        return np.concatenate([spectra, padding], axis=1)

    def transfer(self, responses: np.ndarray) -> np.ndarray:
        """Return the ``(..., freq)`` spectra of ``(..., taps)`` responses."""
        return fft.rfft(responses, self.size)

    def synthesize(self, spectra: np.ndarray) -> np.ndarray:
        """Return the ``(..., length)`` signals of ``(..., block, freq)`` spectra."""
        blocks = fft.irfft(spectra, self.size)
        blocks[..., 1:, : self.size - self.hop] += blocks[..., :-1, self.hop :]
        signal = blocks[..., : self.hop].reshape(*blocks.shape[:-2], -1)
        return signal[..., self.lead : self.lead + self.length]

    def colour(self, rng: np.random.Generator, decibels: float) -> np.ndarray:
        """Return a random smooth ``(freq,)`` gain that strays by up to about ``decibels``."""
        bumps = _bumps(self.size, self.rate)
        heights = rng.uniform(-1, 1, len(bumps)) + rng.uniform(-1, 1) * np.linspace(-1, 1, 7)
        return np.exp((heights * decibels * np.log(10) / 30).astype(np.float32) @ bumps)


def energy(spectra: np.ndarray) -> float:
    """Return a number proportional to a signal's energy, but for the overlap of its blocks."""
    return float(np.vdot(spectra, spectra).real) + 1e-12


@lru_cache(maxsize=16)
def _bumps(size: int, rate: int) -> np.ndarray:
    """Return ``(7, freq)`` overlapping bumps that sum to one, about an octave apart."""
    octave = np.log2(1 + np.minimum(fft.rfftfreq(size, 1 / rate), 9450) / 150)
    distance = np.minimum(np.abs(octave - np.arange(7)[:, None]), 1)
    return (np.cos(np.pi / 2 * distance) ** 2).astype(np.float32)
