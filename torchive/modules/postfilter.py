"""The network that follows the linear filter, and takes out the noise that it left."""

import math
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchive._arguments import count
from torchive.functional.frames import ShortFrames
from torchive.kernels import networks, ops
from torchive.kernels.plain import frame_mask
from torchive.weights import saving

_GROUPS = ((12, 4), (10, 8), (4, 32))  # bands, and the bins of 31.25 Hz in each
_BANDS = sum(bands for bands, _ in _GROUPS)
_BINS = sum(bands * bins for bands, bins in _GROUPS)  # up to 8 kHz
_TOP = 192  # the first bin of the 6 to 8 kHz that tell what to do above
_OVERSUBTRACTION = 2.0  # of the steady noise above 8 kHz, so that its swings stay shut out too
_FEATURES = 4
_NARROW = 16  # numbers that a band and the full-band path hand each other
_QUIET = 1e-6  # a point this far below the microphone's mean counts as silent


class PostFilter(nn.Module):
    """Denoise an extracted talker, given what the extractor removed as well.

    Two recurrent paths take turns on frames of 32 ms: one over all bands, which knows what speech
    looks like, and one that the bands share. The result is a gain for each point of the output,
    and the share of the removed signal that is the talker's and goes back in.

    Args:
        blocks: how often the two paths take their turns
        width: channels of the full-band path
        band_width: channels of each band
    """

    def __init__(self, blocks: int = 3, width: int = 160, band_width: int = 48) -> None:
        super().__init__()
        self.arguments = {"blocks": blocks, "width": width, "band_width": band_width}
        for (name, value), most in zip(self.arguments.items(), (32, 2048, 512), strict=True):
            if count(name, value, 1 if name == "blocks" else 2) > most:
                raise ValueError(f"{name} may be up to {most}, not {value}")
        self.encoders = nn.ModuleList(nn.Linear(_FEATURES * n, band_width) for _, n in _GROUPS)
        self.identity = nn.Parameter(0.1 * torch.randn(_BANDS, band_width))
        self.dryness = nn.Parameter(0.1 * torch.randn(band_width))
        self.blocks = nn.ModuleList(_Block(width, band_width) for _ in range(blocks))
        self.decoders = nn.ModuleList(_decoder(band_width, n) for _, n in _GROUPS)

    def forward(
        self,
        output: Tensor,
        removed: Tensor | None = None,
        sample_rate: int = 16000,
        *,
        lengths: Tensor | None = None,
        dereverb: bool | Tensor = False,
        max_attenuation: float | None = None,
    ) -> Tensor:
        """Return the talker with less noise, ``(batch, time)``.

        Args:
            output: ``(batch, time)``, the extractor's output, or a lone microphone
            removed: the reference microphone less ``output``; None for a lone microphone
            sample_rate: in hertz
            lengths: ``(batch,)``, each item's samples. The result is zero after them.
            dereverb: take out the late reverberation too; for all items, or ``(batch,)``
            max_attenuation: in dB, the most by which anything in ``output`` is turned down
        """
        least = least_gain(max_attenuation)
        removed = torch.zeros_like(output) if removed is None else removed
        if output.ndim != 2 or output.shape != removed.shape or not output.is_floating_point():
            raise ValueError(
                "expected two real waveforms of the same (batch, time), not "
                f"{output.dtype} {tuple(output.shape)} and {tuple(removed.shape)}"
            )
        batch, samples = output.shape
        both = torch.stack([output, removed]).to(torch.promote_types(output.dtype, torch.float32))
        inside = None if lengths is None else frame_mask(lengths, samples)
        both = both if inside is None else torch.where(inside, both, 0)
        peak = both.detach().abs().amax((0, 2))[:, None]
        peak = torch.where(peak > 1e-30, peak, 1)

        frames = ShortFrames(sample_rate, 2)
        own, other = (frames.analyze(part) for part in both / peak)  # (batch, frame, freq)
        counts = None if lengths is None else frames.count(lengths.clamp(0, samples))
        dry = dereverb if isinstance(dereverb, Tensor) else peak.new_full((batch,), int(dereverb))
        gain, back = self._masks(own[..., :_BINS], other[..., :_BINS], counts, dry)
        if own.shape[-1] > _BINS:
            high = _gain_above(own, gain)
            gain, back = torch.cat([gain, high], -1), F.pad(back, (0, high.shape[-1]))
        gain, back = least + (1 - least) * gain, (1 - least) * gain * back
        talker = frames.synthesize(ops.masked(own, gain) + ops.masked(other, back), samples) * peak
        return talker if inside is None else talker * inside

    def _masks(
        self, own: Tensor, other: Tensor, counts: Tensor | None, dry: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the gain of each point up to 8 kHz, and the share of ``other`` to add first."""
        batch, frames, bins = own.shape
        features = F.pad(_features(own, other, counts), (0, 0, 0, _BINS - bins))
        features = features.transpose(0, 1).to(self.identity.dtype)
        groups = features.split([bands * n for bands, n in _GROUPS], 2)
        tokens = [
            encode(group.reshape(frames, batch, bands, -1))
            for encode, group, (bands, _) in zip(self.encoders, groups, _GROUPS, strict=True)
        ]
        state = torch.cat(tokens, 2)  # (frame, batch, band, width)
        state = state + (self.identity + dry[:, None, None] * self.dryness).to(state.dtype)

        order = None  # the frames from each item's last to its first, and then its padding
        if counts is not None:
            time = torch.arange(frames, device=own.device)[:, None]
            order = torch.where(time < counts, counts - 1 - time, time)
        for block in self.blocks:
            state = block(state, order)

        tokens = state.split([bands for bands, _ in _GROUPS], 2)
        logits = [
            decode(token.contiguous()).unflatten(-1, (2, -1)).permute(3, 1, 0, 2, 4).flatten(3)
            for decode, token in zip(self.decoders, tokens, strict=True)
        ]
        gain, back = torch.cat(logits, 3)[..., :bins].to(own.dtype.to_real())
        return (gain + 1).sigmoid(), (back - 2).sigmoid()

    def save_pretrained(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and options as one safetensors file, whole or not at all."""
        saving.save(self, {"module": "PostFilter", "options": self.arguments}, path)

    @classmethod
    def from_pretrained(cls, path: str | os.PathLike[str] | None = None) -> "PostFilter":
        """Load a saved post-filter, by default the shipped one, in evaluation mode."""

        def build(saved: dict[str, Any]) -> "PostFilter":
            return cls(**saved["options"])

        return saving.load(saving.locate(path, "postfilter"), "PostFilter", build)


def least_gain(max_attenuation: float | None) -> float:
    """Return the gain that stands for an attenuation in dB, or zero for no limit."""
    if max_attenuation is not None and not max_attenuation >= 0:
        raise ValueError(f"max_attenuation is in dB, from 0 up, not {max_attenuation}")
    return 0.0 if max_attenuation is None else math.pow(10, -max_attenuation / 20)


def _features(own: Tensor, other: Tensor, counts: Tensor | None) -> Tensor:
    """Return ``(batch, frame, freq, feature)``, which do not depend on the level."""
    frames = own.shape[1]
    mean = own.real.new_full((1, frames, 1), 1 / frames)
    if counts is not None:
        mean = frame_mask(counts, frames)[..., None].to(mean.dtype) / counts[:, None, None]
    kept, removed, heard = ops.power(own), ops.power(other), ops.power(own + other)
    quiet = _QUIET * ((kept + removed).mean(2, keepdim=True) * mean).sum(1, keepdim=True) + 1e-15
    level, rest = (kept / quiet).log1p(), (removed / quiet).log1p()
    change = level - (level * mean).sum(1, keepdim=True)
    agreement = (heard - kept - removed) / (kept + removed + quiet)
    return torch.stack([level / 4 - 2, rest / 4 - 2, change / 2, agreement], -1)


def _gain_above(own: Tensor, gain: Tensor) -> Tensor:
    """Return the gains above 8 kHz, where the network has never listened.

    A frame there is let through as far as its vowel is, or its 6 to 8 kHz. What is shut out shows
    each bin's steady noise, which a Wiener gain then takes out from under the speech too.
    """
    power = ops.power(own)
    low, high = power[..., :_BINS], power[..., _BINS:]
    passed = low * gain.square()
    share = torch.maximum(
        *(
            passed[..., k:].sum(2, keepdim=True) / (low[..., k:].sum(2, keepdim=True) + 1e-15)
            for k in (0, _TOP)
        )
    )
    pause = (1 - share) ** 8 * (high.sum(2, keepdim=True) > 0)
    smooth = F.avg_pool2d(high[:, None], (3, 31), 1, (1, 15), count_include_pad=False)[:, 0]
    # The mean is taken in decibels, so that the few frames of speech among the pauses hardly
    # count. Without any pause it tends to silence.
    logs = ((smooth + 1e-15).log() * pause).sum(1, keepdim=True)
    noise = ((logs - 3.5) / (pause.sum(1, keepdim=True) + 0.1)).exp()
    wiener = (1 - _OVERSUBTRACTION * noise / (smooth + 1e-15)).clamp_min(0.03)
    return (2 * (share + 1e-12).sqrt()).clamp_max(1) * wiener


def _decoder(width: int, bins: int) -> nn.Sequential:
    last = nn.Linear(2 * width, 2 * bins)
    with torch.no_grad():
        last.weight.mul_(0.2)
    return nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.SiLU(), last)


