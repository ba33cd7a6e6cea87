"""The data module that mixes speech and noise in rooms as training runs."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch.utils.data import default_collate

from torchive.training.audio import Cache, audio_files
from torchive.training.corpus import Corpus, group_by_folder, hold_out
from torchive.training.mixer import Mixer
from torchive.training.rooms import MeasuredRooms, SimulatedRooms
from torchive.training.scenes import SceneSettings, check_shares, choose
from torchive.training.simulation import MICROPHONES, RoomSettings
from torchive.training.stream import Batch, StreamDataModule, check_least

_TRAINING, _VALIDATION = 0, 1


class MixingDataModule(StreamDataModule):
    """Mixes new scenes for every batch. The clips of a batch share a rate and a microphone count.

    Args:
        speech: folders with one subfolder for each talker. Without any, voices are made up.
        noise: folders of noise recordings. Without any, noises are made up.
        responses: a folder of measured rooms to use in place of simulated ones. Each subfolder is
            a room, with one multichannel file for each source position.
        rooms: the ranges of the simulated rooms
        scenes: the kinds of scene and of guidance, and their levels
        seconds: the length of a clip
        batch_size: clips in a batch, on each rank
        microphones: the share of batches for each number of microphones. By default 2 to 8 alike.
        sample_rates: the share of batches for each rate. By default all are at 16 kHz.
            Validation uses the highest.
        validation_share: the share of talkers, noises and rooms that is kept for validation
        validation_batches: the number of batches in a validation. They are the same every time.
        seed: decides the training scenes
        workers: loader processes on each rank
        cache_gigabytes: the most memory that a process uses for decoded audio and rooms
        cache_dir: where simulated rooms are saved. By default ``~/.cache/torchive``.
        measured_share: the chance that a scene is in a room of ``responses``. Below one, the
            other scenes, and those with more microphones than those rooms have, are simulated.
        durations: the share of batches for each length of clip, in place of ``seconds``. A batch
            then has as many clips as fill ``batch_size`` times ``seconds``.
        gate_speech: turn down the steady noise in the speech files, so that targets are clean
    """

    def __init__(
        self,
        *,
        speech: str | Path | list[str | Path] | None = None,
        noise: str | Path | list[str | Path] | None = None,
        responses: str | Path | None = None,
        rooms: RoomSettings = RoomSettings(),  # noqa: B008
        scenes: SceneSettings = SceneSettings(),  # noqa: B008
        seconds: float = 6.0,
        batch_size: int = 4,
        microphones: dict[int, float] | None = None,
        sample_rates: dict[int, float] | None = None,
        validation_share: float = 0.05,
        validation_batches: int = 16,
        seed: int = 0,
        workers: int = 0,
        cache_gigabytes: float = 2.0,
        cache_dir: str | Path | None = None,
        measured_share: float = 1.0,
        durations: dict[float, float] | None = None,
        gate_speech: bool = False,
    ) -> None:
        super().__init__(batch_size, validation_share, seed, workers)
        self._microphones = microphones or dict.fromkeys(range(2, MICROPHONES + 1), 1.0)
        self._rates = sample_rates or {16000: 1.0}
        check_shares("microphones", self._microphones)
        check_shares("sample_rates", self._rates)
        if not 0 <= measured_share <= 1:
            raise ValueError(f"measured_share is a chance from 0 to 1, not {measured_share}")
        self._measured_share = measured_share if responses else 0.0
        simulated = self._measured_share < 1
        if simulated and scenes.moves and not rooms.stops:
            raise ValueError("talkers who move need a path: set the rooms' stops, to 48 for 2 m")
        if min(self._microphones) < 1 or (simulated and max(self._microphones) > MICROPHONES):
            raise ValueError(
                f"microphones must be at least 1, and at most {MICROPHONES} in simulated rooms, "
                f"not {sorted(self._microphones)}"
            )
        if min(self._rates) < 4000:
            raise ValueError(f"sample_rates are in hertz, from 4000, not {sorted(self._rates)}")
        check_least("seconds", seconds, 0.5)
        self._durations, self._gate = durations, gate_speech
        if durations is not None:
            check_shares("durations", durations)
            check_least("each of the durations", min(durations), 0.5)
        check_least("validation_batches", validation_batches, 1)
        check_least("cache_gigabytes", cache_gigabytes, 0)
        self._speech, self._noise, self._responses = map(_folders, (speech, noise, responses))
        self._room_settings, self._scenes = rooms, scenes
        self._seconds, self._validation_count = seconds, validation_batches
        self._rate = max(rate for rate, share in self._rates.items() if share)
        self._cache = Cache(cache_gigabytes)
        home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "torchive"
        self._cache_dir = Path(cache_dir or home).expanduser()
        self._mixers: list[Mixer] = []

    def prepare_data(self) -> None:
        self.setup()  # A wrong folder is then reported before the rooms are simulated.
        for mixer in self._mixers:
            if mixer.simulated is not None:
                mixer.simulated.prepare()

    def setup(self, stage: str | None = None) -> None:
        task = self.trainer.lightning_module if self.trainer else None
        if channel := getattr(getattr(task, "extractor", None), "reference_channel", 0):
            raise ValueError(
                f"the mixed targets are at microphone 0, but reference_channel is {channel}. "
                "Train with 0; a trained model serves any channel."
            )
        if hasattr(task, "extractor") and self._microphones.get(1):
            raise ValueError("microphones must be at least 2, unless the task is live")
        if not self._mixers:
            parts = (self._simulated(), self._measured(), self._talkers(), self._noises())
            self._mixers = [
                Mixer(self._scenes, self._measured_share, *side)
                for side in zip(*parts, strict=True)
            ]

    def _measured(self) -> list[MeasuredRooms | None]:
        if not self._measured_share:
            return [None, None]
        what = f"rooms (subfolders) in {self._responses[0]}"
        split = hold_out(group_by_folder(self._responses), self._share, least=1, what=what)
        return [MeasuredRooms(rooms, self._cache) for rooms in split]

    def _simulated(self) -> list[SimulatedRooms | None]:
        if self._measured_share == 1:
            return [None, None]
        settings = self._room_settings
        held = max(round(self._share * settings.count), 1)
        return [
            SimulatedRooms(settings, numbers, self._rate, self._cache_dir, self._cache)
            for numbers in (range(settings.count), range(-held, 0))
        ]

    def _talkers(self) -> list[Corpus | None]:
        if not self._speech:
            return [None, None]
        groups = group_by_folder(self._speech)
        if loose := [files[0] for files in groups.values() if files[0].parent in self._speech]:
            warnings.warn(
                f"{len(loose)} speech files, such as {loose[0]}, are in no talker's subfolder. "
                "Each counts as a talker, so validation may hear voices from training.",
                stacklevel=2,
            )
        what = f"talkers (subfolders) in {', '.join(map(str, self._speech))}"
        split = hold_out(groups, self._share, least=2, what=what)
        return [
            Corpus(talkers, self._cache, self._rate, trim=True, gate=self._gate)
            for talkers in split
        ]

    def _noises(self) -> list[Corpus | None]:
        if not self._noise:
            return [None, None]
        files = {
            f"{index}/{path.relative_to(folder).as_posix()}": [path]
            for index, folder in enumerate(self._noise)
            for path in audio_files(folder)
        }
        what = f"noise files in {', '.join(map(str, self._noise))}"
        split = hold_out(files, self._share, least=1, what=what)
        return [Corpus(noises, self._cache, self._rate) for noises in split]

    def _training_batches(self) -> Callable[[int], Batch]:
        return self._batches(_TRAINING, self._seed, self._rates)

    def _validation_batches(self) -> tuple[Callable[[int], Batch], int]:
        return self._batches(_VALIDATION, 0, {self._rate: 1.0}), self._validation_count

    def _batches(self, side: int, seed: int, rates: dict[int, float]) -> "_Batches":
        self.setup()
        mixer = self._mixers[side]
        return _Batches(
            mixer,
            (side, seed),
            self._microphones,
            rates,
            self._seconds,
            self._batch_size,
            self._durations,
        )


@dataclass(frozen=True)
class _Batches:
    mixer: Mixer
    seed: tuple[int, int]
    microphones: dict[int, float]
    rates: dict[int, float]
    seconds: float
    size: int
    durations: dict[float, float] | None

    def __call__(self, number: int) -> Batch:
        rng = np.random.default_rng([*self.seed, number])
        microphones, rate = choose(rng, self.microphones), choose(rng, self.rates)
        seconds = choose(rng, self.durations) if self.durations else self.seconds
        length, size = round(seconds * rate), max(round(self.size * self.seconds / seconds), 1)
        echo = self.mixer.settings.echo > 0 and rng.random() < self.mixer.settings.echo
        items = [self.mixer.mix(rng, microphones, length, rate, echo) for _ in range(size)]
        return default_collate(items) | {"sample_rate": rate}


def _folders(given: str | Path | list[str | Path] | None) -> list[Path]:
    folders = [given] if isinstance(given, str | Path) else given or []
    return [Path(folder).expanduser() for folder in folders]
