"""Simulate one room: image sources for the early reflections, and decaying noise for the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from torchive._extras import require

MICROPHONES = 8
POSITIONS = 5
STOP_SPACING = 0.04
"""Metres between the responses along a path."""

_SOUND_SPEED = 343.0
# With this order, images thin out after about 30 ms, where the diffuse tail takes over.
_ORDER = 4
_BAND_CENTRES = (200, 700, 2500, 8000)


@dataclass(frozen=True)
class RoomSettings:
    """The ranges from which simulated rooms are drawn.

    Args:
        count: the number of rooms for training, each with 8 microphones and 5 source positions
        t60: the reverberation time at 700 Hz, in seconds
        aperture: the array's width in metres. Circles, lines and random clouds take turns.
        distance: from the array to a source, in metres, as far as the walls allow
        separation: the least angle between two source positions, in degrees
        stops: responses along a path, 4 cm apart, for talkers who move. Zero makes no path.
    """

    count: int = 400
    t60: tuple[float, float] = (0.15, 0.8)
    aperture: tuple[float, float] = (0.04, 0.4)
    distance: tuple[float, float] = (0.4, 3.0)
    separation: float = 20.0
    stops: int = 0

    def __post_init__(self) -> None:
        if self.count < 1:
            raise ValueError(f"count must be at least 1 room, not {self.count}")
        if not 0 <= self.separation <= 360 / POSITIONS:
            raise ValueError(f"separation must be 0 to 72 degrees, not {self.separation}")
        if self.stops == 1 or not 0 <= self.stops <= 256:
            raise ValueError(f"stops must be 0, or 2 to 256, not {self.stops}")
        for name, limit in ("t60", 5), ("aperture", 1.5), ("distance", 20):
            low, high = getattr(self, name)
            if not 0 < low <= high <= limit:
                raise ValueError(f"{name} must be [low, high] within 0 to {limit}, not {low, high}")


def simulate_room(rng: np.random.Generator, settings: RoomSettings, rate: int) -> np.ndarray:
    """Return the responses of a random room and array, ``(position, microphone, time)``.

    The stops of the path follow the five positions.
    """
    acoustics = require("pyroomacoustics", "train")
    size = rng.uniform((3.5, 3.0, 2.4), (10.0, 8.0, 4.0))
    t60 = rng.uniform(*settings.t60)
    centre = rng.uniform((1.2, 1.2, 0.8), (size[0] - 1.2, size[1] - 1.2, 1.6))
    microphones = centre + _array(rng, rng.uniform(*settings.aperture))
    sources = _sources(rng, centre, size, settings)
    if settings.stops:
        sources = np.concatenate([sources, _path(rng, centre, size, sources[0], settings.stops)])

    volume, surface = size.prod(), 2 * (size * np.roll(size, 1)).sum()
    absorption = 1 - np.exp(-0.161 * volume / (surface * t60))  # Eyring's formula
    room = acoustics.ShoeBox(
        size, fs=rate, materials=acoustics.Material(float(absorption)), max_order=_ORDER
    )
    room.add_microphone_array(microphones.T)
    for source in sources:
        room.add_source(source)
    room.compute_rir()

    # The tail is cut where it has fallen by at least 35 dB.
    taps = round(max(0.58 * t60, 0.23) * rate)
    early = np.zeros((len(sources), MICROPHONES, taps))
    for position, microphone in np.ndindex(len(sources), MICROPHONES):
        response = room.rir[microphone][position][:taps]
        early[position, microphone, : len(response)] = response

    time = (np.arange(taps) - acoustics.constants.get("frac_delay_length") // 2) / rate
    # This is the level of image sources of amplitude 1/r, of which each room volume has one.
    late = _tail(rng, microphones, time, t60, rate, sources[POSITIONS:])
    late *= np.sqrt(4 * np.pi * _SOUND_SPEED / (volume * rate))
    # A mouth sends more sound forwards than into the room.
    forwards = np.pad(rng.uniform(-4, 1, POSITIONS), (0, settings.stops), "edge")
    late *= 10 ** (forwards[:, None, None] / 20)
    arrival = np.linalg.norm(sources - centre, axis=1)[:, None, None] / _SOUND_SPEED
    fade = np.clip((time - arrival - 0.005) / 0.04, 0, 1)
    return (early * np.sqrt(1 - fade) + late * np.sqrt(fade)).astype(np.float32)


def _array(rng: np.random.Generator, aperture: float) -> np.ndarray:
    """Return ``(microphone, 3)`` offsets of a circle, a line or a cloud."""
    turn = rng.uniform(0, 2 * np.pi)
    shape = rng.integers(3)
    if shape == 0:
        angles = turn + np.arange(MICROPHONES) * 2 * np.pi / MICROPHONES
        points = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    elif shape == 1:
        places = np.cumsum(1 + rng.random() * rng.uniform(-0.7, 0.7, MICROPHONES))
        points = np.outer(places, [np.cos(turn), np.sin(turn), 0])
    else:
        points = rng.uniform(-1, 1, (MICROPHONES, 3)) * [1, 1, rng.random()]
    width = np.linalg.norm(points[:, None] - points, axis=-1).max()
    return (points - points.mean(axis=0)) * aperture / width


def _sources(
    rng: np.random.Generator, centre: np.ndarray, size: np.ndarray, settings: RoomSettings
) -> np.ndarray:
    """Return ``(position, 3)`` points in the room, kept apart in azimuth."""
    gap, distance = np.radians(settings.separation), settings.distance
    azimuth = np.sort(rng.uniform(0, 2 * np.pi - POSITIONS * gap, POSITIONS))
    azimuth += gap * np.arange(POSITIONS) + rng.uniform(0, 2 * np.pi)
    ways = np.stack([np.cos(azimuth), np.sin(azimuth), rng.uniform(-0.1, 0.3, POSITIONS)], axis=1)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    to_wall = (np.where(ways > 0, size - centre, centre) - 0.25) / np.maximum(np.abs(ways), 1e-9)
    farthest = np.minimum(to_wall.min(axis=1), distance[1])
    return centre + ways * rng.uniform(np.minimum(distance[0], farthest), farthest)[:, None]


def _path(
    rng: np.random.Generator, centre: np.ndarray, size: np.ndarray, start: np.ndarray, stops: int
) -> np.ndarray:
    """Return ``(stop, 3)`` points of a walk from ``start``, more round the array than to it."""
    points, slant = [start], rng.uniform(-0.8, 0.8)
    for _ in range(stops - 1):
        x, y, _ = points[-1] - centre
        near = np.hypot(x, y) < 0.6
        heading = np.arctan2(y, x) + np.pi / 2 + (-abs(slant) if near else slant)
        step = STOP_SPACING * np.array([np.cos(heading), np.sin(heading), 0])
        points.append(np.clip(points[-1] + step, 0.2, size - 0.2))
    return np.array(points)


def _coherent(points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return for each frequency the matrix that gives noises a diffuse field's coherence."""
    spacing = np.linalg.norm(points[:, None] - points, axis=-1)
    coherence = np.sinc(2 * frequencies[:, None, None] * spacing / _SOUND_SPEED)
    return np.linalg.cholesky(coherence + 1e-4 * np.eye(len(points)))


