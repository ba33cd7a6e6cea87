"""The pilot network that ships with the package."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchive.functional import equations as fn
from torchive.functional.mixture import FLOOR
from torchive.kernels import native, networks, ops
from torchive.kernels.plain import largest
from torchive.kernels.precision import product, widened, without_autocast
from torchive.pilots.interface import Unrolling

__all__ = ["PilotNetwork"]

_BINS = 2049  # A 256 ms window has these bins up to 8 kHz. Higher ones use the top band's weights.
_BIN_WIDTH = 8000 / (_BINS - 1)
_QUIET = 1e-3  # The floor of the log-power features, relative to a bin's mean power.
_CONTEXT = 4  # The full-band path passes this many features to each band.
_TERMS = 5  # A logit sums a constant, the output, the residual, the whitened mixture, the guide.


def _band_of_bin(bands: int) -> Tensor:
    """Split the bins into bands that are evenly wide on the mel scale."""
    mel = torch.log1p(torch.arange(_BINS, dtype=torch.float64) * _BIN_WIDTH / 700)
    return (mel / mel[-1] * bands).long().clamp_max(bands - 1)


def _log(power: Tensor) -> Tensor:
    return (power + _QUIET).log()


def _shifted(values: Tensor, step: int) -> Tensor:
    """Put each frame of ``(batch, time, width)`` beside those ``step`` before and after it."""
    padded = F.pad(values, (0, 0, step, step))
    return torch.cat([padded[:, : -2 * step], values, padded[:, 2 * step :]], -1)


def _band_sums(members: Tensor, points: Tensor) -> Tensor:
    with without_autocast(points):
        return product(members, points[:, :_BINS])


def estimate_powers(
    estimate: Tensor, gain: Tensor, microphone: Tensor, band: Tensor, members: Tensor, floor: float
) -> tuple[Tensor, ...]:
    """Return the log-powers of the scaled estimate and the residual, then their bands' powers."""
    estimate = fn.rescaled(estimate, gain)
    own, rest = (ops.power(part).to(members.dtype) for part in (estimate, estimate - microphone))
    sums = _band_sums(members, own), _band_sums(members, rest)
    return (own + floor).log(), (rest + floor).log(), *sums


class _EstimatePowers(torch.autograd.Function):
    """The kernels of :func:`estimate_powers`, where only the estimate may need a gradient."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        *tensors, ctx.floor = inputs
        ctx.save_for_backward(*tensors)
        return native.estimate_powers(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        inputs: Any = *ctx.saved_tensors, ctx.floor
        if native.serves(*grads, backward=True) and not torch.is_grad_enabled():
            return *native.estimate_powers(*inputs, *grads), *[None] * 5
        with torch.enable_grad():  # For a second derivative, autograd must see the equations.
            found = torch.autograd.grad(
                estimate_powers(*inputs), inputs[0], grads, create_graph=True
            )
        return *found, *[None] * 5


@native.or_kernel
def point_logits(
    terms: Tensor, band: Tensor, own: Tensor, rest: Tensor, whitened: Tensor, guide: Tensor | None
) -> Tensor:
    """Sum each point's log-powers with its band's weights, ``(term, batch, band, time)``."""
    offset, *slopes = terms.to(own.dtype).unbind()
    logits = (3 * offset).index_select(1, band)
    for slope, points in zip(slopes, (own, rest, whitened, guide), strict=True):
        if points is not None:
            logits = torch.addcmul(logits, slope.contiguous().index_select(1, band), points)
    return logits


class _Linear(nn.Linear):
    """A linear layer that avoids TF32, whose rounding errors the iterations would amplify."""

    def forward(self, values: Tensor) -> Tensor:
        if (result := networks.dense(self, values)) is not None:
            return result
        if widened(self.weight) is self.weight:
            return super().forward(values)
        result = product(values, self.weight.mT)
        return result if self.bias is None else result + self.bias


def _head(width: int, *offsets: float) -> nn.Linear:
    """Make an output layer with a logit for each offset, which first follows output and guide."""
    head = _Linear(width, _TERMS * len(offsets))
    with torch.no_grad():
        head.weight.mul_(0.2)
        head.bias.copy_(torch.tensor([[k, 0.3, -0.1, 0, 0.3] for k in offsets]).flatten())
    return head


class PilotNetwork(nn.Module):
    """Estimate time-frequency masks of the target, for any number and layout of microphones.

    Its features are powers, each relative to its bin's mean: of the current output, of the residual
    at the reference microphone, of the whitened mixture, and of the guide. A full-band path of
    dilated convolutions reads all mel bands, and keeps its state between calls. A small sub-band
    path, shared by the bands, gives the weights that sum a point's log-powers to its logit.

    It needs the default :class:`~torchive.STFT`, at any sample rate.

    Args:
        bands: mel bands up to 8 kHz, at most 256
        width: channels of the full-band path
        band_width: channels of the sub-band path
        dilations: of the full-band path's convolutions in time
    """

    band_of_bin: Tensor

    def __init__(
        self,
        bands: int = 64,
        width: int = 128,
        band_width: int = 16,
        dilations: tuple[int, ...] = (1, 2, 5),
    ) -> None:
        super().__init__()
        if not (0 < bands <= 256 and 0 < width <= 4096 and 0 < band_width <= 1024):
            raise ValueError("bands may be 1 to 256, width 1 to 4096 and band_width 1 to 1024")
        if len(dilations) > 32 or not all(0 < step <= 4096 for step in dilations):
            raise ValueError("there may be up to 32 dilations, each positive and up to 4096")
        self.bands, self.dilations = bands, tuple(dilations)
        self.arguments = dict(bands=bands, width=width, band_width=band_width, dilations=dilations)
        self.register_buffer("band_of_bin", _band_of_bin(bands), persistent=False)

        self.hear_mixture = _Linear(4 * bands + 2, width)
        self.hear_estimate = _Linear(2 * bands + 6, width)
        self.convolutions = nn.ModuleList(_Linear(3 * width, width) for _ in dilations)
        self.summarize = _Linear(2 * width, width)
        self.to_bands = _Linear(width, _CONTEXT * bands)

        self.band_identity = nn.Parameter(torch.zeros(band_width, bands))
        self.band_in = _Linear(_CONTEXT + 5, band_width, bias=False)
        self.band_summary = _Linear(3 * band_width + 4, 2 * band_width)
        self.band_bias = _Linear(2 * band_width, band_width)
        self.band_mix = _Linear(band_width, band_width, bias=False)
        self.pilot_head = _head(band_width, -0.5)
        self.mask_head = _head(band_width, 0.5, -0.7)

    def forward(
        self,
        mixture: Tensor,
        estimate: Tensor,
        lengths: Tensor | None = None,
        guide: Tensor | None = None,
        unrolling: Unrolling | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return a pilot, or two masks if ``unrolling.final``. Each is ``(batch, freq, time)``.

        Args:
            mixture: ``(batch, freq, channel, time)``
            estimate: ``(batch, freq, time)``, the talker so far, at the reference microphone
            lengths: ``(batch,)``, each item's frames
            guide: the pilot that the extractor was given
            unrolling: from the extractor. Without it this is a first call, for microphone 0.
        """
        if unrolling is None:
            unrolling = Unrolling.of(mixture, lengths)
        if "state" not in unrolling.memory:
            unrolling.memory["state"] = BatchState(self, unrolling, unrolling.whitened(), guide)
        *_, answer = unrolling.memory["state"].predict(estimate, unrolling.final)
        return answer


