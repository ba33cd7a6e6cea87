"""What a user knows about the talker they want. Each kind has a file."""

import torch

from torchive.stages.guidance import description as checks
from torchive.stages.guidance.activity import Activity
from torchive.stages.guidance.description import Guidance
from torchive.stages.guidance.direction import Bearing, Direction
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.guidance.related import Related
from torchive.stages.guidance.voice import Voice
from torchive.stages.recording import Recording


def kinds_of(guidance: Guidance, recording: Recording, channels: int) -> list[GuidanceKind]:
    """Check guidance, whose files must be open, against a recording, and return its kinds."""
    kinds: list[GuidanceKind] = []
    others = checks.check_spans(guidance.other_activity, "other_activity")
    if guidance.activity is not None:
        kinds.append(Activity(checks.check_spans(guidance.activity, "activity"), others))
    elif len(others):
        kinds.append(Activity(None, others))
    if guidance.direction is not None:
        array = checks.check_array(guidance.array)
        if len(array) != channels:
            raise ValueError(
                f"the array has {len(array)} microphones, but the recording has {channels} "
                "channels. Give one position for each channel, in the same order."
            )
        angles = checks.check_direction(guidance.direction)
        kinds.append(Direction(Bearing(torch.from_numpy(array), *angles)))
    if guidance.enrollment is not None:
        kinds.append(
            Voice.enroll(checks.check_signal(guidance.enrollment, "enrollment"), guidance.encoder)
        )
    if guidance.pilot is not None:
        kinds.append(Related(checks.check_signal(guidance.pilot, "pilot"), recording))
    return kinds
