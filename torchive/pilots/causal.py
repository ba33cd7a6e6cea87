"""The causal network of a live stream, which is its pilot and its post-filter in one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchive._arguments import count
from torchive.kernels import native
from torchive.kernels.networks import tiled
from torchive.kernels.recursions import checked, compiled, power

_GROUPS = ((12, 4), (10, 8), (4, 32))  # the number of bands, and the bins of 31.25 Hz in each
_BANDS = sum(bands for bands, _ in _GROUPS)
BINS = sum(bands * bins for bands, bins in _GROUPS)
"""The bins that the network hears: those below 8 kHz."""

_FEATURES, _MASKS = 8, 5
_NARROW = 16  # numbers that a band and the full-band path hand each other
_QUIET = 2e-6  # a point this far below the recent level counts as silent
_KEEP = 0.99  # the forgetting factor, for one frame, of each bin's mean level


class Heard(NamedTuple):
    """A network's input: planar spectra, divided by the stream's recent level.

    Attributes:
        microphones: ``(batch, frame, channel, 2, freq)``, after the echo canceller
        estimate: ``(batch, frame, 2, freq)``, the output of the linear filter
        echo: ``(batch, frame, 2, freq)``, the powers of the cancelled and of the remaining echo
        spatial: ``(batch, frame, freq)``, above one where a point comes from the wanted direction
    """

    microphones: Tensor
    estimate: Tensor
    echo: Tensor
    spatial: Tensor


class Estimates(NamedTuple):
    """A network's output.

    Attributes:
        talker: ``(batch, frame, 2, freq)``, the wanted speech for a listener
        pilot: the signal to which the linear filter is fitted
        speech: ``(batch, frame)``, the log-odds that a wanted talker speaks
    """

    talker: Tensor
    pilot: Tensor
    speech: Tensor


class CausalNetwork(nn.Module):
    """Estimate the wanted speech from the linear filter's output and from what it removed.

    It is laid out like :class:`torchive.PostFilter`, with recurrences that only run forwards. It
    hears the array only through the filter and a likelihood ratio, so it serves any array.

    Args:
        blocks: how often the full-band path and the bands' own path take their turns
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
        self.one_talker = nn.Parameter(0.3 * torch.randn(_BANDS, band_width))
        self.blocks = nn.ModuleList(_Block(width, band_width) for _ in range(blocks))
        self.hidden = nn.ModuleList(nn.Linear(band_width, 2 * band_width) for _ in _GROUPS)
        self.decoders = nn.ModuleList(nn.Linear(2 * band_width, _MASKS * n) for _, n in _GROUPS)
        self.speech = nn.Linear(_BANDS * band_width, 1)
        self._sizes = [BINS]  # of the state's parts
        for path in self.blocks.modules():
            if isinstance(path, _Recurrence):
                self._sizes += [path.sequences * path.lstm.hidden_size] * 2
        self._packed: Tensor | None = None

    def initial_state(self, batch: int) -> Tensor:
        """Return zeros for each bin's mean level, and for the memory of each recurrence.

        The compiled kernel's copy of the weights is brought up to date here, as a stream starts.
        """
        fits = self.arguments["width"] % 80 == 0 and self.arguments["band_width"] % 48 == 0
        self._packed = self._pack() if fits and not self.training else None
        return self.identity.new_zeros(batch, sum(self._sizes))

    def forward(self, heard: Heard, one_talker: Tensor, state: Tensor) -> tuple[Estimates, Tensor]:
        """Return the estimates and the new state. ``one_talker`` is ``(batch,)``, 0 or 1."""
        microphone, estimate = heard.microphones[:, :, 0], heard.estimate
        alone = estimate.shape[:2] == (1, 1) and not torch.is_grad_enabled()
        if alone and self._packed is not None:
            inputs = self._packed, one_talker, microphone, *heard[1:], state
            if compiled("causal_frame", estimate, *inputs):
                return self._compiled_frame(*inputs)

        mean, *memory = state.split(self._sizes, 1)
        removed = microphone - estimate
        features, mean = _features(heard, removed, mean[:, None])
        batch, frames = features.shape[:2]
        groups = features.split([bands * n for bands, n in _GROUPS], 3)
        tokens = [
            encode(group.reshape(batch, frames, -1, bands, n).permute(1, 0, 3, 2, 4).flatten(3))
            for encode, group, (bands, n) in zip(self.encoders, groups, _GROUPS, strict=True)
        ]
        x = torch.cat(tokens, 2)  # (frame, batch, band, width)
        x = x + (self.identity + one_talker[:, None, None] * self.one_talker).to(x.dtype)

        after = [mean[:, 0]]
        for index, block in enumerate(self.blocks):
            x, new = block(x, memory[4 * index : 4 * index + 4])
            after += new

        x = _normalized(x)
        groups = x.split([bands for bands, _ in _GROUPS], 2)
        logits = [
            decode(F.silu(hidden(group))).reshape(frames, batch, bands, _MASKS, n)
            for hidden, decode, group, (bands, n) in zip(
                self.hidden, self.decoders, groups, _GROUPS, strict=True
            )
        ]
        masks = torch.cat([part.permute(3, 1, 0, 2, 4).flatten(3) for part in logits], 3)
        gain, own, back, *push = masks.to(estimate.dtype).sigmoid()[:, :, :, None].unbind(0)
        # The filter attenuates the talker too. A boost, or a part of what it removed, undoes that.
        talker = (estimate * (3 * own) + removed * back) * gain
        # The best teacher exaggerates, so the pilot may also take away from either signal.
        pilot = talker + estimate * (4 * push[0] - 2) + removed * (4 * push[1] - 2)
        speech = self.speech(x.flatten(2))[..., 0].transpose(0, 1).to(estimate.dtype)
        return Estimates(talker, pilot, speech), torch.cat(after, 1)

    def _compiled_frame(self, weights: Tensor, one_talker: Tensor, *rest: Tensor) -> Any:
        spectra = *(checked(part, 1, 1, 2, BINS) for part in rest[:3]), checked(rest[3], 1, 1, BINS)
        state = checked(rest[4], 1, sum(self._sizes)).clone()
        results = weights.new_empty(4 * BINS + 1)
        inputs = checked(weights, len(weights)), checked(one_talker, 1), *spectra
        native._call("causal_frame", state.dtype, *self.arguments.values(), *inputs, state, results)
        talker, pilot = results[:-1].view(2, 1, 1, 2, BINS).unbind(0)
        return Estimates(talker, pilot, results[None, -1:]), state

    @torch.no_grad()
    def _pack(self) -> Tensor:
        """Return all weights in the order and the layout in which the kernel reads them."""
        layers: list[Any] = [m for m in self.blocks.modules() if isinstance(m, nn.Linear | nn.LSTM)]
        layers += [layer for pair in zip(self.hidden, self.decoders, strict=True) for layer in pair]
        encoders: list[Any] = list(self.encoders)
        parts = [*map(tiled, encoders), self.identity, self.one_talker]
        parts += [*map(tiled, layers), *self.speech.parameters()]
        return torch.cat([part.flatten() for part in parts])


