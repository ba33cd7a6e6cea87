"""What passes between the planner, the workers and the record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal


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


@dataclass(frozen=True, kw_only=True)
class Task:
    """One output to make."""

    name: str  # What messages call it.
    output: str  # Relative to the output folder, with forward slashes.
    recording: tuple[str, ...]  # What an RTTM file may call it.
    mixture: tuple[Path, ...]
    guidance: GuidanceOptions = GuidanceOptions()
    references: tuple[Path, ...] = ()  # A manifest and its targets: protected, never read.
    error: str | None = None  # Set when planning already shows that it cannot succeed.

    @property
    def inputs(self) -> list[Path]:
        return [*self.mixture, *self.guidance.files]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A worker's answer: a finished file in the staging folder, or an error."""

    error: str | None = None
    warnings: tuple[str, ...] = ()
    staged: Path | None = None
    sha256: str = ""
    seconds: float | None = None
    pilot: tuple[int, ...] = ()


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
        seconds: the length of the audio, unless it failed.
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
