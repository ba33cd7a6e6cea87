"""The stage that removes a room's late reverberation, by weighted prediction error (WPE)."""

import numpy as np
import torch

from torchive.modules import dereverberator
from torchive.stages.recording import Recording, blockwise, spooled


def dereverberate(
    recording: Recording, module: dereverberator.Dereverberator, device: torch.device
) -> Recording:
    """Return the recording without its late reverberation. Each block gets its own filters."""

    @torch.no_grad()
    def change(samples: np.ndarray, start: int) -> np.ndarray:
        live = samples.any(1)  # A channel that was left out would only take taps from the others.
        result = samples.copy()
        if live.any():
            waveform = torch.from_numpy(samples[live])[None].to(device)
            dry = dereverberator.dereverberate(module, waveform, recording.sample_rate)
            result[live] = dry[0].cpu().numpy()
        return result

    return spooled(recording.derived(lambda: blockwise(recording, change)))
