"""Dry speech and noise to draw from, split into training and validation."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from torchive.io import InputError
from torchive.training.audio import Cache, audio_files, block_power, gated, read_sound, resample

T = TypeVar("T")


def group_by_folder(folders: Sequence[Path]) -> dict[str, list[Path]]:
    """Group files by the first-level subfolder they lie in. A loose file is its own group."""
    groups = defaultdict(list)
    for folder in folders:
        for path in audio_files(folder):
            groups[path.relative_to(folder).parts[0]].append(path)
    return dict(groups)


def hold_out(
    groups: Mapping[str, T], share: float, *, least: int, what: str
) -> tuple[list[T], list[T]]:
    """Split ``groups`` into training and validation by name, with ``least`` on either side."""
    if len(groups) < 2 * least:
        raise InputError(
            f"found {len(groups)} {what}, but need at least {2 * least}, "
            "because those for validation are kept apart from those for training."
        )
    names = sorted(groups, key=lambda name: zlib.crc32(name.encode(errors="replace")))
    count = min(max(round(share * len(names)), least), len(names) - least)
    return [groups[name] for name in names[count:]], [groups[name] for name in names[:count]]


class Corpus:
    """Groups of files, such as each talker's. A bad file is named in a warning and left out.

    Args:
        groups: the files of each group
        cache: holds the decoded audio
        rate: the highest sample rate that will be asked for
        trim: whether to drop the silence at both ends of a file
        gate: whether to turn down a file's own steady noise
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Path]],
        cache: Cache,
        rate: int,
        *,
        trim: bool = False,
        gate: bool = False,
    ) -> None:
        self.groups, self.cache, self.rate, self.trim = groups, cache, rate, trim
        self.gate = gate
        self.bad: set[Path] = set()

    def draw(
        self, rng: np.random.Generator, length: int, rate: int, *, avoid: int | None = None
    ) -> tuple[np.ndarray, int]:
        """Return ``length`` samples of one group other than ``avoid``, and that group's index."""
        for group in rng.permutation(len(self.groups)).tolist():
            if group != avoid and (samples := self._join(rng, group, length, rate)) is not None:
                return samples, group
        example = f", such as {min(self.bad)}" if self.bad else ""
        raise InputError(f"too few usable audio files remain; {len(self.bad)} are bad{example}.")

    def _join(
        self, rng: np.random.Generator, group: int, length: int, rate: int
    ) -> np.ndarray | None:
        files = self.groups[group]
        parts: list[np.ndarray] = []
        missing = length
        while missing:
            before = missing
            for index in rng.permutation(len(files)):
                if missing and (sound := self._load(files[index], rate)) is not None:
                    start = 0 if parts else rng.integers(len(sound))
                    parts.append(sound[start : start + missing])
                    missing -= len(parts[-1])
            if missing == before:
                return None
        return np.concatenate(parts)

    def _load(self, path: Path, rate: int) -> np.ndarray | None:
        if path in self.bad:
            return None
        try:
            sound = self.cache.get((path, self.rate, self.trim), lambda: self._decode(path))
        except InputError as error:
            self.bad.add(path)
            warnings.warn(f"training goes on without {path}: {error}", stacklevel=2)
            return None
        return self.cache.get((path, rate, self.trim), lambda: resample(sound, self.rate, rate))

    def _decode(self, path: Path) -> np.ndarray:
        samples, rate = read_sound(path)
        sound = samples[np.abs(samples).max(axis=1).argmax()]
        sound = resample(sound / np.abs(sound).max(), rate, self.rate)
        if self.gate:
            sound = gated(sound, self.rate)
        if self.trim:
            block = self.rate // 10
            power = block_power(sound, block)
            loud = np.flatnonzero(power > 0.02 * power.mean())
            sound = sound[max(loud[0] - 1, 0) * block : (loud[-1] + 3) * block]
        return sound / np.sqrt(np.mean(sound**2))
