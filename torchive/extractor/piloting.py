"""The pilot (Nesta and Koldovský, 2017) of one batch: the caller's, or a network's."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchive.extractor import checks
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.kernels import native, ops
from torchive.pilots import Unrolling


def keywords(network: nn.Module) -> tuple[str, ...]:
    """Return the optional arguments that a network's ``forward`` takes."""
    try:
        parameters = inspect.signature(network.forward).parameters
    except (TypeError, ValueError):
        return ()
    return tuple(name for name in ("lengths", "guide", "unrolling") if name in parameters)


class Piloting:
    """Calls a network, if there is one, with the ``accepted`` optional arguments.

    Attributes:
        power: the latest pilot's power, or None while there is no pilot
    """

    def __init__(
        self,
        mixture: Mixture,
        pilot: Tensor | None,
        network: nn.Module | None,
        accepted: tuple[str, ...],
    ) -> None:
        self.mixture, self.network, self.unrolling = mixture, network, Unrolling(mixture)
        offered = {"lengths": mixture.lengths, "guide": pilot, "unrolling": self.unrolling}
        self.extras = {name: offered[name] for name in accepted}
        self.given = None if pilot is None or "guide" in accepted else mixture.pilot_power(pilot)
        self.power = self.given if network is None else None
        self.x = mixture.original
        if network is not None and mixture.lengths is not None:
            self.x = torch.where(mixture.valid[:, None, None], self.x, 0)

    def update(self, separating: Tensor) -> None:
        """Have the network make a pilot from a filter's output."""
        mixture, given = self.mixture, self.given
        answer = self._call(mixture.filtered(fn.scaled(separating, mixture.peaks)))
        power = mixture.pilot_power(self._checked(answer))
        if given is not None and given.ndim != power.ndim:
            power, given = (p[:, None] if p.ndim == 2 else p for p in (power, given))
        self.power = power if given is None else power * given

    def masked_estimate(self, estimate: Tensor) -> Tensor:
        """Apply the network's final masks to an estimate, at the scale of ``mixture.packed``."""
        mixture = self.mixture
        self.unrolling.final = True
        answer = self._call(fn.rescaled(estimate, mixture.peaks))
        if not isinstance(answer, tuple):
            return ops.masked(estimate, self._mask(answer).abs().clamp_max(1))
        own, other = map(self._mask, answer)
        return remixed(estimate, mixture.microphone(), own, other)

    def _call(self, estimate: Tensor) -> Any:
        assert self.network is not None
        return self.network(self.x, estimate, **self.extras)

    def _checked(self, answer: Any) -> Tensor:
        checks.pilot(answer, self.x, "the pilot network's result")
        return answer

    def _mask(self, answer: Any) -> Tensor:
        """Return an answer as real ``(batch, freq, time)``, with zeros for padding."""
        mixture, mask = self.mixture, self._checked(answer)
        mask = (mask.abs() if mask.is_complex() else mask).to(mixture.peaks.dtype)
        mask = mask[:, None] if mask.ndim == 2 else mask
        if mixture.lengths is not None:
            mask = torch.where(mixture.valid[:, None], mask, 0)
        return mask.expand(-1, mixture.bins, -1)


@native.or_kernel
def remixed(estimate: Tensor, microphone: Tensor, own: Tensor, other: Tensor) -> Tensor:
    """Return the masked estimate plus the masked rest. A mask's magnitude counts, up to one."""
    own, other = own.abs().clamp_max(1), other.abs().clamp_max(1)
    return ops.masked(estimate, own - other) + ops.masked(microphone, other)
