"""One step of a live stream: echo canceller, linear filter and network, on spectra."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchive.kernels import native
from torchive.kernels.recursions import TINY, power, prediction
from torchive.live import reference, spatial, wiener
from torchive.live.echo import EchoState, initial_echo_state, subtract_echo
from torchive.pilots import custom
from torchive.pilots.causal import BINS, CausalNetwork, Estimates, Heard
from torchive.pilots.stateful import causal_call
from torchive.weights import saving

_LONG, _SHORT = 256, 72  # frames over which the level is averaged: 4.1 s and 1.15 s
_RUMBLE = 2  # bins that an offset or a rumble fills, and the level leaves out
_SILENCE = 1e-9  # a frame with less amplitude than this is digital silence


class LiveState(NamedTuple):
    """All that a model remembers. ``levels`` is ``(batch, frame)``, the recent amplitudes."""

    levels: Tensor
    wiener: wiener.WienerState
    network: Any
    echo: EchoState | None
    reference: reference.ReferenceState | None
    scatters: Tensor


class Step(NamedTuple):
    """What a step gives. Spectra in ``heard`` and ``estimates`` are divided by ``level``."""

    estimates: Estimates
    heard: Heard
    level: Tensor
    state: LiveState


class LiveModel(nn.Module):
    """The weights of a :class:`torchive.LiveEnhancer`. One model serves any number of streams.

    Args:
        pilot_network: by default an untrained ``CausalNetwork``. A network of your own is called
            as by :class:`torchive.OnlineOGIVEExtractor`, on the 256 bins below 8 kHz. Its pilot
            is the wanted speech at the first channel and at its scale, or the magnitude of that.
    """

    def __init__(self, pilot_network: nn.Module | None = None) -> None:
        super().__init__()
        self.pilot_network: Any = CausalNetwork() if pilot_network is None else pilot_network
        self.builtin = isinstance(self.pilot_network, CausalNetwork)
        self._call = causal_call(self.pilot_network)

    def initial_state(self, like: Tensor, channels: int, speakers: int) -> LiveState:
        """Return the state before any sound, with the batch size and the device of ``like``."""
        return LiveState(
            like.new_zeros(len(like), _LONG - 1),
            wiener.initial_wiener_state(like, channels, BINS),
            self.pilot_network.initial_state(len(like)) if self.builtin else None,
            initial_echo_state(like, channels, speakers, BINS) if speakers else None,
            reference.initial_reference_state(like, channels) if channels > 1 else None,
            spatial.initial_scatters(like, BINS),
        )

    def forward(
        self, spectra: Tensor, played: Tensor | None, one_talker: Tensor, state: LiveState
    ) -> Step:
        """Enhance some frames, and then fit the linear filter anew for those that follow.

        Args:
            spectra: the microphones, ``(batch, frame, channel, 2, 256)``
            played: the playback, ``(batch, 2 × frame, speaker, 2, 256)``, if the state has an echo
            one_talker: ``(batch,)``, one to keep the most prominent talker and zero to keep all
            state: from the last call, or :meth:`initial_state`
        """
        if played is None or state.echo is None:
            return self.after_echo(spectra, spectra, None, one_talker, state)
        errors, residual, echo = subtract_echo(spectra, played, state.echo)
        return self.after_echo(spectra, errors, residual, one_talker, state._replace(echo=echo))

    def after_echo(
        self,
        spectra: Tensor,
        errors: Tensor,
        residual: Tensor | None,
        one_talker: Tensor,
        state: LiveState,
    ) -> Step:
        """Do the rest of a step, given the ``errors`` and ``residual`` of the echo canceller."""
        state = self._with_reference(errors, state)
        choice = state.reference
        microphone = reference.microphone(errors, choice)
        level, levels = _recent_level(microphone, state.levels)
        scale = level[..., None, None]
        powers = torch.zeros_like(microphone)
        if residual is not None:
            cancelled = power(reference.microphone(spectra, choice) - microphone)
            powers = torch.stack([cancelled, residual], 2) / (scale * scale)

        regressors, past = wiener.stacked(errors, state.wiener.past)
        estimate = microphone - prediction(regressors, state.wiener.filter)
        microphones = torch.cat([microphone[:, :, None], errors[:, :, 1:]], 2)
        points = regressors[:, :, : spatial.VALUES].detach() / scale[..., None].detach()
        ratio = spatial.likelihood_ratio(points, state.scatters)
        heard = Heard(microphones / scale[..., None], estimate / scale, powers, ratio)
        estimates, network = self._estimate(heard, one_talker, state.network)
        parts = estimates.talker.detach(), heard.microphones[:, :, 0].detach()
        scatters, weights = spatial.with_points(points, *parts, state.scatters), None
        if choice is not None:
            # While the microphone is dead, its pilot would teach the filter to remove the talker.
            energies = heard.microphones.square().sum((3, 4))
            weights = (energies[..., 0] > reference.DEAD * energies.sum(2)).to(level.dtype)
        interference = microphone - estimates.pilot * scale
        fit = wiener.fitted(regressors, interference, level, state.wiener.covariance, weights)
        linear = wiener.WienerState(past, *fit)
        after = LiveState(levels, linear, network, state.echo, choice, scatters)
        return Step(estimates, heard, level, after)

    def _with_reference(self, errors: Tensor, state: LiveState) -> LiveState:
        """Choose the microphone anew. If the first one drops out, forget what was learnt at it."""
        before = choice = state.reference
        if choice is None or before is None:
            return state
        for frame in errors.unbind(1):
            choice = reference.observed(frame, choice)
        state = state._replace(reference=choice)
        stays = choice.counts[:, 2, 0] >= before.counts[:, 2, 0]
        if native.readable(stays) and stays.all():
            return state
        kept, (past, *fit) = stays.to(errors.dtype).view(-1, 1, 1, 1), state.wiener
        return state._replace(
            wiener=wiener.WienerState(past, *(part * kept for part in fit)),
            network=state.network * kept.view(-1, 1) if self.builtin else state.network,
            scatters=state.scatters * kept[..., None],
        )

    def _estimate(self, heard: Heard, one_talker: Tensor, state: Any) -> tuple[Estimates, Any]:
        if self.builtin:
            return self.pilot_network(heard, one_talker, state)
        mixture = torch.complex(*heard.microphones.permute(3, 0, 4, 2, 1).unbind(0))
        estimate = torch.complex(*heard.estimate.permute(2, 0, 3, 1).unbind(0))
        pilot, state = self._call(self.pilot_network, mixture, estimate, state)
        if pilot.shape != estimate.shape:
            raise ValueError(
                f"a live pilot must be (batch, freq, time) = {tuple(estimate.shape)}, but "
                f"{type(self.pilot_network).__name__} gave {tuple(pilot.shape)}"
            )
        microphone = heard.microphones[:, :, 0]
        if pilot.is_complex():
            talker = torch.stack([pilot.real, pilot.imag], 1).permute(0, 3, 1, 2)
        else:
            gain = pilot.transpose(1, 2) * (power(microphone) + TINY).rsqrt()
            talker = microphone * gain[:, :, None]
        kept = (power(talker).sum(2) + TINY) / (power(microphone - talker).sum(2) + 1e-6)
        return Estimates(talker, talker, kept.log()), state

    def save_pretrained(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and options as one safetensors file, whole or not at all."""
        network = self.pilot_network
        part = custom.describe(network)
        if type(network) is CausalNetwork:
            part = {"builtin": "CausalNetwork", "arguments": network.arguments}
        saving.save(self, {"module": "LiveModel", "pilot_network": part}, path)

    @classmethod
    def from_pretrained(
        cls,
        path: str | os.PathLike[str] | None = None,
        *,
        pilot_network: nn.Module | str | None = None,
    ) -> "LiveModel":
        """Load a saved model, by default the shipped one, in evaluation mode.

        Args:
            path: a file, or the folder of a training run
            pilot_network: for a network of your own, an instance or its name as ``module.Class``
        """
        kind = custom.import_class(pilot_network) if isinstance(pilot_network, str) else None

        def build(saved: dict[str, Any]) -> "LiveModel":
            part = saved["pilot_network"]
            if isinstance(pilot_network, nn.Module):
                return cls(pilot_network)
            if kind is not None:
                return cls(custom.build(kind, part))
            if part.get("builtin") != "CausalNetwork":
                raise ValueError(
                    f"its network is a {part['custom']}, and loading never imports what a file "
                    "names. Name the class with --pilot-network, or with pilot_network= in Python."
                )
            return cls(CausalNetwork(**part["arguments"]))

        return saving.load(saving.locate(path, "live"), "LiveModel", build)


