"""A user's own causal network, and helpers of the live tests."""

import numpy as np
import soundfile
import torch
from torch import nn

from torchive import demo

RATE = 16000


class Smoother(nn.Module):
    """A mask from each point's level over its running mean."""

    def __init__(self, keep: float = 0.9):
        super().__init__()
        self.keep, self.layer = keep, nn.Linear(1, 1)

    def forward(self, mixture, estimate, state):
        size, masks = mixture[:, :, 0].abs(), []
        state = torch.zeros_like(size[..., 0]) if state is None else state
        for level in (estimate.abs() + 1e-3).log().unbind(2):
            state = self.keep * state + (1 - self.keep) * level
            masks.append(self.layer((level - state)[..., None]).sigmoid())
        return size * torch.cat(masks, 2), state


def scene(seconds):
    """Return the demo's microphones and its target."""
    frames = round(seconds * RATE)
    mixture, target = (
        soundfile.read(p, frames, dtype="float32")[0] for p in (demo.MIXTURE, demo.TARGET)
    )
    return mixture.T.copy(), target


def aligned(enhancer, x, playback=None):
    return np.concatenate([enhancer.process(x, playback), enhancer.flush()])[enhancer.latency :]


def si_sdr(output, target):
    part = target * (output @ target) / (target @ target)
    return 10 * np.log10((part @ part) / np.square(output - part).sum())


def decibels(signal, reference):
    return 10 * np.log10((np.square(signal).sum() + 1e-30) / np.square(reference).sum())
