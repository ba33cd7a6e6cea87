"""What passes between the planner, the workers and the record."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from torchive.io.corpora import Index, Utterance
from torchive.io.excerpts import Span

WHOLE: Span = (0, math.inf)
RTTM = ".rttm"
_TRACK = re.compile(r"(.*)-speaker[1-9][0-9]*(\.\w+)", re.DOTALL | re.IGNORECASE)
# One talker; a track for each of the people who are found, and an RTTM; or all in one track.
Wanted = Literal["talker", "people", "everyone"]


class SetupError(ValueError):
    """No file can be processed, for instance because the model does not load."""


@dataclass(frozen=True, kw_only=True)
class GuidanceOptions:
    """The guidance for one recording, with its files not yet read."""

    activity: Path | None = None
    speaker: str | None = None
    enrollment: Path | None = None
    direction: float | Sequence[float] | None = None
    array: Path | None = None
    pilot: Path | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def files(self) -> list[Path]:
        return [value for value in vars(self).values() if isinstance(value, Path)]


@dataclass(frozen=True)
class Context:
    """What the pipeline hears of a recording, and who speaks when according to its segments.

    Attributes:
        speaker: whose ``turns`` guide the extraction, if anybody's.
        digest: stands for the turns, which are ``(start, end, speaker)``.
    """

    window: Span = WHOLE
    speaker: str | None = None
    digest: str | None = None
    turns: tuple[tuple[float, float, str], ...] = field(default=(), compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One output to make, or several ``parts`` of one recording for a worker to make together."""

    name: str  # What messages call it.
    output: str  # Relative to the output folder, with forward slashes.
    recording: tuple[str, ...]  # What an RTTM file may call it.
    mixture: tuple[Path, ...]
    guidance: GuidanceOptions = GuidanceOptions()
    references: tuple[Path, ...] = ()  # A manifest and its targets: protected, never read.
    error: str | None = None  # Set when planning already shows that it cannot succeed.
    utterance: Utterance | None = None  # The row of a manifest or a corpus that it comes from,
    index: Index | None = None  # and where its output is to be listed.
    context: Context = Context()
    parts: tuple["Task", ...] = ()
    wanted: Wanted = "talker"
    speakers: int | None = None  # How many people there are to find, if the user knows.
    track_suffix: str = ""  # For "people", whose own output is the RTTM.
    meeting: "Task | None" = None  # For one person's track: the task of the whole recording.

    def track(self, index: int) -> "Task":
        """Return the task of one of the people who were found, counted from 0."""
        speaker = found_speaker(index)
        output = f"{self.output.removesuffix(RTTM)}-{speaker}{self.track_suffix}"
        name = f"{self.name} ({speaker})"
        return replace(self, name=name, output=output, wanted="talker", meeting=self)

    @property
    def finds_people(self) -> bool:
        """Whether the output is of people whom no guidance names."""
        return (self.meeting or self).wanted != "talker"

    @property
    def span(self) -> Span | None:
        return self.utterance.span if self.utterance else None

    @property
    def speaker(self) -> str | None:
        """Who speaks in the segment. A row with no offset says nothing of when they do."""
        is_placed = self.utterance and self.utterance.offset is not None
        return self.utterance.speaker if self.utterance and is_placed else None

    @property
    def channels(self) -> tuple[int, ...] | None:
        """Those that a corpus chose. ``--channels`` and the reference count among them."""
        return self.utterance.channels if self.utterance else None

    @property
    def recorded(self) -> dict[str, Any]:
        """What, beside its files and the run's settings, the output is made from."""
        context = self.context
        chosen: dict[str, Any] = {
            "cut_channels": self.channels,
            "turns": context.digest,
            "turns_of": context.speaker,
            "everyone": self.wanted == "everyone" or None,
            "speakers": self.speakers,
            "tracks": self.track_suffix or None,
        }
        if self.span:
            for name, span in (("segment", self.span), ("context", context.window)):
                chosen[name] = [None if time == math.inf else time for time in span]
        return self.guidance.given | {k: value for k, value in chosen.items() if value is not None}

    @property
    def inputs(self) -> list[Path]:
        return [*self.mixture, *self.guidance.files]


def found_speaker(index: int) -> str:
    """Return what the RTTM and the track's name call a person."""
    return f"speaker{index + 1}"


def meeting_of(output: str) -> tuple[str, str] | None:
    """Return the ``output`` and ``track_suffix`` of a task that may have a track of this name."""
    match = _TRACK.fullmatch(output)
    return (match[1] + RTTM, match[2]) if match else None


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A worker's answer: a finished file in the staging folder, or an error."""

    error: str | None = None
    warnings: tuple[str, ...] = ()
    staged: Path | None = None
    sha256: str = ""
    seconds: float | None = None
    sample_rate: int | None = None
    pilot: tuple[int, ...] = ()
    channels: tuple[int, ...] = ()  # The recording's own numbers of those that it is heard at.
    spans: tuple[Span, ...] = ()  # When a person who was found speaks, in the recording's time.
    tracks: tuple["Outcome", ...] = ()  # Beside an RTTM, one for each person.
    parts: dict[str, "Outcome"] = field(default_factory=dict)  # By output, for a task with parts.


@dataclass(frozen=True, kw_only=True)
class FileResult:
    """What became of one output.

    Attributes:
        name: the input's path, or its id in a manifest.
        output: where the result is, or would have been.
        state: ``"done"`` if this run wrote it, ``"current"`` if an earlier run had, or
            ``"failed"``.
        error: the cause of a failure.
        warnings: what the extraction warned of, in whichever run it took place.
        seconds: the length of the audio, unless it failed or is an RTTM.
    """

    name: str
    output: Path
    state: Literal["done", "current", "failed"]
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float | None = None


# Told the seconds of a file that are done, and its length if that is known.
Advance = Callable[[float, float | None], None]
# Does one task, leaving its output in the given folder.
Work = Callable[[Task, Path, Advance], Outcome]


def explain(error: BaseException) -> str:
    """Return an exception as one line for a user."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return "ran out of memory: use fewer jobs or fewer channels"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError) and text:
        return text
    return f"{type(error).__name__}: {text}"
