"""OGIVE frame by frame, with recursive covariances."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchive._arguments import MAX_CHANNELS, count
from torchive.extractor import checks
from torchive.functional import equations as fn
from torchive.kernels.plain import abs2
from torchive.pilots.stateful import causal_call

_FLOOR = 1e-2  # added to the source's and the pilot's power, whose means are one
_LOADING = 1e-5  # of a covariance's mean diagonal
_FAINTEST = 1e-30  # the least peak that is divided by


class OnlineState(NamedTuple):
    """What an :class:`OnlineOGIVEExtractor` remembers of a batch of streams.

    Attributes:
        covariance: ``C``, ``(batch, freq, channel, channel)``, a sum divided by ``peak²``
        weighted: ``V``, likewise
        separating: ``w``, ``(batch, freq, channel)``
        peak: ``(batch, freq)``, the recent peak of the mixture
        frames: ``(batch, 1)``, the sum of the weights that the past frames still have
        pilot_peak: ``(batch, freq)``, the recent peak of the pilot
        pilot_power: ``(batch, freq)``, the sum of its powers divided by ``pilot_peak²``
        network: the pilot network's state, or None
    """

    covariance: Tensor
    weighted: Tensor
    separating: Tensor
    peak: Tensor
    frames: Tensor
    pilot_peak: Tensor
    pilot_power: Tensor
    network: Any


class OnlineOGIVEExtractor(nn.Module):
    """Extract one talker from a multichannel STFT causally, with OGIVE_s steps after each frame.

    The source model is the offline extractor's ``"gauss"``, and the step its ``"implicit"`` one.

    Args:
        iterations: steps for each frame
        forgetting: the factor on the covariances for each frame. 0.99 remembers about 100.
        step_size: ``μ``. A small one is the paper's gradient step, and a large one goes to the
            optimum for the present covariances.
        threshold: a bin steps in ``w`` when the switch's criterion is below this, else in ``a``
        reference_channel: the microphone at which the talker's image is estimated
        pilot_network: a causal module, ``pilot, state = network(mixture, estimate, state)``. It
            gets each frame, and the output of the filter so far. ``state`` starts as None, and a
            network without memory may leave it out and return the pilot alone.

    Example:
        >>> x = torch.randn(1, 257, 4, 20, dtype=torch.complex64)
        >>> extractor = OnlineOGIVEExtractor()
        >>> first, state = extractor(x[..., :5])
        >>> rest, state = extractor(x[..., 5:], state)
    """

    def __init__(
        self,
        iterations: int = 1,
        *,
        forgetting: float = 0.99,
        step_size: float = 1e3,
        threshold: float = 0.1,
        reference_channel: int = 0,
        pilot_network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1, not {forgetting}")
        if not threshold >= 0:
            raise ValueError(f"threshold must be zero or more, not {threshold}")
        self.iterations = count("iterations", iterations, 1)
        self.forgetting, self.threshold = float(forgetting), float(threshold)
        (self.step_size,) = checks.schedule(step_size, 1, finite=False)
        self.reference_channel = count("reference_channel", reference_channel, -MAX_CHANNELS)
        self.pilot_network = pilot_network
        self._call = None if pilot_network is None else causal_call(pilot_network)

    def forward(
        self, x: Tensor, state: OnlineState | None = None, pilot: Tensor | None = None
    ) -> tuple[Tensor, OnlineState]:
        """Return the talker at the reference microphone, ``(batch, freq, time)``, and the state.

        Args:
            x: the next frames of a complex STFT, ``(batch, freq, channel, time)``. A value that
                is not finite counts as zero.
            state: from the last call on these streams, or None to start
            pilot: a signal that is strong where the target is, real or complex, at any scale:
                ``(batch, time)`` or ``(batch, freq, time)``. It multiplies a network's pilot.
        """
        state = self._checked(x, state, pilot)
        x = torch.where(x.isfinite(), x, 0)
        outputs = [x[:, :, 0, :0]]
        for t, frame in enumerate(x.unbind(3)):
            guide = None if pilot is None else pilot[..., t]
            output, state = self._advance(frame, guide, state)
            outputs.append(output[..., None])
        return torch.cat(outputs, 2), state

    def _checked(self, x: Tensor, state: OnlineState | None, pilot: Tensor | None) -> OnlineState:
        no_frames = isinstance(x, Tensor) and x.ndim == 4 and x.shape[3] == 0
        checks.spectrogram(x.new_empty(*x.shape[:3], 1) if no_frames else x)
        batch, bins, channels, _ = x.shape
        if not -channels <= self.reference_channel < channels:
            raise ValueError(
                f"reference_channel is {self.reference_channel}, but the channels are 0 to "
                f"{channels - 1}"
            )
        if pilot is not None:
            checks.pilot(pilot, x)
        if state is None:
            zero, level = (
                x.new_zeros(batch, bins, channels, channels),
                x.real.new_zeros(batch, bins),
            )
            start = self._identity(x, channels)[self.reference_channel].expand(batch, bins, -1)
            return OnlineState(zero, zero, start, level, level[:, :1], level, level, None)
        if isinstance(state, Tensor):
            raise TypeError("the second argument is the state: pass a pilot as pilot=")
        state = OnlineState(*state)
        if state.separating.shape != x.shape[:3] or state.separating.dtype != x.dtype:
            raise ValueError(
                f"the state is of a {state.separating.dtype} STFT with (batch, freq, channel) = "
                f"{tuple(state.separating.shape)}, but this one is {x.dtype} {tuple(x.shape[:3])}"
            )
        return state

    def _advance(
        self, frame: Tensor, pilot: Tensor | None, state: OnlineState
    ) -> tuple[Tensor, OnlineState]:
        """Return the output for one ``(batch, freq, channel)`` frame, and the state after it."""
        channel = self.reference_channel % frame.shape[2]
        reference = torch.full_like(state.peak, channel, dtype=torch.int64)[..., None]
        peak, keep = self._rescaled(state.peak, frame.abs().amax(2))
        x, keep = fn.scaled(frame, 1 / peak), keep[..., None, None]
        outer = x[..., None] * x[..., None, :].conj()
        state = state._replace(
            covariance=keep * state.covariance + outer,
            peak=peak,
            frames=self.forgetting * state.frames + 1,
        )
        covariance = self._loaded(state.covariance)
        w, a = fn.normalized(state.separating, covariance)

        if self._call is not None and self.pilot_network is not None:
            estimate = (a[..., channel] * fn.inner(w, frame))[..., None]
            found, memory = self._call(
                self.pilot_network, frame[..., None], estimate, state.network
            )
            checks.pilot(found, frame[..., None], "the network's pilot")
            found, state = found[..., 0], state._replace(network=memory)
            if pilot is not None and pilot.ndim != found.ndim:
                pilot, found = (p.reshape(len(x), -1) for p in (pilot, found))
            pilot = found if pilot is None else pilot * found

        # The source's power at the reference microphone in this frame, over its recent mean.
        shares = (abs2(a[..., channel]) + fn.TINY) * (peak / peak.amax(1, keepdim=True)).square()
        power = (shares * abs2(fn.inner(w, x))).sum(1, keepdim=True) / shares.sum(1, keepdim=True)
        power = power * state.frames
        if pilot is not None:
            relative, state = self._relative_power(pilot.reshape(len(x), -1), state)
            power = power * relative if pilot.ndim == 1 else relative
        weighted = keep * state.weighted + outer / (power + _FLOOR)[..., None, None]

        in_w = fn.switch_criterion(a.detach(), covariance.detach(), reference) < self.threshold
        metric, loaded = fn.step_metric(covariance, in_w), self._loaded(weighted)
        for _ in range(self.iterations):
            moved = fn.implicit_step(w, a, loaded, metric, in_w, self.step_size)
            w, a = fn.normalized(moved, covariance)
        output = a[..., channel] * fn.inner(w, x) * peak
        return output, state._replace(weighted=weighted, separating=w)

    def _rescaled(self, last: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Return a new peak, and the factor that forgets an old sum and brings it to that scale.

        Sums of powers are held relative to a peak, so that no level overflows or underflows.
        """
        faded = last * self.forgetting**0.5
        peak = torch.maximum(faded, size.detach()).clamp_min(_FAINTEST)
        return peak, (faded / peak).square()

    def _relative_power(self, pilot: Tensor, state: OnlineState) -> tuple[Tensor, OnlineState]:
        """Return the pilot's power over its recent mean."""
        pilot = torch.where(pilot.isfinite(), pilot, 0)
        pilot = pilot if pilot.is_complex() else pilot.to(state.peak.dtype)
        peak, keep = self._rescaled(state.pilot_peak, pilot.abs().to(state.peak.dtype))
        power = abs2(pilot * (1 / peak)).to(peak.dtype)
        total = keep * state.pilot_power + power
        relative = power * state.frames / total.clamp_min(1e-6)
        return relative, state._replace(pilot_peak=peak, pilot_power=total)

    def _loaded(self, covariance: Tensor) -> Tensor:
        mean = covariance.diagonal(dim1=2, dim2=3).real.mean(2)[..., None, None]
        ridge = torch.where(mean > 1e-12, _LOADING * mean, 1)
        return covariance + ridge * self._identity(covariance, covariance.shape[2])

    @staticmethod
    def _identity(like: Tensor, size: int) -> Tensor:
        return torch.eye(size, dtype=like.dtype, device=like.device)
