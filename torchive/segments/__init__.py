"""Stretches of time in a recording, and who speaks in them. Nothing here imports torch."""

from typing import NamedTuple

Span = tuple[float, float]
"""A start and an end, in seconds. An infinite end is the end of the recording."""


class Segment(NamedTuple):
    """One stretch of speech, like Lhotse's supervision. What is unknown is an empty string.

    Attributes:
        start: in seconds from the start of the recording, as is ``end``.
        recording: the recording's name, which a label file gives if it covers several.
    """

    start: float
    end: float
    speaker: str = ""
    text: str = ""
    recording: str = ""
