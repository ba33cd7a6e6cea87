"""Make the linear filter settle on one talker in all bins, when ``one_talker`` is set.

Left alone, each band may follow another talker, or none. As in independent vector analysis, one
weight for all bins of a frame ties them together. The pilot is turned down in frames of which the
filter passes less than usual, so the filter passes still less of whoever speaks in them.
"""

import torch
from torch import Tensor

from torchive.kernels.recursions import power
from torchive.pilots.causal import Estimates, Heard

SUMS = 5
"""The state's size: four running sums, and the number of frames with speech so far."""

_KEEP = 0.992  # the forgetting factor for one frame, a time constant of 2 s
_SHARPNESS = 2.0  # the gate's log-odds for one standard deviation of the passed share
_LOUDNESS = 0.5  # its log-odds for a frame that is e times louder, which favours the louder talker
_LEAST_SPREAD = 0.02
# The first pilots do not tell talkers apart, so later frames weigh more: in frames of speech.
_RAMP_START, _RAMP_END, _RAMP_POWER = 25.0, 300.0, 2.5


def focused(heard: Heard, estimates: Estimates, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each frame's gain for the pilot and its weight in the fit, and the new state."""
    microphone = heard.microphones[:, :, 0]
    size = power(microphone)
    # Each point with speech counts alike, however loud it is.
    points = (power(estimates.pilot) / (size + 1e-9)).clamp_max(1).sqrt() / (size + 0.1)
    speech = (points * size).sum(2) + 1e-9
    passed = (points * (heard.estimate * microphone).sum(2)).sum(2) / speech
    loudness = (size.mean(2) + 1e-3).log()

    terms = torch.stack([speech, speech * passed, speech * passed * passed, speech * loudness], 2)
    moments = sums[:, :-1] * _KEEP ** int(size.shape[1]) + terms.sum(1)
    age = (sums[:, -1:] + estimates.speech.sigmoid().sum(1, keepdim=True)).clamp_max(_RAMP_END)
    mean, square, usual = (moments[:, 1:] / moments[:, :1]).split(1, 1)
    spread = (square - mean * mean).clamp_min(0).sqrt() + _LEAST_SPREAD
    odds = _SHARPNESS * (passed - mean) / spread + _LOUDNESS * (loudness - usual)
    gain = (1.35 * odds.sigmoid()).clamp_max(1)
    return gain, (1 + age / _RAMP_START) ** _RAMP_POWER, torch.cat([moments, age], 1)
