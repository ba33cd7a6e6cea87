"""A Wiener filter that needs no network: it learns the background from the talker's pauses."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.extractor.scores import Sparse
from torchive.functional import equations as fn
from torchive.functional.mixture import FLOOR, Mixture
from torchive.kernels import ops

_LEAST_GAIN = 0.05
_BAND = 32  # bins
_ECHOES = (0.25, 1.0, 0.5, 0.25, 0.125, 0.0625)  # of a frame's power, from the frame before it on
_CLEAN = 10**-2.2  # the share of other sound at which separating does as much harm as good


def _background(
    mixture: Mixture, power: Tensor | None, separating: Tensor, mixing: Tensor
) -> Tensor:
    """Return the covariance of the frames in which the output is quiet and the rest is not."""
    # A mask is low where the background happens to be loud, so its points would overstate it.
    model = Sparse(mixture, None if power is None or power.ndim == 3 else power)
    pause = (10 / (model.variance(separating, mixing) + 9)) ** 2  # a quarter at 10 dB down
    # Frames in which nobody speaks would make a rival seem to pause with the talker.
    rest = fn.scaled(mixture.unit_vector() - mixture.projected(separating, mixing), mixture.levels)
    heard = 1.001 - mixture.weakness(ops.pooled_power(mixture.packed, rest, mixture.frames), 0.3)
    return mixture.weighted(mixture.relative(pause * heard))


def _cleanness(mixture: Mixture, own: Tensor) -> Tensor:
    """Return ``(batch, 1, 1)``: one if a filter removes only the talker's reverberation, else zero.

    Reverberation keeps within a few times its usual share of the output's recent power, and dies
    away in a pause. What the rest has beyond that, and in its quietest frame, is other sound.
    """

    def bands(separating: Tensor) -> Tensor:
        points = mixture.power(fn.scaled(separating, mixture.levels))
        return pad(points, (0, 0, 0, -mixture.bins % _BAND)).unflatten(1, (-1, _BAND)).sum(2)

    output, rest = bands(own), bands(mixture.unit_vector() - own)
    padded, recent = pad(output, (len(_ECHOES) - 2, 1)), 0 * output
    for start, share in enumerate(reversed(_ECHOES)):
        recent = recent + share * padded[..., start : start + mixture.frames]
    beyond = (rest - 5 * mixture.relative(recent) * mixture.average(rest)).relu().sum(1)
    total = mixture.average((output + rest).sum(1)) + FLOOR
    quietest = torch.where(mixture.valid, rest.sum(1), total).amin(1, keepdim=True)
    other = (mixture.average(beyond) + quietest) / total
    return (1 + (other / _CLEAN) ** 3).reciprocal()[..., None]


def wiener(mixture: Mixture, power: Tensor | None, separating: Tensor, mixing: Tensor) -> Tensor:
    """Return the extracted filter, with less noise and more of the talker's reverberation.

    Let ``N`` be the covariance in the pauses, and ``λ`` a direction's power in ``N`` over that in
    ``C``: zero for the talker, and one for the background. The output is turned down in bins whose
    ``λ`` is above the mean, so a talker without pauses keeps their level. What it leaves of the
    reference microphone is added back with the gain ``(1 − λ)/(1 + λ)²``. That is Wiener's
    ``1 − λ``, flattened where errors in ``N`` would let the background in. A recording with no
    background is left as it is.
    """
    total, pauses = mixture.covariance, _background(mixture, power, separating, mixing)
    own = mixture.projected(separating, mixing)

    share = fn.product_and_form(pauses, separating)[1].clamp_max(1)
    level = fn.product_and_form(total, own)[1] * mixture.levels.square()
    usual = (share * level).sum(1, keepdim=True) / (level.sum(1, keepdim=True) + FLOOR)
    gain = (1 - share + usual).clamp(_LEAST_GAIN, 1)

    rest, both = mixture.unit_vector() - own, total + pauses
    for matrix in (total - pauses, total):
        rest = ops.solve(both, ops.multiply(matrix, rest)[0])
    result = fn.scaled(own, gain) + rest
    return result + (mixture.unit_vector() - result) * _cleanness(mixture, own)