def taught(
    spectra: Tensor, microphone: Tensor, talker: Tensor, level: Tensor, state: LiveState
) -> LiveState:
    """Fit the linear filter and the spatial model to a given talker, in place of the network's.

    Args:
        spectra: the microphones after the echo canceller, ``(batch, frame, channel, 2, 256)``
        microphone: ``(batch, frame, 2, 256)``, the one that the network hears
        talker: likewise, the wanted part of that
        level: ``(batch, frame)``
        state: after the frames that precede these
    """
    regressors, past = wiener.stacked(spectra, state.wiener.past)
    fit = wiener.fitted(regressors, microphone - talker, level, state.wiener.covariance)
    scale = level[..., None, None]
    points = regressors[:, :, : spatial.VALUES] / scale[..., None]
    scatters = spatial.with_points(points, talker / scale, microphone / scale, state.scatters)
    return state._replace(wiener=wiener.WienerState(past, *fit), scatters=scatters)


def _recent_level(microphone: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stream's amplitude around each frame, and the new past.

    The long mean carries a talker's level through a pause. The short one bounds it, so that a jump
    of any size is forgotten in little over a second. Digital silence counts for neither.
    """
    frames = int(microphone.shape[1])
    levels = torch.cat([past, power(microphone)[..., _RUMBLE:].mean(2).sqrt()], 1)
    windows = levels[:, None] if frames == 1 else levels.unfold(1, _LONG, 1)
    long, short = (
        part.sum(2) / (part > _SILENCE).sum(2).clamp_min(1)
        for part in (windows, windows[..., -_SHORT:])
    )
    return torch.minimum(torch.maximum(long, short), 3 * short) + _SILENCE, levels[:, frames:]
