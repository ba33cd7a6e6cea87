"""The options that all files of a run share, their checks, and what the record keeps of them."""

import copy
import math
import os
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import torchive
from torchive._arguments import count
from torchive.batch import networks
from torchive.batch.task import GuidanceOptions, Task
from torchive.io import InputError
from torchive.io.reading import MAX_RATE, MIN_RATE
from torchive.io.writing import check_loudness
from torchive.pipeline.settings import Settings

if TYPE_CHECKING:
    from torch import nn

    from torchive.pipeline.models import Models

GUIDES = ("none", "activity", "enrollment", "direction", "pilot")
# The other options are recorded only when they are used, so that older records still match.
_ALWAYS_RECORDED = ("blind", "model", "channels")
# The device does not change the result. The others are recorded as they apply to each task.
_NOT_SHARED = ("device", "guidance", "guide", "wanted", "speakers", "reference_channel")


@dataclass(frozen=True, kw_only=True)
class BatchSettings(Settings):
    """The pipeline's settings and those of files. Each is an argument of ``extract_files``.

    Here ``reference_channel`` counts like ``channels``, through all of a recording's channels.

    Attributes:
        guidance: serves each recording that has none of the same kind in its manifest.
    """

    guidance: GuidanceOptions = field(default_factory=GuidanceOptions)
    guide: str | None = None
    channels: tuple[int, ...] | None = None
    bits: int | None = None
    sample_rate: int | None = None
    pilot_network: "str | nn.Module | None" = None
    track: int | Literal["all"] | None = None
    loudness: float | None = None
    playback: Path | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.guide not in (None, *GUIDES):
            raise ValueError(f"guide must be one of {', '.join(GUIDES)}, not {self.guide!r}")
        if self.pilot_network is not None and not isinstance(self.model, Path):
            raise ValueError("--pilot-network is the class of a saved model's network: add --model")
        check_loudness(self.loudness)
        if self.max_attenuation == math.inf:
            raise ValueError("--max-attenuation must be finite: for no limit, leave it out")
        if (reference := self.reference()) < 0:
            raise ValueError(f"channels are counted from 0, so the reference cannot be {reference}")
        if (chosen := self.channels) is not None:
            least = 1 if self.denoise else 2
            if len(chosen) < least or min(chosen) < 0 or len(set(chosen)) < len(chosen):
                raise ValueError(
                    f"--channels needs two or more different channels, counted from 0, not {chosen}"
                )
            if reference not in chosen:
                raise ValueError(
                    f"the reference channel {reference} is not among the channels {chosen}. Both "
                    "count the recording's own channels from 0."
                )
        if both := set(self.loopback) & {reference, *(chosen or ())}:
            raise ValueError(
                f"channel {min(both)} is the loudspeaker's signal, according to --playback, so it "
                "cannot be a microphone too"
            )
        rate = self.sample_rate
        if rate is not None and count("--sample-rate, in hertz,", rate, MIN_RATE) > MAX_RATE:
            raise ValueError(f"--sample-rate is at most {MAX_RATE} Hz, not {rate}")

    @property
    def loopback(self) -> tuple[int, ...]:
        """The recording's channels that hold the playback."""
        return self.playback if isinstance(self.playback, tuple) else ()

    def reference(self, task: Task | None = None) -> int:
        """Return the reference channel: the one asked for, the corpus's, or the first in use."""
        if self.reference_channel is not None and not isinstance(self.reference_channel, str):
            return int(self.reference_channel)
        own = task.utterance.reference if task else None
        if own is not None and own in (self.channels or [own]) and own not in self.loopback:
            return own
        free = set(range(len(self.loopback) + 1)) - set(self.loopback)
        return self.channels[0] if self.channels else min(free)

    @cached_property
    def extractor(self) -> Any:
        """The ``model``, which is built here if its network is the user's own class."""
        if self.pilot_network is None or not isinstance(self.model, Path):
            return self.model
        network = copy.deepcopy(self.pilot_network)  # The saved weights are loaded into it.
        return torchive.OGIVEExtractor.from_pretrained(self.model, pilot_network=network)

    @cached_property
    def models(self) -> "Models":
        """The loaded models. Each process that does work loads them once."""
        return networks.load(replace(self, model=self.extractor, pilot_network=None))

    def for_pipeline(self, task: Task) -> Settings:
        """Return the pipeline's settings for a task. The reference is left to its models."""
        options = {option.name: getattr(self, option.name) for option in fields(Settings)}
        if self.wanted == "all_speakers" and not task.diarize:  # Its labels name one talker.
            options |= {"wanted": "talker", "speakers": None}
        return Settings(**options)

    def recorded(self, task: Task) -> dict[str, Any]:
        """Return the settings of a task's line, which must match for its output to be current."""
        own, context = self.for_pipeline(task), task.context
        optional: dict[str, Any] = {
            "reference_channel": self.reference(task),
            "everyone": own.wanted == "everyone" or None,
            "speakers": own.speakers,
            "nearest": own.nearest or None,
            "tracks": task.suffix if task.diarize else None,
            "cut_channels": task.utterance.channels,
            "turns": context.digest,
            "turns_of": context.speaker,
        }
        if task.span:
            for name, span in (("segment", task.span), ("context", context.window)):
                optional[name] = [None if time == math.inf else time for time in span]
        used = {name: value for name, value in optional.items() if value is not None}
        return self._shared | task.guidance.given | used

    @cached_property
    def _shared(self) -> dict[str, Any]:
        shared = {
            option.name: getattr(self, option.name)
            for option in fields(self)
            if option.name not in _NOT_SHARED
            and (option.name in _ALWAYS_RECORDED or getattr(self, option.name) != option.default)
        }
        used = {} if self.blind else {"pilot": self.extractor}
        used |= {"postfilter": self.postfilter} if self.denoise else {}
        for name, value in shared.items():
            if hasattr(value, "state_dict"):  # A module is recorded by its class and its digest.
                network = getattr(value, "pilot_network", None)
                shared[name] = type(value if network is None else network).__name__
        digest = networks.weights_digest(used)
        return shared | {"weights": digest}


