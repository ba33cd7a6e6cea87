"""What a user knows about the talker they want. Each kind has a file."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchive.stages.chunk import Chunk
from torchive.stages.guidance import description as checks
from torchive.stages.guidance.activity import Activity
from torchive.stages.guidance.description import Guidance
from torchive.stages.guidance.direction import Bearing, Direction
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.guidance.related import Related
from torchive.stages.guidance.voice import Voice
from torchive.stages.levels import power, ratio, relative
from torchive.stages.recording import Recording


def kinds_of(guidance: Guidance, recording: Recording) -> list[GuidanceKind]:
    """Check guidance, whose files must be open, against a recording, and return its kinds."""
    kinds: list[GuidanceKind] = []
    others = checks.check_spans(guidance.other_activity, "other_activity")
    if guidance.activity is not None:
        kinds.append(labels := Activity(checks.check_spans(guidance.activity, "activity"), others))
        length = recording.frames or sum(block.shape[1] for block in recording.pieces())
        labels.check(length / recording.sample_rate)
    elif len(others):
        kinds.append(Activity(None, others))
    if guidance.direction is not None:
        array = checks.check_array(guidance.array, recording.channels)
        angles = checks.check_direction(guidance.direction)
        kinds.append(Direction(Bearing(torch.from_numpy(array), *angles)))
    if guidance.enrollment is not None:
        kinds.append(
            Voice.enroll(checks.check_signal(guidance.enrollment, "enrollment"), guidance.encoder)
        )
    if guidance.pilot is not None:
        kinds.append(Related(checks.check_signal(guidance.pilot, "pilot"), recording))
    return kinds


def allowed_frames(chunk: Chunk, kinds: Sequence[GuidanceKind]) -> Tensor:
    """Return ``(frame,)`` in 0..1: when the guidance allows the talker to speak."""
    allowed = torch.ones(len(chunk.times))
    for weights in (kind.weights(chunk) for kind in kinds):
        allowed = allowed if weights is None else allowed * weights
    return allowed.to(chunk.waveform)


def joint_pilot(chunk: Chunk, kinds: Sequence[GuidanceKind]) -> Tensor:
    """Return the pilot that all the guidance suggests, ``(frame,)`` or ``(freq, frame)``."""
    signals = [signal for signal in (kind.signal(chunk) for kind in kinds) if signal is not None]
    if not signals:
        return allowed_frames(chunk, kinds)
    signal = torch.stack(signals).pow(1 / len(signals)).prod(0)
    if not chunk.learned:  # Without a network, a mask is a safer pilot than a magnitude.
        own = relative(signal.square())
        signal = ratio(own, own + relative(power(chunk.x).sum(1)))
    return signal * allowed_frames(chunk, kinds)
