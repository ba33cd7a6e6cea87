"""Read a recording to decide what is faulty, and replay the repairs whenever it is read again."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchive.segments import Span
from torchive.stages.recording import Recording, blockwise
from torchive.stages.screening import repairs, thresholds, transients
from torchive.stages.screening.channel_selection import ChannelSelector, Selection
from torchive.stages.screening.findings import Finding, findings
from torchive.stages.screening.intermittent import ArrayBlock, best_partner
from torchive.stages.screening.signals import Bands

_TINY = 1e-37  # A channel with a lower peak cannot be scaled in single precision, and is dead.


@dataclass(frozen=True)
class Screened:
    """What screening made of a recording.

    Attributes:
        recording: repaired, with zeros in the channels that were left out. A healthy recording
            keeps its samples exactly.
        reference: the channel that was asked for, or the first usable one
        isolated: the channels that share no sound and each hold a speaker, as in a call
        gains: the factor by which each channel was brought to the reference's level
        seconds: the length
        silent: whether all samples are zero
        separable: whether two usable channels are more than copies of each other
    """

    recording: Recording
    reference: int
    findings: tuple[Finding, ...]
    isolated: tuple[int, ...]
    gains: tuple[float, ...]
    seconds: float
    silent: bool
    separable: bool

    def remarks(self, denoised: bool) -> list[str]:
        """Return a line for a recording in which nothing can be separated."""
        if self.silent:
            return ["the recording is silent, and so is the output"]
        if self.separable:
            return []
        cause = "the channels are identical, or only one is usable"
        cause = "the recording has one channel" if self.recording.channels == 1 else cause
        if denoised:
            return [f"{cause}, so it was only denoised: talkers were not separated"]
        return [
            f"{cause}, so `extract` can separate neither talkers nor noise. Give each microphone "
            "its own channel, or use `enhance`, which denoises one."
        ]

    def warnings(self, denoised: bool) -> list[str]:
        """Return the lines to warn a user with."""
        return [*map(str, self.findings), *self.remarks(denoised)]


@torch.no_grad()
def screen(recording: Recording, reference: int, leave_out: Collection[int] = ()) -> Screened:
    """Find and repair the faults of a recording.

    Args:
        reference: the channel whose level and timing count
        leave_out: channels to treat as dead, without a finding
    """
    screener = _Screener(recording if recording.cached else replace(recording, cached=True))
    order = sorted(range(recording.channels), key=lambda channel: channel != reference)
    selection = screener.select([channel for channel in order if channel not in leave_out])
    if selection.array and screener.seconds >= thresholds.SHORTEST and not selection.isolated:
        screener.diagnose()
    changed = screener.rumbling or screener.plans or len(selection.array) < recording.channels
    repaired = source = screener.recording
    if changed or (screener.gains != 1).any():
        repaired = source.derived(lambda: blockwise(source, screener.repaired))
    return Screened(
        repaired,
        selection.array[0] if selection.array else reference,
        findings(screener.spans, selection, reference, recording.numbers, screener.seconds),
        selection.isolated,
        tuple(screener.gains.tolist()),
        screener.seconds,
        screener.silent,
        screener.separable(),
    )


@dataclass
class _Plan:
    """A block's repairs: ``(channel, band, frame)`` to rebuild, and ``(frame,)`` of transients."""

    faulty: Tensor
    transients: Tensor


