"""The stage that keeps a very short clip from being harmed by a filter fitted to too little."""

import warnings

from torchive.stages.recording import Recording
from torchive.stages.talkers.blocks import Extracted

_TOO_SHORT, _ENOUGH = 0.75, 1.5  # seconds


def held_back(whole: Extracted, recording: Recording) -> Extracted:
    """Give a piece back some or all of what was removed, if it is all of a short recording."""
    seconds = len(whole.samples) / recording.sample_rate
    if seconds >= _ENOUGH or len(whole.samples) != recording.frames:
        return whole
    if seconds <= _TOO_SHORT:
        warnings.warn(
            f"the recording is only {seconds:.2g} s long, so nothing was separated: the output "
            "still holds every talker. Extraction needs a few seconds.",
            stacklevel=2,
        )
    back = whole.removed * min((_ENOUGH - seconds) / (_ENOUGH - _TOO_SHORT), 1)
    return whole._replace(samples=whole.samples + back, removed=whole.removed - back)
