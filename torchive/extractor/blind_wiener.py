"""A multichannel Wiener filter without a network: the noise is estimated in speech pauses."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.extractor.scores import Sparse
from torchive.functional import equations as fn
from torchive.functional.mixture import FLOOR, Mixture
from torchive.kernels import ops

_LEAST_GAIN = 0.05
_BAND = 32  # Bins in a band.
# How reverberation spreads a frame's power: to the frame before, itself, and the four after.
_DECAY = (0.25, 1.0, 0.5, 0.25, 0.125, 0.0625)
_CLEAN = 10**-2.2  # With this share of noise, filtering does as much harm as good.


def _noise_covariance(mixture: Mixture, power: Tensor | None, w: Tensor, a: Tensor) -> Tensor:
    """Return the covariance of the frames in which the output is quiet and the residual is not."""
    # A time-frequency pilot is not used: it is low at the noise's peaks, which would bias this.
    model = Sparse(mixture, None if power is None or power.ndim == 3 else power)
    pause = (10 / (model.variance(w, a) + 9)) ** 2  # This is a quarter at 10 dB below the mean.
    # Silent frames are left out, or an interferer would seem to pause with the talker.
    rest = fn.scaled(mixture.unit_vector() - mixture.projected(w, a), mixture.levels)
    rest_power = ops.pooled_power(mixture.packed, rest, mixture.frames)
    heard = 1.001 - mixture.inverse_power(rest_power, 0.3)
    return mixture.weighted(mixture.relative(pause * heard))


def _cleanness(mixture: Mixture, own: Tensor) -> Tensor:
    """Return ``(batch, 1, 1)``: one if a filter removes only the talker's reverberation, else zero.

    Reverberation keeps within a few times its usual share of the output's recent power, and dies
    away in a pause. The residual's power beyond that, and in its quietest frame, counts as noise.
    """

    def bands(separating: Tensor) -> Tensor:
        points = mixture.power(fn.scaled(separating, mixture.levels))
        return pad(points, (0, 0, 0, -mixture.bins % _BAND)).unflatten(1, (-1, _BAND)).sum(2)

    output, rest = bands(own), bands(mixture.unit_vector() - own)
    padded, recent = pad(output, (len(_DECAY) - 2, 1)), 0 * output
    for start, share in enumerate(reversed(_DECAY)):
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
    total, pauses = mixture.covariance, _noise_covariance(mixture, power, separating, mixing)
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
