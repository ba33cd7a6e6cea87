"""A talker who sways, turns or walks, heard through the responses along a path."""

import numpy as np
from scipy import fft

from torchive.training.simulation import STOP_SPACING

MOTIONS = ("still", "sway", "walk")
_KNOTS = 6  # The response is updated this many times a second, with cross-fades.


def moving_image(
    rng: np.random.Generator, motion: str, dry: np.ndarray, path: np.ndarray, rate: int
) -> np.ndarray:
    """Return ``(channel, time)`` for dry speech and ``(stop, channel, taps)`` responses."""
    hop, taps = rate // _KNOTS, path.shape[-1]
    count = len(dry) // hop + 2
    stop = _places(rng, motion, count, len(path) - 1)
    before = np.minimum(stop.astype(int), len(path) - 2)
    share = (stop - before).astype(np.float32)[:, None, None]
    responses = path[before] * (1 - share) + path[before + 1] * share

    # A head that turns away sends less sound straight to the array, and no less into the room.
    facing = 1 - rng.uniform(0, 0.6) * _wander(rng, count, 1.5) ** 2
    for response, gain in zip(responses, facing, strict=True):
        response[:, : np.abs(response[0]).argmax() + rate // 500] *= gain

    padded = np.pad(dry, (hop, count * hop - len(dry)))
    fade = np.sin(np.arange(2 * hop, dtype=np.float32) * np.pi / (2 * hop)) ** 2
    parts = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop)[::hop] * fade
    size = fft.next_fast_len(2 * hop + taps, real=True)
    heard = fft.irfft(fft.rfft(responses, size) * fft.rfft(parts, size)[:, None], size)
    image = np.zeros((path.shape[1], count * hop + size), np.float32)
    for index, part in enumerate(heard):
        image[:, index * hop : index * hop + size] += part
    return image[:, hop : hop + len(dry)]


def _places(rng: np.random.Generator, motion: str, count: int, last: int) -> np.ndarray:
    """Return where the talker is at each knot, in stops from 0 to ``last``."""
    metres = rng.uniform(0.02, 0.15) * _wander(rng, count, rng.uniform(0.7, 2))
    if motion == "walk":
        going = _wander(rng, count, 2) > rng.uniform(-1.5, 0)
        metres = metres / 3 + np.cumsum(going) * rng.uniform(0.1, 0.7) / _KNOTS
    return np.abs((rng.uniform(0, 2 * last) + metres / STOP_SPACING) % (2 * last) - last)


def _wander(rng: np.random.Generator, count: int, seconds: float) -> np.ndarray:
    """Return a curve within -1 to 1 that takes a new course every so many seconds."""
    turns = np.arange(0, count + seconds * _KNOTS, seconds * _KNOTS)
    return np.interp(np.arange(count), turns, rng.uniform(-1, 1, len(turns)))
