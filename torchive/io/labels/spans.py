"""The old form of a segment, until ``batch/outputs.py`` builds a ``Segment`` itself."""

from torchive.segments import Segment


def Label(start: float, end: float, speaker: str, recording: str) -> Segment:
    return Segment(start, end, speaker, recording=recording)