def _features(heard: Heard, removed: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``(batch, frame, feature, freq)``, and each bin's new mean level."""
    # Gradients through these logarithms are wild near zero, and would drown the others.
    kept, rest = (power(part.detach()) + _QUIET for part in (heard.estimate, removed))
    levels = (torch.stack([kept, rest], 2) / _QUIET).log() / 4 - 2
    level = levels[:, :, 0]
    means = _running_mean(level, mean)
    total, rise = kept + rest, 2 * (level - means)
    shape = torch.stack([rise, (power(heard.microphones[:, :, 0]) + 2 * _QUIET) / total - 1], 2)
    echoes = (heard.echo / total[:, :, None] + 1).log() / 3
    place = 8 * (heard.spatial.log() / 4).tanh()
    places = torch.stack([place, place * rise.relu()], 2)
    return torch.cat([levels, shape, echoes, places], 2), means[:, -1:]


def _running_mean(values: Tensor, last: Tensor) -> Tensor:
    """Return the exponential mean of ``(batch, frame, freq)`` at each frame, without a loop."""
    if values.shape[1] == 1:
        return last * _KEEP + values * (1 - _KEEP)
    time = torch.arange(values.shape[1], device=values.device, dtype=values.dtype)[:, None]
    weights = (_KEEP ** (time - time.T).abs()).tril() * (1 - _KEEP)
    return last * _KEEP ** (time + 1) + weights @ values


class _Block(nn.Module):
    """One turn of each path, on ``(frame, batch, band, width)``."""

    def __init__(self, width: int, band_width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(band_width, _NARROW)
        self.gather = nn.Linear(_BANDS * _NARROW, width)
        self.full_band = _Recurrence(1, width, 3 * width // 5, _BANDS * _NARROW)
        self.widen = nn.Linear(_NARROW, band_width)
        self.each_band = _Recurrence(_BANDS, band_width, 2 * band_width // 3, band_width)

    def forward(self, x: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        whole = self.gather(F.silu(self.narrow(_normalized(x))).flatten(2))
        context, first = self.full_band(whole, *state[:2])
        x = x + self.widen(context.view(*x.shape[:3], -1))
        change, second = self.each_band(x.flatten(1, 2), *state[2:])
        return x + change.view(x.shape), first + second


class _Recurrence(nn.Module):
    """An LSTM on ``(frame, batch × sequences, width)``, whose state has the batch first."""

    def __init__(self, sequences: int, width: int, hidden: int, out: int) -> None:
        super().__init__()
        self.sequences = sequences
        self.lstm, self.out = nn.LSTM(width, hidden), nn.Linear(hidden, out)

    def forward(self, x: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, list[Tensor]]:
        x, shape, size = _normalized(x), hidden.shape, self.lstm.hidden_size
        if x.shape[0] == 1:  # On one frame, the cell is several times quicker than the layer.
            memory = hidden.reshape(-1, size), cell.reshape(-1, size)
            hidden, cell = torch.lstm_cell(x[0], memory, *self.lstm.all_weights[0])
            x = hidden[None]
        else:
            hidden, cell = (part.reshape(1, -1, size).to(x.dtype) for part in (hidden, cell))
            x, (hidden, cell) = self.lstm(x, (hidden, cell))
        return self.out(x), [hidden.view(shape), cell.view(shape)]


def _normalized(x: Tensor) -> Tensor:
    return F.layer_norm(x, (int(x.shape[-1]),))