def _tail(
    rng: np.random.Generator,
    microphones: np.ndarray,
    time: np.ndarray,
    t60: float,
    rate: int,
    path: np.ndarray | tuple[()] = (),
) -> np.ndarray:
    """Return noise with a diffuse field's coherence, which decays faster at high frequencies."""
    size, count = fft.next_fast_len(len(time), real=True), POSITIONS + len(path)
    frequencies = fft.rfftfreq(size, 1 / rate)
    white = fft.rfft(rng.standard_normal((size, MICROPHONES, count)), axis=0)
    if len(path):  # By reciprocity, nearby sources are as coherent as nearby microphones.
        coarse = _coherent(np.asarray(path), frequencies[::16]).transpose(0, 2, 1)
        for index, mixing in enumerate(coarse):
            stops = white[16 * index : 16 * index + 16, :, POSITIONS:]
            stops[:] = stops @ mixing
    spectrum = np.ascontiguousarray((_coherent(microphones, frequencies) @ white).T, np.complex64)

    times = t60 * rng.uniform((0.85, 1, 0.75, 0.45), (1.25, 1, 1, 0.8))
    tail = np.zeros((count, MICROPHONES, len(time)))
    for band, band_t60 in zip(np.eye(len(times)), times, strict=True):
        share = np.interp(np.log(frequencies + 1), np.log(_BAND_CENTRES), band).astype(np.float32)
        tail += fft.irfft(spectrum * share, size)[..., : len(time)] * 10 ** (-3 * time / band_t60)
    return tail
