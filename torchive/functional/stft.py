"""The description of an STFT whose window is set in time."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class STFT:
    """A Hann-window STFT. Its bins have the same frequencies at every sample rate.

    Args:
        sample_rate: in hertz
        window: the window's length in seconds
        hop: the time between frames in seconds, at most half the window
    """

    sample_rate: int = 16000
    window: float = 0.256
    hop: float = 0.064

    def __post_init__(self) -> None:
        if not 0 < self.sample_rate < math.inf:
            raise ValueError(f"sample_rate must be positive, in hertz, not {self.sample_rate}")
        if not 0 < 2 * self.hop <= self.window < math.inf:
            raise ValueError(
                "window and hop are in seconds, and the hop must be at most half the window, "
                f"but window={self.window} and hop={self.hop}"
            )

    @property
    def n_fft(self) -> int:
        """The window's length in samples, which is even."""
        return max(2 * round(self.window * self.sample_rate / 2), 4)

    @property
    def hop_length(self) -> int:
        """The hop in samples."""
        return min(max(round(self.hop * self.sample_rate), 1), self.n_fft // 2)

    @property
    def bins(self) -> int:
        """The number of frequency bins."""
        return self.n_fft // 2 + 1
