"""A source's spatial image: the source as each microphone hears it."""

import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.functional.mixture import FLOOR, Mixture
from torchive.kernels.plain import abs2
from torchive.kernels.precision import product, widened


def spatial_image(x: Tensor, source: Tensor, reference: Tensor) -> Tensor:
    """Return a source at every microphone, from an estimate of it at one of them.

    A relative transfer function (Gannot et al., 2001) carries the estimate to each microphone. It
    misses the reverberation that outlasts the STFT's window. So what it leaves of the mixture is
    masked where the source dominates, and a multichannel Wiener filter fitted to that is added.

    Args:
        x: the mixture's STFT, ``(batch, freq, channel, time)``
        source: ``(batch, freq, time)``. Frames in which it is zero are ignored, like padding.
        reference: ``(batch,)``, the channel that ``source`` belongs to, where it is kept as it is
    """
    mixture = Mixture(torch.where((source != 0).any(1)[:, None, None], x, 0), None, 0)
    x, y = mixture.packed[..., : mixture.frames], fn.rescaled(source, 1 / mixture.peaks)[:, :, None]
    is_reference = (mixture.index == reference[:, None])[:, None, :, None]
    microphone = (x * is_reference).sum(2, keepdim=True)

    # The floor bounds the transfer function in bins where the estimate is unlike the microphone.
    power = abs2(y)
    cross = product(x, y.mH) / (power.sum(3, keepdim=True) + FLOOR)
    own = (cross * is_reference).sum(2, keepdim=True)
    transfer = cross * own.conj() / abs2(own).clamp_min(0.25)

    # The mask is shifted so that it averages to zero over the noise, which then cancels in the fit.
    noise = abs2(microphone - y) + FLOOR
    mask = (power / (power + noise)).square()
    leak = ((mask * noise).sum(3, keepdim=True) / noise.sum(3, keepdim=True)).clamp_max(0.5)
    mask = (mask - leak) / (1 - leak)
    moment = product(x, (mask * (x - transfer * microphone)).mH) / mixture.frames
    filters = torch.linalg.solve_ex(widened(mixture.covariance), widened(moment))[0].to(x.dtype)
    image = fn.rescaled(transfer * y + product(filters.mH, x), mixture.peaks[..., None])
    return torch.where(is_reference, source[:, :, None], image)
