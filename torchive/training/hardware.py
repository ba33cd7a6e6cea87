"""What real microphones do to a scene. Each function changes ``(channel, time)`` in place."""

import numpy as np
from scipy.signal import lfilter


def add_self_noise(rng: np.random.Generator, mixture: np.ndarray, level: float) -> None:
    """Give each microphone a hiss of its own, from white to dull, at about the RMS ``level``."""
    pole = np.float32(rng.choice([0, 0.5, 0.9, 0.98]))
    white = rng.random(mixture.shape, np.float32) - 0.5
    noise = lfilter(np.ones(1, np.float32), np.array([1, -pole], np.float32), white)
    gains = 10 ** rng.uniform(-0.15, 0.15, (len(mixture), 1))
    mixture += noise * (gains / gains[0] * level / noise[0].std()).astype(np.float32)


def add_fault(rng: np.random.Generator, mixture: np.ndarray, rate: int) -> None:
    """Break a microphone other than the first: it is unplugged, cuts out, is knocked, or clips."""
    channel = mixture[rng.integers(1, len(mixture))]
    level, length = channel.std(), len(channel)
    moments = np.zeros(length, bool)
    for start in rng.integers(length, size=rng.integers(1, 6)):
        moments[start : start + int(rate * 10 ** rng.uniform(-2, 0))] = True
    noise = lfilter([1], [1, -rng.choice([0, 0.9, 0.99])], rng.standard_normal(length))
    noise *= level / noise.std()
    match rng.choice(["unplugged", "dropouts", "knocks", "clipping"]):
        case "unplugged" if len(mixture) > 2:
            channel[:] = noise * 10 ** rng.uniform(-2, 0.5)
        case "dropouts":
            channel[moments] = 0
        case "clipping":
            np.clip(channel, -level, level, out=channel)
        case _:
            channel += noise * moments * 10 ** rng.uniform(0, 1.2)
