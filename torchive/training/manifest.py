"""The data module that reads a manifest of finished mixtures and their targets."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import default_collate

from torchive.io import Entry, InputError, open_audio, read_labels, read_manifest
from torchive.io.excerpts import covers_more, in_frames, read_span
from torchive.training.activity import span_mask
from torchive.training.audio import read_sound, resample
from torchive.training.corpus import hold_out
from torchive.training.stream import Batch, StreamDataModule, check_least

_PADDED = {"mixture": 0, "target": 0, "activity": 1, "signal": 0}
_GUIDANCE = {(0, 0): "none", (1, 0): "activity", (0, 1): "signal", (1, 1): "both"}
_LENGTH_TOLERANCE = 0.05  # seconds


class ManifestDataModule(StreamDataModule):
    """Reads rows with a ``mixture`` and a ``target``, which is the talker at the first microphone.

    Rows may differ in length, rate and number of microphones. A row's ``activity`` and ``pilot``
    (aligned with the mixture) are its guidance, and its ``kind`` names it in the logs. Its
    ``offset`` and ``duration`` choose a segment.

    Args:
        train: the manifest to train on
        validation: the manifest to validate on. Without one, whole speakers are held out of
            ``train``, by its ``speaker`` column.
        seconds: a longer recording gives a random excerpt of this length. ``None`` keeps it whole.
        batch_size: the most clips in a batch, on each rank
        guided_share: the chance that a row's guidance is used in training. Validation always does.
        validation_share: the share of speakers to hold out when there is no ``validation``
        seed: decides the order and the excerpts
        workers: loader processes on each rank
    """

    def __init__(
        self,
        train: str | Path,
        validation: str | Path | None = None,
        *,
        seconds: float | None = 10.0,
        batch_size: int = 4,
        guided_share: float = 1.0,
        validation_share: float = 0.05,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        super().__init__(batch_size, validation_share, seed, workers)
        if seconds is not None:
            check_least("seconds", seconds, 0.5)
        if not 0 <= guided_share <= 1:
            raise ValueError(f"guided_share is a chance from 0 to 1, not {guided_share}")
        self._train, self._validation = train, validation
        self._seconds, self._guided_share = seconds, guided_share
        self._sides: list[_Batches] = []

    def setup(self, stage: str | None = None) -> None:
        if not self._sides:
            training, validation = self._split()
            size, seconds = self._batch_size, self._seconds
            self._sides = [
                _Batches(self._train, training, size, seconds, self._guided_share, self._seed),
                _Batches(self._validation or self._train, validation, size, seconds, 1.0, 0),
            ]

    def _split(self) -> tuple[list[Entry], list[Entry]]:
        training = _read(self._train)
        if self._validation is not None:
            validation = _read(self._validation)
            both = {e.speaker for e in training} & {e.speaker for e in validation}
            if shared := sorted(name for name in both if name):
                warnings.warn(
                    f"{len(shared)} speakers, such as {shared[0]!r}, are in both {self._train} and "
                    f"{self._validation}, so the validation gain will flatter the model.",
                    stacklevel=2,
                )
            return training, validation
        if not all(entry.speaker for entry in training):
            warnings.warn(
                f"rows of {self._train} have no speaker, so validation may hear voices from "
                "training. Add a 'speaker' column, or give a validation manifest.",
                stacklevel=2,
            )
        groups = defaultdict(list)
        for entry in training:
            groups[entry.speaker or f"row {entry.id}"].append(entry)
        kept, held = hold_out(groups, self._share, least=1, what=f"speakers in {self._train}")
        return [e for group in kept for e in group], [e for group in held for e in group]

    def _training_batches(self) -> Callable[[int], Batch]:
        self.setup()
        return self._sides[0]

    def _validation_batches(self) -> tuple[Callable[[int], Batch], int]:
        self.setup()
        return self._sides[1], self._sides[1].count


def _read(manifest: str | Path) -> list[Entry]:
    entries = read_manifest(Path(manifest).expanduser())
    for entry in entries:
        if entry.target is None:
            raise InputError(f"{manifest}: row {entry.id!r} has no 'target', which training needs.")
    return entries


class _Batches:
    """Every row once in each pass, batched with rows of the same rate and microphone count."""

    def __init__(
        self,
        manifest: str | Path,
        entries: Sequence[Entry],
        size: int,
        seconds: float | None,
        guided_share: float,
        seed: int,
    ) -> None:
        self.manifest, self.size, self.seconds = manifest, size, seconds
        self.guided_share, self.seed = guided_share, seed
        self.bad: set[str] = set()
        self.groups: dict[tuple[int, int], list[Entry]] = defaultdict(list)
        for entry in entries:
            try:
                with open_audio(entry.mixture) as reader:
                    if reader.channels < 2:
                        raise InputError(f"{entry.mixture[0]} has only one microphone.")
                    self.groups[reader.sample_rate, reader.channels].append(entry)
            except InputError as error:
                self._leave_out(entry, error)
        self.count = sum(-(-len(group) // size) for group in self.groups.values())
        self._planned: tuple[int, list[tuple[int, list[Entry]]]] = (-1, [])
        if not self.count:
            raise self._nothing_left()

    def __call__(self, number: int) -> Batch:
        # Bad rows are replaced by later ones. Two passes over the manifest try every row.
        for later in range(number, number + 2 * self.count):
            rng = np.random.default_rng([self.seed, 1, later])
            rate, entries = self._plan(later // self.count)[later % self.count]
            items = []
            for entry, own in zip(entries, rng.spawn(len(entries)), strict=True):
                try:
                    items += [] if entry.id in self.bad else [self._item(own, entry, rate)]
                except InputError as error:
                    self._leave_out(entry, error)
            if items:
                return _collate(items) | {"sample_rate": rate}
        raise self._nothing_left()

    def _plan(self, epoch: int) -> list[tuple[int, list[Entry]]]:
        if self._planned[0] != epoch:
            rng = np.random.default_rng([self.seed, 0, epoch])
            plan = []
            for (rate, _), group in self.groups.items():
                order = [group[index] for index in rng.permutation(len(group))]
                plan += [(rate, order[i : i + self.size]) for i in range(0, len(order), self.size)]
            self._planned = epoch, [plan[index] for index in rng.permutation(len(plan))]
        return self._planned[1]

    def _item(self, rng: np.random.Generator, entry: Entry, rate: int) -> dict[str, Any]:
        assert entry.target is not None
        with open_audio(entry.mixture) as reader:
            mixture = read_span(reader, entry.span)
        length = mixture.shape[1]
        if not mixture.any():
            raise InputError(f"{entry.mixture[0]} is silent.")
        arrays = {
            "mixture": mixture,
            "target": _read_aligned(entry.target, entry, length, rate),
            "activity": np.ones(length, np.float32),
            "signal": np.zeros(length, np.float32),
        }
        guided = rng.random() < self.guided_share
        if guided and entry.activity:
            labels = read_labels(entry.activity, recording=[entry.id, entry.mixture[0].stem])
            # Labels with a single speaker are used even if the row has another name for them.
            spans = labels.select(entry.speaker if len(labels.speakers) > 1 else None)[0]
            offset = entry.offset or 0
            arrays["activity"] = span_mask(
                [(a - offset, b - offset) for a, b in spans], length, rate
            )
        if guided and entry.pilot:
            arrays["signal"] = _read_aligned(entry.pilot, entry, length, rate)
        kept = length if self.seconds is None else min(round(self.seconds * rate), length)
        start = rng.integers(length - kept + 1)
        return {name: array[..., start : start + kept] for name, array in arrays.items()} | {
            "lengths": kept,
            "kind": str(entry.fields.get("kind") or "all"),
            "guidance": _GUIDANCE[guided and bool(entry.activity), guided and bool(entry.pilot)],
        }

    def _leave_out(self, entry: Entry, error: InputError) -> None:
        self.bad.add(entry.id)
        warnings.warn(
            f"training goes on without row {entry.id!r} of {self.manifest}: {error}", stacklevel=2
        )

    def _nothing_left(self) -> InputError:
        return InputError(
            f"no usable row of {self.manifest} is left for training or for validation. "
            "The warnings name each bad file."
        )


def _read_aligned(path: Path, entry: Entry, length: int, rate: int) -> np.ndarray:
    samples, own_rate = read_sound(path)
    signal = resample(samples[0], own_rate, rate)
    if entry.span and covers_more(len(signal) / rate, entry.span, length / rate):
        start, count = in_frames(entry.span, rate)
        signal = signal[start:][:count]
    if abs(len(signal) - length) > _LENGTH_TOLERANCE * rate:
        raise InputError(
            f"{path} lasts {len(signal) / rate:.2f} s, but its mixture {length / rate:.2f} s. "
            "They must be aligned."
        )
    return np.pad(signal[:length], (0, max(length - len(signal), 0)))


def _collate(items: list[dict[str, Any]]) -> Batch:
    longest = max(item["lengths"] for item in items)
    for item in items:
        for name, value in _PADDED.items():
            widths = [(0, 0)] * (item[name].ndim - 1) + [(0, longest - item["lengths"])]
            item[name] = np.pad(item[name], widths, constant_values=value)
    return default_collate(items)
