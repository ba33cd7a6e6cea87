"""What the page is told about one recording, and how much of that the record knows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from numpy.typing import ArrayLike

from torchive.segments import Span

# The record has these settings, but they are no flags, or are named with the model.
_NOT_FLAGS = {"model", "weights", "nearest", "segment", "context", "cut_channels", "turns"}
_NOT_FLAGS |= {"turns_of"}
# These flags are shown without their values, which differ from one recording to the next.
_PER_RECORDING = {"activity", "speaker", "enrollment", "direction", "array", "pilot", "playback"}


@dataclass(frozen=True)
class ReportItem:
    """One recording on the page.

    Attributes:
        error: why it failed, if it did.
        mixture: its file, or one for each microphone.
        pilot: a coarse curve at any scale, evenly spaced over the whole recording.
        reference_channel: the channel of the mixture that is shown as "before".
        offset: where the output begins in the mixture, in seconds.
        spans: for one of a meeting's people, when they speak, in the mixture's seconds.
        people: for a meeting, an item for each person. They are shown on one timeline.
        target: the clean signal, as long as the output or as the mixture.
        left_out: when speech was removed, in the mixture's seconds.
        azimuth: the talker's direction, in degrees.
        provenance: the program, model and flags that made the output.
        record: the output's line in the record, which names a film's sound track and the channels.
        missing: the error is that there is no output.
        systems: for a comparison, an item for each system's output. They are shown side by side.
    """

    name: str
    error: str | None = None
    warnings: Sequence[str] = ()
    mixture: Sequence[Path] = ()
    output: Path | None = None
    pilot: ArrayLike | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    reference_channel: int = 0
    offset: float = 0.0
    spans: Sequence[Span] = ()
    people: Sequence["ReportItem"] = ()
    target: Path | None = None
    left_out: Sequence[Span] = ()
    azimuth: float | None = None
    provenance: str = ""
    record: Mapping[str, Any] = field(default_factory=dict)
    missing: bool = False
    systems: Sequence["ReportItem"] = ()


def from_record(line: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a :class:`ReportItem` that come from an output's line."""
    return {
        "left_out": line.get("left_out") or (),
        "azimuth": line.get("azimuth"),
        "provenance": provenance(line),
        "record": line,
    }


def provenance(line: Mapping[str, Any]) -> str:
    """Return the version, the model and the flags that made an output, if its line has them."""
    if "torchive" not in line:
        return ""
    settings = line.get("settings", {})
    model = f"model {_value(settings['model'])}" if settings.get("model") else "the shipped model"
    parts = [f"torchive {line['torchive']}", "no pilot network" if settings.get("blind") else model]
    if settings.get("weights"):
        parts.append(f"weights {settings['weights'][:8]}")
    flags = []
    for name, value in settings.items():
        is_default = value is None or value is False or (name, value) == ("reference_channel", 0)
        if name == "tracks":
            flags.append("--all-speakers")
        elif name not in _NOT_FLAGS and not is_default:
            is_bare = value is True or name in _PER_RECORDING
            flags.append(f"--{name.replace('_', '-')}" + ("" if is_bare else f" {_value(value)}"))
    return ", ".join([*parts, " ".join(flags)] if flags else parts)


def _value(value: Any) -> str:
    """Return a flag's value. A path is cut to its last two parts, since pages get shared."""
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "/".join(PurePath(str(value)).parts[-2:])
