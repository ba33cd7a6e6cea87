"""Banks of room responses to draw from: simulated once and kept on disk, or measured."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from tqdm import tqdm

from torchive.io import InputError
from torchive.training.audio import Cache, read_sound, resample
from torchive.training.simulation import RoomSettings, simulate_room

# Part of the cache folder's name. Raise it when the simulation changes.
_FORMAT_VERSION = 1
_LONGEST_RESPONSE = 1.9  # seconds


class Rooms(Protocol):
    """A bank of rooms, whose last ``stops`` positions lie along a path."""

    stops: int

    def draw(self, rng: np.random.Generator, microphones: int, rate: int) -> np.ndarray:
        """Return a room with at least ``microphones``, as ``(position, microphone, time)``."""


class SimulatedRooms:
    """The rooms numbered ``numbers``. Each is simulated when first needed, and saved."""

    def __init__(
        self, settings: RoomSettings, numbers: range, rate: int, folder: Path, cache: Cache
    ) -> None:
        self.settings, self.numbers, self.rate, self.cache = settings, numbers, rate, cache
        self.stops = settings.stops
        digest = zlib.crc32(repr(replace(settings, count=1)).encode())
        self.folder = folder / f"rooms-v{_FORMAT_VERSION}-{rate}-{digest:08x}"

    def prepare(self) -> None:
        """Simulate all rooms that are not on disk yet."""
        if missing := [number for number in self.numbers if not self._path(number).exists()]:
            for number in tqdm(missing, desc="Simulating rooms", unit="room", disable=None):
                self._load(number)

    def draw(self, rng: np.random.Generator, microphones: int, rate: int) -> np.ndarray:
        number = self.numbers[rng.integers(len(self.numbers))]
        room = self.cache.get((self.folder, number, self.rate), lambda: self._load(number))
        return self.cache.get((self.folder, number, rate), lambda: resample(room, self.rate, rate))

    def _path(self, number: int) -> Path:
        return self.folder / f"{number}.npy"

    def _load(self, number: int) -> np.ndarray:
        path = self._path(number)
        try:
            room = np.load(path)
        except (OSError, ValueError, EOFError):
            rng = np.random.default_rng(number % 2**32)
            room = simulate_room(rng, self.settings, self.rate).astype(np.float16)
            self.folder.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.partial")
            with partial.open("wb") as file:
                np.save(file, room)
            partial.replace(path)
        return room.astype(np.float32)


class MeasuredRooms:
    """Rooms from files: each room is a list of multichannel responses, one for each position."""

    stops = 0

    def __init__(self, rooms: Sequence[Sequence[Path]], cache: Cache) -> None:
        self.rooms, self.cache = rooms, cache
        for files in rooms:
            if len(files) < 2:
                raise InputError(
                    f"{files[0]} is the only response of its room. Give each room a subfolder, "
                    "with one multichannel file for each of at least two source positions."
                )

    def draw(self, rng: np.random.Generator, microphones: int, rate: int) -> np.ndarray:
        for index in rng.permutation(len(self.rooms)):
            room = self._room(self.rooms[index], rate)
            if room.shape[1] >= microphones:
                return room
        raise InputError(
            f"no room has responses of {microphones} channels ({self.rooms[index][0]} has "
            f"{room.shape[1]}). Set 'microphones' to the counts that your responses allow."
        )

    def serves(self, microphones: int, rate: int) -> bool:
        """Tell whether a room has so many microphones."""
        return any(self._room(files, rate).shape[1] >= microphones for files in self.rooms)

    def _room(self, files: Sequence[Path], rate: int) -> np.ndarray:
        return self.cache.get((files[0].parent, rate), lambda: _read_room(files, rate))


def _read_room(files: Sequence[Path], rate: int) -> np.ndarray:
    responses = [resample(*read_sound(path), rate) for path in files]
    taps = min(max(r.shape[1] for r in responses), int(_LONGEST_RESPONSE * rate))
    room = np.zeros((len(files), len(responses[0]), taps), np.float32)
    for path, response, row in zip(files, responses, room, strict=True):
        if len(response) != len(row):
            raise InputError(
                f"{path} has {len(response)} channels, but {files[0]} has {len(row)}. "
                "The responses of a room must be of one array."
            )
        if not response[:, :taps].any(axis=1).all():
            raise InputError(f"{path} has a silent channel. Remove the channel or the file.")
        row[:, : response.shape[1]] = response[:, :taps] / np.abs(response).max()
    return room
