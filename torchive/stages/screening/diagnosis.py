"""What is wrong with an array in each block, and the repair of a block by that."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchive.segments import Span
from torchive.segments.spans import duration
from torchive.stages.screening import intermittent, repairs, thresholds, transients
from torchive.stages.screening.block import Block
from torchive.stages.screening.channel_selection import Selection

_NOTHING = torch.tensor(False)


class Diagnosis:
    """Gathers the faults of an array's blocks. Blocks are known by their first sample.

    Attributes:
        spans: the times of each fault and channel
        plans: for each block that needs a repair, what to rebuild, ``(channel, band, frame)``,
            and its transients. A block that only has rumble has a plan that holds neither.
    """

    def __init__(self, selection: Selection) -> None:
        self.array, self.isolated = list(selection.array), selection.isolated
        self.played = [c for c, fault in selection.faults.items() if fault == "playback"]
        self.spans: dict[tuple[str, int], list[Span]] = defaultdict(list)
        self.plans: dict[int, tuple[Tensor, Tensor]] = {}
        self.shares: list[Tensor] = []  # For each block, how much of each channel is faulty.
        self.best_share = 1.0  # The block with the least is kept as an example for predictions.
        self.levels = torch.zeros(len(self.array), dtype=torch.double)
        self.covariance = torch.zeros(len(self.array), len(self.array), dtype=torch.double)

    def update(self, block: Block, coherence: Tensor) -> None:
        """Take a block of all channels, and the highest coherence that each pair has had."""
        block, array = self._of_array(block), self.array
        sparse = block.samples[:, :: max(block.samples.shape[1] // 5000, 1)].double()
        self.covariance += sparse @ sparse.T
        if block.offsets is not None:
            self.plans[block.start] = _NOTHING, _NOTHING
            whole = np.array([0, block.samples.shape[1]]) + block.start
            for channel in (c for c in array if block.offsets[c]):
                self.spans["offset", channel].append(tuple((whole / block.bands.rate).tolist()))
        if self.isolated or block.samples.shape[1] < thresholds.SHORTEST * block.bands.rate:
            return
        faults = intermittent.find(block, coherence[array][:, array]) if len(array) > 1 else {}
        faulty = torch.stack([torch.zeros_like(block.power).bool(), *faults.values()]).any(0)
        bangs = transients.find(block, faulty.any(1))
        if faulty.any() or bangs.any():
            self.plans[block.start] = faulty, bangs
            for fault, where in (faults | {"bangs": bangs[1].expand(faulty.shape)}).items():
                for channel, frames in zip(array, where.any(1), strict=True):
                    self.spans[fault, channel] += block.spans(frames)
        share = faulty.any(1).float().mean(1)
        if float(share.max()) <= self.best_share:
            self.best_share, self.example = float(share.max()), (block.samples, block.peaks, faulty)
        self.shares.append(share)
        # Loud moments are compared, so that a lapel whose wearer seldom speaks is not amplified.
        power = block.power.sum(1).masked_fill(faulty.any(1), torch.nan)
        level = power.nanquantile(1 - thresholds.OFTEN / 2, 1).nan_to_num(0).sqrt()
        self.levels = self.levels.maximum(level * block.peaks[:, 0].double())

    def useless(self) -> dict[int, str]:
        """Return the channels that are faulty nearly throughout, each with its longest fault."""
        shares = torch.stack(self.shares).mean(0).tolist() if self.shares else []
        bad = [self.array[k] for k, share in enumerate(shares) if share > thresholds.USELESS]
        faults = sorted(self.spans, key=lambda key: duration(self.spans[key]))
        found = {c: fault for fault, c in faults if c in bad and fault != "offset"}
        return found if len(found) < len(self.array) else {}

    def gains(self, reference: int) -> Tensor:
        """Return the factors that bring much louder or fainter microphones to the reference."""
        gains = (self.levels[self.array.index(reference)] / self.levels).nan_to_num(0, 0)
        far = (gains > 0) & (20 * gains.log10().abs() > thresholds.LEVEL)
        return gains.clamp(1e-6, 1e6).where(far, 1)

    def separable(self) -> bool:
        """Tell whether two of the channels are more than copies at another gain or polarity."""
        values = torch.linalg.eigvalsh(self.covariance)
        return len(values) > 1 and bool(values[-2] > 1e-7 * values[-1])

    def repaired(self, block: Block) -> Tensor:
        """Take a block of all channels, and return the array's samples at their own levels."""
        block = self._of_array(block)
        samples, peaks = block.samples, block.peaks
        faulty, bangs = self.plans.get(block.start, (_NOTHING, _NOTHING))
        if faulty.any():
            example, its_peaks, its_faults = self.example
            # A channel that is out for the whole block has no peak of its own that means anything.
            peaks = peaks.where(~faulty.flatten(1).all(1, keepdim=True), its_peaks)
            example = example * (its_peaks / peaks).clamp(1e-6, 1e6).float()
            samples = samples * (block.peaks == peaks)
            samples = repairs.rebuilt(samples, faulty, block.bands, (example, its_faults))
        if bangs.any():
            samples = repairs.without_transients(samples, bangs[0], bangs[1], block.bands)
        return samples * peaks

    def _of_array(self, block: Block) -> Block:
        """Return the array's channels, without the echo of what a loudspeaker played."""
        if len(self.array) == len(block.samples):
            return block
        samples = block.samples[self.array]
        if self.played:
            samples = repairs.without_echo(samples, block.samples[self.played], block.bands.rate)
        return replace(block, samples=samples, peaks=block.peaks[self.array])
