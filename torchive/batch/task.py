"""What passes between the planner, the workers and the record."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torchive.io.corpora import Index, Utterance
from torchive.segments import Span

WHOLE: Span = (0, math.inf)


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


@dataclass(frozen=True)
class Context:
    """The window of a recording that the pipeline reads, and the corpus's speaker turns.

    Attributes:
        speaker: whose ``turns`` guide the extraction, if anybody's.
        digest: a hash of the turns, each of which is ``(start, end, speaker)``.
    """

    window: Span = WHOLE
    speaker: str | None = None
    digest: str | None = None
    turns: tuple[tuple[float, float, str], ...] = field(default=(), compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One file to write.

    Attributes:
        utterance: the input: a row of a corpus, or a row that stands for an audio file.
        stem: the output's path in the output folder, with forward slashes and no suffix.
        suffix: the suffix of its audio files.
        recording: the names under which a label file may list the recording.
        corpus: the manifest that the row comes from, if any.
        index: the toolkit's list in which the output is to appear, if any.
        error: set when planning already shows that the task cannot succeed.
        diarize: the speakers are to be found. The task's own file is then their RTTM.
        track: for one speaker of a meeting, the part of the file's name that says who.
    """

    utterance: Utterance
    stem: str
    suffix: str = ""
    recording: tuple[str, ...] = ()
    guidance: GuidanceOptions = GuidanceOptions()
    context: Context = Context()
    corpus: Path | None = None
    index: Index | None = None
    error: str | None = None
    diarize: bool = False
    track: str = ""

    @property
    def name(self) -> str:
        """What messages call the task."""
        return self.utterance.id + f" ({self.guidance.speaker or self.track})" * bool(self.track)

    @property
    def output(self) -> str:
        """The file's path in the output folder."""
        if self.track:
            return f"{self.stem}-{self.track}{self.suffix}"
        return self.rttm if self.diarize else self.stem + self.suffix

    @property
    def rttm(self) -> str:
        """The path that the RTTM of this recording has, or would have."""
        return f"{self.stem}.rttm"

    @property
    def span(self) -> Span | None:
        return self.utterance.span

    @property
    def speaker(self) -> str | None:
        """Who speaks in the segment. A row with no offset does not say when its speaker talks."""
        return None if self.utterance.offset is None else self.utterance.speaker

    @property
    def inputs(self) -> list[Path]:
        """The files that the output is made from."""
        return [*self.utterance.mixture, *_paths(self.guidance)]

    @property
    def protected(self) -> list[Path]:
        """The files that no output may replace, which include targets and unused guidance."""
        return [*self.inputs, *_paths(self.utterance), *filter(None, [self.corpus])]


def _paths(options: object) -> list[Path]:
    return [value for value in vars(options).values() if isinstance(value, Path)]


@dataclass(frozen=True)
class Outcome:
    """What a worker made of a task: a finished file in the staging folder, or an error.

    Attributes:
        details: fields for the output's line in the record, such as ``seconds``.
    """

    task: Task
    staged: Path | None = None
    sha256: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()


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
        left_out: when somebody was speaking alone and was removed, in the recording's seconds.
        azimuth: the talker's direction in degrees, if an array was given without a direction.
    """

    name: str
    output: Path
    state: Literal["done", "current", "failed"]
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float | None = None
    left_out: tuple[Span, ...] = ()
    azimuth: float | None = None


# The tasks that a worker does together: the segments of one recording, or some whole files.
Job = Sequence[Task]
# Receives the seconds of a job that are done, and the job's length if that is known.
Advance = Callable[[float, float | None], None]
# Does a job, and leaves its files in the given folder.
Work = Callable[[Job, Path, Advance], list[Outcome]]


def failure(tasks: Sequence[Task], error: str) -> list[Outcome]:
    """Return the outcomes of tasks that all failed for one reason."""
    return [Outcome(task, error=error) for task in tasks]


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
