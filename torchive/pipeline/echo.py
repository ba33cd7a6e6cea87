"""The stage that cancels a loudspeaker's echo, with the live engine's filter."""

from collections.abc import Iterator

import numpy as np

from torchive import live
from torchive.stages.recording import Buffer, Recording, Source, spooled
from torchive.stages.synchronization.devices import at_rate


def cancel_echo(recording: Recording, playback: Source, start: float) -> Recording:
    """Remove the echo of a playback from a recording that begins ``start`` seconds into it."""
    rate, signal = recording.sample_rate, Recording.of(playback)
    if not 1 <= signal.channels <= 2:
        raise ValueError(f"the playback must be mono or stereo, but has {signal.channels} channels")
    played = Buffer(at_rate(signal, list(range(signal.channels)), rate))

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        done = round(start * rate)
        for block in recording.blocks(rate):
            far_end = played.padded(done, done := done + block.shape[1])
            yield block.astype(np.float32), far_end.astype(np.float32)

    return spooled(recording.derived(lambda: live.cancel_echo(pairs(), rate)))