def existing(flag: str, path: str | os.PathLike[str] | None) -> Path | None:
    """Return an option's file as an absolute path, which a worker finds from any folder."""
    if path is not None and not os.path.exists(path):
        raise InputError(f"--{flag} {os.fspath(path)}: no such file")
    return None if path is None else Path(path).absolute()


def model_option(flag: str, model: Any) -> Any:
    """Return a model that is given as an instance, a path or the name of a shipped one."""
    if model is None:
        return None
    if isinstance(model, str | os.PathLike):
        shipped = networks.SHIPPED / f"{model}.safetensors"
        return existing(flag, shipped if shipped.exists() and not os.path.exists(model) else model)
    kind = torchive.OGIVEExtractor if flag == "model" else torchive.PostFilter
    if not isinstance(model, kind):
        advice = " Put a network in one: OGIVEExtractor(pilot_network=...)." * (flag == "model")
        raise ValueError(
            f"{flag} is a path or a torchive.{kind.__name__}, not a {type(model).__name__}.{advice}"
        )
    return model


def playback_option(playback: Any) -> Path | tuple[int, ...] | None:
    """Return the playback's file, or the numbers of its channels."""
    if playback is None or isinstance(playback, str | os.PathLike):
        return existing("playback", playback)
    numbers = tuple(count("a --playback channel", n, 0) for n in np.ravel(playback).tolist())
    return tuple(dict.fromkeys(numbers)) or None


def plain(numbers: Any) -> Any:
    """Return NumPy's or torch's numbers as Python's, which the record can hold."""
    values = np.asarray(numbers).tolist()
    return tuple(values) if isinstance(values, list) else values
