"""Hand the weights of the recurrent networks to their kernels."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchive.kernels import native
from torchive.kernels.recursions import checked, compiled

_BANDS = 26


def tiled(layer: nn.Linear | nn.LSTM) -> Tensor:
    """Return a layer's weights and bias in the layout that the kernels read."""
    if isinstance(layer, nn.LSTM):
        *weights, first, second = layer.parameters()
        return _tiled(torch.cat(weights, 1), first + second)
    return _tiled(layer.weight, layer.bias)


def _tiled(weight: Tensor, bias: Tensor) -> Tensor:
    whole = pad(torch.cat([weight, bias[:, None]], 1), (0, 0, 0, -len(bias) % 16))
    return whole.unflatten(0, (-1, 16)).mT.flatten()


def both_ways(state: Tensor, ahead: nn.LSTM, back: nn.LSTM, out: nn.Linear) -> Tensor | None:
    """Return ``state`` plus the bands' bidirectional LSTM on it, or None if no kernel can."""
    frames, batch, bands, width = state.shape
    if torch.is_grad_enabled() or not compiled("both_ways", state) or bands != _BANDS:
        return None
    if ahead.hidden_size % 16 or out.weight.dtype != state.dtype:
        return None
    first, second = out.weight.chunk(2, 1)
    parts = tiled(ahead), _tiled(first, out.bias), tiled(back), _tiled(second, 0 * out.bias)
    state = checked(state, frames, batch, bands, width)
    sizes, result = (frames, batch, width, ahead.hidden_size), state.clone()
    native._call("both_ways", state.dtype, *sizes, torch.cat(parts), state, result)
    return result
