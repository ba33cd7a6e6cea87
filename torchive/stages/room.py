"""The stage that removes a room's late reverberation."""

import numpy as np
import torch

from torchive.modules.dereverberator import Dereverberator, dereverberate
from torchive.stages.recording import Processed, Recording, blockwise


def dereverberated(recording: Recording, module: Dereverberator, device: torch.device) -> Recording:
    """Return the recording without its late reverberation. Each block gets its own filters."""

    @torch.no_grad()
    def change(samples: np.ndarray, start: int) -> np.ndarray:
        live = samples.any(1)  # a channel that was left out would only take taps from the others
        result = samples.copy()
        if live.any():
            waveform = torch.from_numpy(samples[live])[None].to(device)
            result[live] = dereverberate(module, waveform, recording.sample_rate)[0].cpu().numpy()
        return result

    return Processed.of(recording, lambda: blockwise(recording, change))
