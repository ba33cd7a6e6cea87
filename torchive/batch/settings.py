"""The settings that all files of a run share."""

import hashlib
import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import torchive
from torchive._arguments import count
from torchive.batch.task import Task
from torchive.io.reading import MAX_RATE, MIN_RATE

SHIPPED = Path(torchive.__file__).with_name("weights")
_ALWAYS_RECORDED = ("blind", "model", "weights", "channels", "reference_channel")
_NEVER_RECORDED = ("device",)  # It does not change the result.


@dataclass(kw_only=True, unsafe_hash=True)
class Settings:
    """Each field is filled from the argument of ``extract_files`` that has its name.

    Attributes:
        reference_channel: counted like ``channels``. ``None`` is the first one used, or for
            people who are found ``"best"``.
        weights: a digest, so that a retrained model counts as another one.
    """

    blind: bool = False
    model: Path | None = None
    channels: tuple[int, ...] | None = None
    reference_channel: int | Literal["best"] | None = None
    bits: int | None = None
    sample_rate: int | None = None
    sync: bool = False
    dereverb: bool = False
    denoise: bool = False
    max_attenuation: float | None = None
    postfilter: Path | None = None
    device: str = "cpu"
    weights: str | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        reference = self.reference_channel
        if isinstance(reference, str):
            if reference != "best":
                raise ValueError(f"the reference channel is a number or 'best', not {reference!r}")
            reference = None
        if self.blind and self.model is not None:
            raise ValueError("--blind uses no network: drop either it or --model")
        for flag in ("max_attenuation", "postfilter"):
            if getattr(self, flag) is not None and not self.denoise:
                raise ValueError(
                    f"--{flag.replace('_', '-')} is for the post-filter: add --denoise"
                )
        if self.max_attenuation is not None and not 0 <= self.max_attenuation < math.inf:
            raise ValueError(f"--max-attenuation is in dB, from 0 up, not {self.max_attenuation}")
        if reference is not None and reference < 0:
            raise ValueError(f"channels are counted from 0, so the reference cannot be {reference}")
        if self.channels is not None:
            self.channels = chosen = tuple(map(int, self.channels))
            if len(chosen) < 2 - self.denoise or min(chosen) < 0 or len(set(chosen)) < len(chosen):
                raise ValueError(
                    f"--channels needs two or more different channels, counted from 0, not {chosen}"
                )
            if reference is not None and reference not in chosen:
                raise ValueError(
                    f"the reference channel {reference} is not among the channels {chosen}. Both "
                    "count the recording's own channels from 0."
                )
        if self.sample_rate is not None:
            self.sample_rate = count("--sample-rate, in hertz,", self.sample_rate, MIN_RATE)
            if self.sample_rate > MAX_RATE:
                raise ValueError(f"--sample-rate is at most {MAX_RATE} Hz, not {self.sample_rate}")
        self.device = str(self.device)
        places = [] if self.blind else [self.model or SHIPPED]
        places += [self.postfilter or SHIPPED] * self.denoise
        self.weights = _weights_digest(places) if places else None

    @property
    def reference_index(self) -> int:
        """The reference channel's place among the channels that are used."""
        reference = self.reference_channel
        if reference is None or isinstance(reference, str):
            return 0
        return self.channels.index(reference) if self.channels else reference

    def takes_nearest(self, task: Task) -> bool:
        """Whether a talker's nearest microphone replaces the reference, if it is clearly better."""
        reference = self.reference_channel
        return reference == "best" or (reference is None and task.finds_people)

    def recorded(self) -> dict[str, Any]:
        """Return what the record keeps, and what must match for an output to be current.

        Most settings are left out at their default, so a record from before they existed matches.
        """
        kept = {
            setting.name: getattr(self, setting.name)
            for setting in fields(self)
            if setting.name not in _NEVER_RECORDED
            and (setting.name in _ALWAYS_RECORDED or getattr(self, setting.name) != setting.default)
        }
        index = self.reference_index
        return kept | {"reference_channel": self.channels[index] if self.channels else index}


def _weights_digest(places: list[Path]) -> str:
    """Digest models' files, and those in folders."""
    digest = hashlib.sha256()
    for place in places:
        for file in sorted(place.rglob("*.safetensors")) if place.is_dir() else [place]:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
