"""What the pipeline gives: a list of outputs, and their samples block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchive.segments import Span
from torchive.segments.spans import duration

OTHERS = "others"
"""The name of the track with the speech that belongs to none of the speakers."""

_LISTED = 3  # spans that a warning names


class Block(NamedTuple):
    """A piece of the output.

    Attributes:
        samples: ``(time,)``, or ``(channel, time)`` with ``keep_channels``
        pilot: in 0..1, four values a second: where the extractor took the talker to be
    """

    samples: np.ndarray
    pilot: np.ndarray


@dataclass
class Output:
    """One track. Its fields are final once the result's blocks have been read to the end.

    Attributes:
        speaker: ``speaker1`` and so on for people who were found, ``others``, or empty
        channels: the places among the recording's channels of the microphones that it is heard at
        spans: when it has speech, in seconds, where the speakers were looked for
        left_out: when somebody spoke alone and is in no output, in seconds
        azimuth: in degrees, if the guidance has an array and no direction
    """

    speaker: str
    channels: tuple[int, ...]
    spans: list[Span] = field(default_factory=list)
    left_out: list[Span] = field(default_factory=list)
    azimuth: float | None = None


@dataclass(frozen=True)
class Result:
    """The outputs of a recording.

    Attributes:
        blocks: reads the recording, and yields a block of each output at a time
    """

    outputs: list[Output]
    blocks: Callable[[], Iterator[list[Block]]]


def listed(spans: list[Span]) -> str:
    """Return the total and the first times of some speech, for a message."""
    times = ", ".join(f"{start:.1f} to {end:.1f} s" for start, end in spans[:_LISTED])
    more = f", and {len(spans) - _LISTED} more" * (len(spans) > _LISTED)
    return f"{duration(spans):.1f} s of speech ({times}{more})"


def left_out_warning(spans: list[Span]) -> str:
    """Say how much speech is in no output, when, and what would keep it."""
    return (
        f"{listed(spans)} was left out. --everyone keeps all speech in one file, and "
        "--all-speakers writes a track for each person (torchive.separate in Python)."
    )
