"""A track's image at every microphone, by least squares in each bin (projection back)."""

from torch import Tensor

from torchive.stages.chunk import Chunk
from torchive.stages.levels import power, ratio, smooth

_REACH = 1.5  # seconds on either side of a frame, so that a talker may move
_PRIOR = 0.5  # the whole chunk's weight, where those seconds have one


def images(chunk: Chunk, samples: Tensor, channel: int) -> Tensor:
    """Return ``(channel, time)``: a track of one microphone, as each microphone hears it."""
    if chunk.isolated:
        result = samples.new_zeros(chunk.waveform.shape)
    else:
        track, reach = chunk.module.analyze(samples[None])[0, :, None], round(_REACH / chunk.hop)
        products = chunk.x * track.conj()
        products = smooth(products, reach) + _PRIOR * products.mean(-1, keepdim=True)
        own = products[:, channel, None]
        transfer = ratio(products * own.conj(), power(own))
        result = chunk.module.synthesize((transfer * track).transpose(0, 1), chunk.length)
    result[channel] = samples
    return result