class _Block(nn.Module):
    """One turn of each path, on ``(frame, batch, band, width)``."""

    def __init__(self, width: int, band_width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(band_width, _NARROW)
        self.gather = nn.Linear(_BANDS * _NARROW, width)
        self.full_band = _BothWays(width, 3 * width // 5, _BANDS * _NARROW)
        self.widen = nn.Linear(_NARROW, band_width)
        self.each_band = _BothWays(band_width, 2 * band_width // 3, band_width)

    def forward(self, state: Tensor, order: Tensor | None) -> Tensor:
        if order is None and (fused := networks.postfilter_block(self, state)) is not None:
            return fused
        whole = self.gather(F.silu(self.narrow(_normalized(state))).flatten(2))
        context = self.full_band(whole[:, :, None], order).view(*state.shape[:3], -1)
        state = state + self.widen(context)
        return state + self.each_band(state, order)


class _BothWays(nn.Module):
    """A bidirectional LSTM that no padding reaches, without the packing that waits for a GPU."""

    def __init__(self, width: int, hidden: int, out: int) -> None:
        super().__init__()
        self.ahead, self.back = nn.LSTM(width, hidden), nn.LSTM(width, hidden)
        self.out = nn.Linear(2 * hidden, out)

    def train(self, mode: bool = True) -> "_BothWays":
        """Stay in training mode, without which cuDNN has no backward pass. There is no dropout."""
        return super().train(True)

    def forward(self, state: Tensor, order: Tensor | None) -> Tensor:
        def reverse(values: Tensor) -> Tensor:
            if order is None:
                return values.flip(0)
            return values.gather(0, order[..., None, None].expand(values.shape))

        def run(lstm: nn.LSTM, values: Tensor) -> Tensor:
            return lstm(values.flatten(1, 2))[0].unflatten(1, values.shape[1:3])

        state = _normalized(state)
        both = run(self.ahead, state), reverse(run(self.back, reverse(state)))
        return self.out(torch.cat(both, -1))


def _normalized(state: Tensor) -> Tensor:
    return F.layer_norm(state, (int(state.shape[-1]),))
