"""What real microphones do to a scene. Each function changes ``(channel, time)`` in place."""

import numpy as np
from scipy.signal import butter, lfilter


def add_self_noise(rng: np.random.Generator, mixture: np.ndarray, level: float) -> None:
    """Give each microphone a hiss of its own, from white to dull, at about the RMS ``level``."""
    pole = np.float32(rng.choice([0, 0.5, 0.9, 0.98]))
    white = rng.random(mixture.shape, np.float32) - 0.5
    noise = lfilter(np.ones(1, np.float32), np.array([1, -pole], np.float32), white)
    gains = 10 ** rng.uniform(-0.15, 0.15, (len(mixture), 1))
    mixture += noise * (gains / gains[0] * level / noise[0].std()).astype(np.float32)


def add_wind(rng: np.random.Generator, mixture: np.ndarray, level: float, rate: int) -> None:
    """Buffet the microphones with gusts, or with the thumps of a hand, at the RMS ``level``.

    Unlike a sound in the room, this rumble is largely each microphone's own.
    """
    channels, length = mixture.shape

    def partly_shared(size: int, share: float) -> np.ndarray:
        draws = rng.standard_normal((channels + 1, size), np.float32)
        return share**0.5 * draws[0] + (1 - share) ** 0.5 * draws[1:]

    if rng.random() < 0.7:
        knots = int(length / rate * 10 ** rng.uniform(-0.2, 1)) + 2
        levels = np.exp(rng.uniform(0.3, 1.2) * partly_shared(knots, rng.choice([0, 0.5, 0.9])))
        times = np.linspace(0, length, knots)
        envelope = np.stack([np.interp(np.arange(length), times, row) for row in levels])
        noise = partly_shared(length, rng.choice([0, 0, 0.3]))
    else:
        thumps, count = np.zeros(length), int(length / rate * rng.uniform(0.3, 4)) + 1
        thumps[rng.integers(length, size=count)] = rng.uniform(0.2, 1, count)
        envelope = lfilter([1], [1, 1 / (rate * rng.uniform(0.02, 0.15)) - 1], thumps)
        noise = partly_shared(length, rng.uniform(0.3, 0.95))
    corner = min(10 ** rng.uniform(1.7, 2.55), rate / 4)
    noise = lfilter(*butter(rng.choice([1, 2, 2, 3]), corner, fs=rate), noise * envelope)
    # Some microphones are more exposed than others.
    noise *= 10 ** (rng.choice([0, 0.15, 0.6]) * rng.uniform(-1, 1, (channels, 1)))
    mixture += (noise * (level / (noise[0].std() + 1e-12))).astype(np.float32)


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
