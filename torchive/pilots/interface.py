"""What the extractor tells a pilot network, beside the mixture and the estimate."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchive.functional.mixture import Mixture
from torchive.kernels import ops
from torchive.kernels.split import like


class Unrolling:
    """The context of one batch, which the extractor shares with each call of the network.

    A network gets it if its ``forward`` has an argument named ``unrolling``.

    Attributes:
        final: true once the iterations are over, and the answer is a mask for the Wiener filter
        memory: empty at a batch's first call. What a network puts here is there at the next.
        valid: ``(batch, time)``, true on each item's own frames
        channels: the number of microphones
    """

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture
        self.final = False
        self.memory: dict[str, Any] = {}
        self.valid, self.channels = mixture.valid, mixture.channels

    @classmethod
    def of(cls, mixture: Tensor, lengths: Tensor | None = None) -> "Unrolling":
        """Make one for ``(batch, freq, channel, time)``, to call a network by hand."""
        return cls(Mixture(mixture, lengths, 0))

    def microphone(self) -> Tensor:
        """Return the reference microphone, ``(batch, freq, time)``, with zeros for padding."""
        mixture = self._mixture
        return mixture.filtered(mixture.unit_vector() * mixture.peaks[..., None])

    def whitened(self) -> Tensor:
        """Return ``xᴴC⁻¹x`` over its mean in time: large where a point's direction is rare."""
        mixture = self._mixture
        covariance = mixture.covariance
        identity = like(covariance, mixture.index == mixture.index[:, None])
        copies = covariance[:, :, None].expand(-1, -1, self.channels, -1, -1)
        inverse = ops.solve(copies, identity.expand(covariance.shape)).mT
        form = ops.quadratic_form(mixture.packed, inverse, mixture.frames)
        return mixture.relative(form.clamp_min(0))

    @property
    def average(self) -> Callable[[Tensor], Tensor]:
        """A function for the mean of ``(batch, n, time)`` over each item's valid frames."""
        # If this were a method, storing it in ``memory`` would make a reference cycle.
        return self._mixture.average

    def power(self, pilot: Tensor) -> Tensor:
        """Return the power of a pilot or guide at any scale, with a peak near one."""
        return self._mixture.pilot_power(pilot)
