"""What the pipeline gives: a list of outputs, and their samples block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchive.segments import Span


class Block(NamedTuple):
    """A piece of the output.

    Attributes:
        samples: ``(time,)``
        pilot: in 0..1, four values a second: where the extractor took the talker to be
    """

    samples: np.ndarray
    pilot: np.ndarray


@dataclass
class Output:
    """One track. Its fields are final once the result's blocks have been read to the end.

    Attributes:
        speaker: ``speaker1`` and so on for people who were found, and otherwise empty
        channels: the places among the recording's channels of the microphones that it is heard at
        spans: when it has speech, in seconds, where the speakers were looked for
        left_out: when somebody spoke alone and is in no output, in seconds
    """

    speaker: str
    channels: tuple[int, ...]
    spans: list[Span] = field(default_factory=list)
    left_out: list[Span] = field(default_factory=list)


@dataclass(frozen=True)
class Result:
    """The outputs of a recording.

    Attributes:
        blocks: reads the recording, and yields a block of each output at a time
    """

    outputs: list[Output]
    blocks: Callable[[], Iterator[list[Block]]]
