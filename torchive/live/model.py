"""One step of a live stream: echo canceller, linear filter and network, on spectra."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchive.kernels import native
from torchive.kernels.recursions import TINY, power
from torchive.live import reference, spatial, wiener
from torchive.live.echo import initial_echo_state, subtract_echo
from torchive.live.loop import LONG, LiveState, hear, learn
from torchive.pilots import custom
from torchive.pilots.causal import BINS, CausalNetwork, Estimates, Heard
from torchive.pilots.stateful import causal_call
from torchive.weights import saving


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
            like.new_zeros(len(like), LONG - 1),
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
        heard, level, regressors, state = hear(spectra, errors, residual, state)
        estimates, network = self._estimate(heard, one_talker, state.network)
        state = learn(heard, estimates, level, regressors, state._replace(network=network))
        return Step(estimates, heard, level, state)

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
