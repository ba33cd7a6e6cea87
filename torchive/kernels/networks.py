"""Hand the weights of the networks to their kernels."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchive.kernels import native
from torchive.kernels.recursions import checked

_BANDS = 26


def tiled(layer: nn.Linear | nn.LSTM) -> Tensor:
    """Return a layer's weights and bias in the layout that the kernels read."""
    if isinstance(layer, nn.LSTM):
        *weights, first, second = layer.parameters()
        return _tiled(torch.cat(tuple(weights), 1), first + second)
    return _tiled(layer.weight, layer.bias)


def _tiled(weight: Tensor, bias: Tensor | None = None) -> Tensor:
    bias = weight.new_zeros(len(weight)) if bias is None else bias
    whole = pad(torch.cat([weight, bias[:, None]], 1), (0, 0, 0, -len(bias) % 16))
    return whole.unflatten(0, (-1, 16)).mT.flatten()


def dense(layer: nn.Linear, values: Tensor) -> Tensor | None:
    """Return ``layer(values)``, or None if no kernel can. MKL is half as fast on AMD's CPUs."""
    outputs, inputs = layer.weight.shape
    if not _serves(values, layer.weight) or outputs % 32:
        return None
    x, weight = checked(values, *values.shape[:-1], inputs), checked(layer.weight, outputs, inputs)
    bias = x.new_zeros(outputs) if layer.bias is None else checked(layer.bias, outputs)
    out = x.new_empty(*x.shape[:-1], outputs)
    native._call("dense", x.dtype, x.numel() // inputs, inputs, outputs, weight, bias, x, out)
    return out


def postfilter_block(block: Any, state: Tensor) -> Tensor | None:
    """Return what a block of the post-filter makes of one clip, or None if no kernel can."""
    frames, batch, _, band_width = state.shape
    width, full = block.gather.out_features, block.full_band.ahead.hidden_size
    fits = batch == 1 and width % 80 == 0 and band_width % 48 == 0
    if not fits or not _serves(state, block.gather.weight):
        return None
    x = checked(state, frames, 1, _BANDS, band_width).clone()
    scratch = x.new_empty(2, frames, 4 * full), x.new_empty(frames, 2 * full)
    weights, out = _block_weights(block), torch.empty_like(x)
    native._call("postfilter_block", x.dtype, frames, width, band_width, weights, x, *scratch, out)
    return out


def _block_weights(block: Any) -> Tensor:
    full, each = block.full_band, block.each_band
    lstms, halves = (full.ahead, full.back), each.out.weight.chunk(2, 1)
    parts = [tiled(block.narrow), tiled(block.gather)]
    parts += [_tiled(lstm.weight_ih_l0, lstm.bias_ih_l0) for lstm in lstms]
    parts += [_tiled(lstm.weight_hh_l0, lstm.bias_hh_l0) for lstm in lstms]
    parts += [tiled(full.out), tiled(block.widen), tiled(each.ahead)]
    parts += [_tiled(halves[0], each.out.bias), tiled(each.back), _tiled(halves[1])]
    return torch.cat(parts)


def _serves(values: Tensor, weight: Tensor) -> bool:
    plain = not torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")
    single = weight.is_cpu and weight.dtype == values.dtype == torch.float32
    return plain and single and native.serves(values, backward=False)