class BatchState:
    """One batch's fixed features and recurrent state. Band tensors are ``(batch, band, time)``."""

    def __init__(
        self, network: PilotNetwork, unrolling: Unrolling, whitened: Tensor, guide: Tensor | None
    ) -> None:
        self.network, self.dtype = network, network.band_identity.dtype
        self.average, self.valid = unrolling.average, unrolling.valid
        self.mean = self.valid.to(self.dtype) / self.valid.sum(1, keepdim=True).clamp_min(1)
        microphone = unrolling.microphone()
        batch, bins, self.frames = microphone.shape
        bands, device = network.bands, microphone.device

        position = torch.arange(bins, device=device)
        self.band = network.band_of_bin[position.clamp_max(_BINS - 1)]
        # Bins above 8 kHz contribute to no band's features.
        self.members = self.band[:_BINS] == torch.arange(bands, device=device)[:, None]
        self.members = self.members.to(self.dtype)
        sizes = self.members.sum(1)
        self.sizes = sizes.clamp_min(1)[:, None]
        self.present = sizes.clamp_max(1)[:, None]

        peak = largest(microphone, (1, 2))[:, None]
        scale = torch.where(peak > 1e-25, peak, 1).reciprocal()  # This prevents overflow.
        level = self.average(ops.power(fn.rescaled(microphone, scale)))[..., 0]
        loudness = level[:, :_BINS].mean(1, keepdim=True) + FLOOR
        self.gain = scale * (level + 1e-9 * loudness).rsqrt()  # This gives each bin unit power.
        self.microphone = fn.rescaled(microphone, self.gain)
        spectrum = self.pooled((level / loudness).to(self.dtype)[..., None])
        self.spectrum = (spectrum + 1e-7).log() / 4

        whitened = whitened.to(self.dtype)
        self.whitened = _log(whitened)

        # A constant guide, an empty one and none at all are the same to the network.
        self.guide: Tensor | None = None
        guide_bands = self.spectrum.new_zeros(batch, bands, self.frames)
        if guide is not None:
            guide = unrolling.power(guide)
            guide = guide[:, None] if guide.ndim == 2 else guide
            guide = ((guide + FLOOR) / (self.average(guide) + FLOOR)).to(self.dtype)
            self.guide = _log(guide) - _log(guide.new_ones(()))
            pooled = guide if guide.shape[1] == 1 else self.pooled(guide)
            guide_bands = (_log(pooled) - _log(guide.new_ones(()))) / 3 * self.present

        reference = self.pooled(ops.power(self.microphone).to(self.dtype))
        self.static = [self.feature(reference), self.feature(self.pooled(whitened)), guide_bands]
        self.guided = self.average(guide_bands.square()).mean(1, keepdim=True).mul(4).tanh()
        self.size = torch.full_like(self.guided, 2 / int(unrolling.channels))
        columns = [*self.static, self.spectrum * self.present, self.guided, self.size]
        self.base = network.hear_mixture(self.by_frame(columns))
        self.state = torch.zeros_like(self.base)
        self.calls = 0

    def pooled(self, points: Tensor) -> Tensor:
        """Average ``(batch, freq, time)`` over the bins of each band."""
        return _band_sums(self.members, points) / self.sizes

    def feature(self, power: Tensor) -> Tensor:
        return (_log(power) + 2) / 2 * self.present

    def by_frame(self, columns: list[Tensor]) -> Tensor:
        return torch.cat([c.expand(-1, -1, self.frames) for c in columns], 1).mT

    def full_band(self, output: Tensor, rest: Tensor, features: list[Tensor], last: bool) -> Tensor:
        """Update the state, ``(batch, time, width)``, and return it normalised."""
        network = self.network
        spectrum = (4 * self.spectrum).exp() * self.sizes * self.present
        share = spectrum / spectrum.sum(1, keepdim=True)
        totals = [(power * share).sum(1, keepdim=True) for power in (output, rest)]
        columns = [
            *features,
            *(_log(total) / 2 + 1 for total in totals),
            *(self.average(total) for total in totals),
            torch.full_like(self.size, 1 / (1 + self.calls)),
            torch.full_like(self.size, float(last)),
        ]
        state = self.state / 2 + self.base + network.hear_estimate(self.by_frame(columns))
        valid, width = self.valid[..., None], (network.summarize.out_features,)
        for layer, step in zip(network.convolutions, network.dilations, strict=True):
            state = state + layer(_shifted(F.silu(F.layer_norm(state, width)) * valid, step))
            if layer is network.convolutions[0]:
                # Means over all frames and over the loud ones act as a speaker embedding.
                active = F.silu(F.layer_norm(state, width)).mT
                loud = totals[0] / (self.average(totals[0]) + _QUIET)
                summary = torch.cat([self.average(active), self.average(active * loud)], 1)
                state = state + network.summarize(summary.mT)
        self.state = state
        return F.layer_norm(state, width)

    def sub_band(self, state: Tensor, output: Tensor, features: list[Tensor], last: bool) -> Tensor:
        """Return the weights of each band's logits, ``(term, batch, band, time)``."""
        network = self.network
        batch, bands, frames = output.shape

        def apply(layer: nn.Linear, values: Tensor) -> Tensor:
            return product(layer.weight, values.flatten(1)).view(-1, batch, bands, frames)

        context = network.to_bands(state).view(batch, frames, _CONTEXT, bands).permute(2, 0, 3, 1)
        local = torch.cat([context, *(f[None] for f in features + self.static)])
        hidden = (apply(network.band_in, local) + network.band_identity[:, None, :, None]).relu_()
        # Means over time show, for instance, whether the output or the residual is the talker.
        weights = torch.stack([torch.ones_like(output), *features], 2)
        weights = weights * self.mean[:, None, None]
        means = product(weights.flatten(0, 1), hidden.flatten(1, 2).permute(1, 2, 0))
        statistics = [self.spectrum, self.average(output), self.guided, self.size]
        summary = [means.reshape(batch, bands, -1), *(f.expand(-1, bands, -1) for f in statistics)]
        bias = network.band_bias(F.silu(network.band_summary(torch.cat(summary, -1))))
        hidden = (
            hidden + (apply(network.band_mix, hidden) + bias.permute(2, 0, 1)[..., None]).relu_()
        )
        head = network.mask_head if last else network.pilot_head
        return apply(head, hidden) + head.bias[:, None, None, None]

    def predict(self, estimate: Tensor, last: bool) -> Iterator[Any]:
        """Yield None between the costly steps, and then the network's answer."""
        inputs = estimate, self.gain, self.microphone, self.band, self.members, _QUIET
        fused = native.serves(self.microphone, backward=False) and native.readable(estimate)
        output, rest, *sums = (_EstimatePowers.apply if fused else estimate_powers)(*inputs)
        output_bands, rest_bands = (total / self.sizes for total in sums)
        features = [self.feature(output_bands), self.feature(rest_bands)]
        yield None
        state = self.full_band(output_bands, rest_bands, features, last)
        yield None
        points = (output, rest, self.whitened, self.guide)
        self.calls += 1
        weights = self.sub_band(state, output_bands, features, last).split(_TERMS)
        yield None
        masks = [point_logits(terms, self.band, *points).sigmoid_() for terms in weights]
        yield tuple(masks) if last else (masks[0] + FLOOR**2).sqrt_()
