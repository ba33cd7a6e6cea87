"""The live stream as a user meets it: chunks of any length in, and as many samples out."""

import os
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchive.live.lookback import Lookback
from torchive.live.model import LiveModel
from torchive.live.stream import Stream


class LiveEnhancer:
    """Removes noise, echo and, if asked, other talkers from a stream, 32 ms late.

    Args:
        channels: the number of microphones. The output is the speech as the first one hears it.
        sample_rate: in hertz, from 8000
        playback_channels: 1 or 2 if ``process`` gets what a loudspeaker plays, to remove its echo
        one_talker: hold on to the most prominent talker, and take the others for noise
        max_attenuation: in dB, the most by which noise is turned down
        model: a :class:`torchive.live.LiveModel`, the path of a saved one, or a causal pilot
            network of your own. By default the shipped model. Streams may share one.

    Attributes:
        latency: the samples by which the output lags the input
        speech: the probability that a wanted talker spoke in the latest frame

    Example:
        >>> enhancer = LiveEnhancer(4)
        >>> enhancer.process(np.zeros((4, 160), np.float32)).shape, enhancer.latency
        ((160,), 512)
    """

    def __init__(
        self,
        channels: int,
        sample_rate: int = 16000,
        *,
        playback_channels: int = 0,
        one_talker: bool = False,
        max_attenuation: float | None = None,
        model: nn.Module | str | os.PathLike[str] | None = None,
    ) -> None:
        options = playback_channels, one_talker, max_attenuation
        self.stream = Stream(_live_model(model), channels, sample_rate, *options)
        if (weights := next(self.stream.model.parameters(), None)) is not None:
            self.stream.frames.to(weights.device)
        self.channels, self.sample_rate = self.stream.channels, self.stream.sample_rate
        self.playback_channels, self.latency = self.stream.playback_channels, 2 * self.stream.hop
        self._like: Any = np.zeros(0, np.float32)
        self._lookback = None
        if one_talker and self.channels > 1:
            self._lookback = Lookback(self.stream.initial_state().model)
        # The first step is slow, so it is taken now and not while a user waits for a chunk.
        self.reset()
        self.flush()

    def reset(self) -> None:
        """Forget the stream so far, and start anew."""
        self._forget()
        self._waiting = np.zeros((self.channels + self.playback_channels, 0), np.float32)
        self._ready = np.zeros(self.stream.hop, np.float32)

    def _forget(self) -> None:
        self._state, self.speech = self.stream.initial_state(), 0.0
        if self._lookback is not None:
            self._lookback.reset()

    def process(self, chunk: Any, playback: Any = None) -> Any:
        """Return as many mono float32 samples as ``chunk`` has, ``latency`` samples late.

        Args:
            chunk: ``(channel, time)`` floats or int16, as an array or a tensor. The result is of
                the same kind, with a full scale of one. What is not finite counts as zero.
            playback: what the loudspeaker was sent in the same time, likewise. None is silence.
        """
        samples = _as_floats(chunk, self.channels, "chunk")
        length = samples.shape[1]
        if playback is None:
            played = np.zeros((self.playback_channels, length), np.float32)
        elif not self.playback_channels:
            raise ValueError("to pass a playback, make the enhancer with playback_channels=1 or 2")
        else:
            played = _as_floats(playback, self.playback_channels, "playback")
        if played.shape[1] != length:
            raise ValueError(f"the playback has {played.shape[1]} samples, and the chunk {length}")
        self._like = chunk.new_zeros(0) if isinstance(chunk, Tensor) else None
        return self._advance(np.concatenate([samples, played]))

    def flush(self) -> Any:
        """Return the last ``latency`` samples, and start anew."""
        rest = self._advance(np.zeros((len(self._waiting), self.latency), np.float32))
        self.reset()
        return rest

    def _advance(self, samples: np.ndarray) -> Any:
        """Run each hop that is now whole, one at a time, so that the cuts change nothing."""
        waiting, hop = np.concatenate([self._waiting, samples], 1), self.stream.hop
        whole = waiting.shape[1] // hop * hop
        hops = (self._step(waiting[:, start : start + hop]) for start in range(0, whole, hop))
        output, self._ready = np.split(np.concatenate([self._ready, *hops]), [samples.shape[1]])
        self._waiting, self._ready = waiting[:, whole:].copy(), self._ready.copy()
        if isinstance(self._like, Tensor):
            return torch.from_numpy(output).to(self._like.device)
        return output

    def _step(self, hop: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            both = torch.from_numpy(hop)[None].to(self.stream.frames.window)
            playback = both[:, self.channels :] if self.playback_channels else None
            output, speech, self._state = self.stream(
                both[:, : self.channels], playback, self._state, self._lookback
            )
        samples, self.speech = output[0].cpu().numpy(), float(speech)
        if np.isfinite(samples).all():
            return samples
        warnings.warn("the live model gave a NaN, so the stream starts anew", stacklevel=2)
        self._forget()
        return np.zeros_like(samples)


def _live_model(model: nn.Module | str | os.PathLike[str] | None) -> LiveModel:
    if isinstance(model, LiveModel):
        return model
    if not isinstance(model, nn.Module):
        return LiveModel.from_pretrained(model)
    if hasattr(model, "pilot_network"):
        raise ValueError(
            f"model must be a LiveModel or a causal pilot network, not a {type(model).__name__}. "
            "If its pilot_network is causal, pass that."
        )
    return LiveModel(model)


def _as_floats(chunk: Any, channels: int, name: str) -> np.ndarray:
    if isinstance(chunk, Tensor):
        chunk = chunk.detach().cpu()
        chunk = chunk.float() if chunk.is_floating_point() else chunk
    samples = np.asarray(chunk)
    if samples.dtype == np.int16:
        samples = samples / np.float32(32768)
    elif samples.dtype.kind != "f":
        hint = " Use np.frombuffer." if isinstance(chunk, bytes) else ""
        raise TypeError(f"the {name} must hold floats or int16, not {samples.dtype}.{hint}")
    shape = samples.shape
    samples = samples[None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or len(samples) != channels:
        hint = " Pass its transpose." if shape[1:] == (channels,) else ""
        raise ValueError(
            f"the {name} must be (channel, time) with {channels} channels, not {shape}.{hint}"
        )
    with np.errstate(over="ignore"):
        return samples.astype(np.float32, copy=False)