@dataclass
class _Screener:
    """The decisions about one recording. Blocks are known by their first sample."""

    recording: Recording
    spans: dict[tuple[str, int], list[Span]] = field(default_factory=lambda: defaultdict(list))
    rumbling: set[int] = field(default_factory=set)
    plans: dict[int, _Plan] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rate, count = self.recording.sample_rate, self.recording.channels
        self.bands, self.gains = Bands(self.rate), torch.ones(count, dtype=torch.double)
        self.covariance = torch.zeros(count, count, dtype=torch.double)
        low, high, self.length = np.full(count, np.inf), np.full(count, -np.inf), 0
        for block in self.recording.blocks(10 * self.rate):
            low, high = np.minimum(low, block.min(1)), np.maximum(high, block.max(1))
            self.length += block.shape[1]
        peaks, self.seconds = np.maximum(high, -low), self.length / self.rate
        self.silent = not (peaks > _TINY).any()
        self.dead = (peaks <= _TINY) | ((low == high) & (self.seconds >= thresholds.SHORTEST))
        # Each channel is analysed at a peak of one, so that no power overflows and no gain matters.
        self.scales = torch.from_numpy(np.where(peaks > _TINY, peaks, 1))[:, None]

    def select(self, channels: list[int]) -> Selection:
        """Read the recording to choose the array among some channels, the reference first."""
        live = [channel for channel in channels if not self.dead[channel]]
        self.selector = ChannelSelector(self.rate, live)

        def survey(samples: Tensor, start: int) -> None:
            rumble, offsets = repairs.has_rumble(samples, self.rate)
            if rumble:
                self.rumbling.add(start)
                samples = repairs.without_rumble(samples, self.rate)
            for channel in (c for c in live if offsets[c]):
                self.spans["offset", channel] += [self._span(samples, start)]
            sparse = samples[:, :: max(samples.shape[1] // 5000, 1)].double()
            self.covariance += sparse @ sparse.T
            if len(live) > 1 and self.seconds >= thresholds.SHORTEST:
                self.selector.update(samples, start)

        self._read(survey)
        self.selection = self.selector.selection()
        if not self.silent:
            self.selection.faults |= {c: "dead" for c in channels if c not in live}
        return self.selection

    def diagnose(self) -> None:
        """Read the recording to find the array's faulty moments, and its channels' levels."""
        array, levels, shares = list(self.selection.array), [], []
        coherences = {k: c[:, array][..., array] for k, c in self.selector.coherences.items()}
        best = [best_partner(c) for c in coherences.values()]
        usual = torch.cat(best).nanquantile(1 - thresholds.OFTEN, 0) if best else torch.zeros(1)

        def examine(samples: Tensor, start: int) -> None:
            block = ArrayBlock(self._prepared(samples, start), self.bands)
            faults = block.faults(coherences[start], usual) if len(array) > 1 else {}
            faulty = torch.zeros_like(block.power, dtype=torch.bool)
            for where in faults.values():
                faulty |= where
            faulty &= ~faulty.any(1).all(0)  # Nothing is left to predict such a frame from.
            power = block.power.masked_fill(faulty.any(1, keepdim=True), torch.nan)
            plan = _Plan(faulty, transients.find(block.samples, power, self.bands))
            if faulty.any() or plan.transients.any():
                self.plans[start] = plan
                frames = {fault: (where & faulty).any(1) for fault, where in faults.items()}
                frames["bangs"] = plan.transients.expand(len(array), -1)
                for fault, rows in frames.items():
                    for channel, row in zip(array, rows, strict=True):
                        spans = self.bands.spans(row, start, start + samples.shape[1])
                        self.spans[fault, channel] += spans
            shares.append(faulty.any(1).float().mean(1))
            if shares[-1].max() <= min(share.max() for share in shares):
                self.example = block.samples, faulty
            level = power.sum(1).nanquantile(1 - thresholds.OFTEN / 2, 1).double()
            levels.append(level.nan_to_num(0).sqrt() * self.scales[array, 0])

        self._read(examine)
        useless = torch.stack(shares).mean(0) > thresholds.USELESS
        if useless.any() and not useless.all():
            for channel in (array[k] for k in useless.nonzero()[:, 0].tolist()):
                times = {
                    f: sum(b - a for a, b in s)
                    for (f, c), s in self.spans.items()
                    if c == channel and f not in ("offset", "bangs")
                }
                self.selection.faults[channel] = max(times, key=times.__getitem__)
                self.selection.array.remove(channel)
            self.plans.clear()
            for key in [key for key in self.spans if key[0] != "offset"]:
                del self.spans[key]
            return self.diagnose()
        # Loud moments are compared, so a lapel whose wearer seldom speaks is not amplified.
        loudest = torch.stack(levels).amax(0)
        gains = (loudest[0] / loudest).where((loudest > 0) & (loudest[0] > 0), 1).clamp(1e-6, 1e6)
        self.gains[array] = gains.where(20 * gains.log10().abs() > thresholds.LEVEL, 1)

    @torch.no_grad()
    def repaired(self, block: np.ndarray, start: int) -> np.ndarray:
        """Return a block with its repairs made."""
        array, result = self.selection.array, np.zeros_like(block)
        plan = self.plans.get(start)
        if plan or start in self.rumbling or "playback" in self.selection.faults.values():
            samples = self._prepared(self._scaled(block), start)
            if plan and plan.faulty.any():
                samples = repairs.rebuilt(samples, plan.faulty, self.bands, self.example)
            if plan and plan.transients.any():
                samples = transients.suppressed(samples, plan.transients, self.bands)
            result[array] = (samples * (self.scales * self.gains[:, None])[array]).numpy()
        else:
            result[array] = block[array] * self.gains[array, None].numpy()
        return result

    def separable(self) -> bool:
        """Tell whether two of the array's channels are more than copies at another gain."""
        array = self.selection.array
        values = torch.linalg.eigvalsh(self.covariance[array][:, array])
        differ = len(array) > 1 and bool(values[-2] > 1e-7 * values[-1])
        return differ or self.length <= self.recording.channels

    def _read(self, analyse: Callable[[Tensor, int], None]) -> None:
        """Show each scaled block to ``analyse``, cut as it will be for the repairs."""

        def show(block: np.ndarray, start: int) -> np.ndarray:
            analyse(self._scaled(block), start)
            return block

        for _ in blockwise(self.recording, show):
            pass

    def _scaled(self, block: np.ndarray) -> Tensor:
        return torch.from_numpy(block / self.scales.numpy().astype(block.dtype)).float()

    def _prepared(self, samples: Tensor, start: int) -> Tensor:
        """Return the array's channels of a block, without rumble and a loudspeaker's echo."""
        if start in self.rumbling:
            samples = repairs.without_rumble(samples, self.rate)
        array = samples[self.selection.array]
        played = [c for c, fault in self.selection.faults.items() if fault == "playback"]
        return repairs.without_echo(array, samples[played], self.rate) if played else array

    def _span(self, samples: Tensor, start: int) -> Span:
        return start / self.rate, (start + samples.shape[1]) / self.rate
