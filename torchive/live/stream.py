"""One hop of samples in and one out, as a pure function of a state. This is what gets exported."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchive._arguments import count
from torchive.kernels.recursions import TINY, power
from torchive.live import reference
from torchive.live.frames import Frames, with_bins
from torchive.live.loop import LiveState
from torchive.live.model import LiveModel, Step
from torchive.modules.postfilter import least_gain
from torchive.pilots.causal import BINS

MOST_CHANNELS = 16
_MOST_SPEAKERS = 2
_LOUDEST = 1e5  # Larger samples are clipped, so that no power overflows.
_TOP = 192  # the first bin of the 6 to 8 kHz whose gain goes on above


class StreamState(NamedTuple):
    """The last samples of microphones and playback, the output's tail, and the model's state."""

    samples: Tensor
    playback: Tensor | None
    tail: Tensor
    model: LiveState


class Stream(nn.Module):
    """A live model with its STFT and options, which are those of :class:`torchive.LiveEnhancer`.

    The output of a step is the hop before the one that went in.
    """

    def __init__(
        self,
        model: LiveModel,
        channels: int,
        sample_rate: int,
        playback_channels: int = 0,
        one_talker: bool = False,
        max_attenuation: float | None = None,
    ) -> None:
        super().__init__()
        if count("channels", channels, 1) > MOST_CHANNELS:
            raise ValueError(
                f"a live stream may have up to {MOST_CHANNELS} channels, not {channels}. "
                "Choose some of them."
            )
        if not 8000 <= count("sample_rate", sample_rate, 1) <= 192000:
            raise ValueError(f"sample_rate is in hertz, from 8000 to 192000, not {sample_rate}")
        if count("playback_channels", playback_channels, 0) > _MOST_SPEAKERS:
            raise ValueError(
                f"the playback may be mono or stereo, not {playback_channels} channels"
            )
        self.model, self.frames = model, Frames(sample_rate)
        self.channels, self.playback_channels = int(channels), int(playback_channels)
        self.sample_rate, self.hop = int(sample_rate), self.frames.hop
        self.one_talker, self.least = bool(one_talker), least_gain(max_attenuation)

    def initial_state(self, batch: int = 1) -> StreamState:
        """Return the state before any sound. All its tensors are zero."""
        tail = self.frames.window.new_zeros(batch, self.hop)
        speakers = self.playback_channels
        return StreamState(
            tail.new_zeros(batch, self.channels, self.hop),
            tail.new_zeros(batch, speakers, self.frames.lead) if speakers else None,
            tail,
            self.model.initial_state(tail, self.channels, speakers),
        )

    def forward(
        self,
        samples: Tensor,
        playback: Tensor | None,
        state: StreamState,
        lookback: Callable[[Step], LiveState] | None = None,
    ) -> tuple[Tensor, Tensor, StreamState]:
        """Return a ``(batch, hop)`` output, the ``(batch,)`` probability of speech, and the state.

        ``samples`` and ``playback`` are ``(batch, channel, hop)``. A NaN counts as zero.
        ``lookback`` may correct the model's state.
        """
        samples, played = _bounded(samples), None
        spectra = self.frames.analyze(torch.cat([state.samples, samples], 2))
        if playback is not None and state.playback is not None:
            playback = torch.cat([state.playback, _bounded(playback)], 2)
            played = with_bins(self.frames.analyze_twice(playback), BINS)
            playback = playback[..., self.hop :]
        one_talker = samples.new_full((1,), float(self.one_talker))
        step = self.model(with_bins(spectra, BINS), played, one_talker, state.model)

        talker = step.estimates.talker
        if self.least:
            talker = talker + self.least * (step.heard.microphones[:, :, 0] - talker)
        talker = talker * step.level[..., None, None]
        if self.hop > BINS or (self.hop == BINS and self.least):
            talker = _extended(talker, reference.microphone(spectra, step.state.reference))
        output, tail = self.frames.synthesize(with_bins(talker, self.hop + 1), state.tail)
        speech = step.estimates.speech[:, -1].sigmoid()
        after = step.state if lookback is None else lookback(step)
        return output, speech, StreamState(samples, playback, tail, after)


def _bounded(samples: Tensor) -> Tensor:
    return samples.nan_to_num(0, 0, 0).clamp(-_LOUDEST, _LOUDEST)


def _extended(talker: Tensor, microphone: Tensor) -> Tensor:
    """Go on above 8 kHz with the microphone, turned down as far as it was just below."""
    kept, heard = (power(x[..., _TOP:BINS]).sum(2) for x in (talker, microphone))
    gain = (kept / (heard + TINY)).sqrt().clamp_max(1)
    return torch.cat([talker, microphone[..., BINS:] * gain[..., None, None]], 3)
