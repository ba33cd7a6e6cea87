"""Keep a very short clip from being harmed by a filter that was fitted to too little."""

import warnings
from dataclasses import replace

from torchive.stages.chunk import Chunk
from torchive.stages.extraction import Tracks

_TOO_SHORT, _ENOUGH = 0.75, 1.5  # seconds


def held_back(chunk: Chunk, tracks: Tracks) -> Tracks:
    """Give the only track of a short recording some or all of what was removed from it."""
    seconds = chunk.length / chunk.rate
    if seconds >= _ENOUGH or not chunk.whole or len(tracks.channels) != 1:
        return tracks
    if seconds <= _TOO_SHORT and chunk.waveform.shape[0] > 1:
        warnings.warn(
            f"the recording is only {seconds:.2g} s long, so nothing was separated: the output "
            "still holds every talker. Extraction needs a few seconds.",
            stacklevel=2,
        )
    share = min((_ENOUGH - seconds) / (_ENOUGH - _TOO_SHORT), 1)
    return replace(tracks, samples=tracks.samples.lerp(chunk.microphone[None], share))
