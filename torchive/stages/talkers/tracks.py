"""Extract one person from block after block."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.levels import power, smooth
from torchive.stages.talkers.people import Person
from torchive.stages.talkers.roster import Position, Scene
from torchive.stages.talkers.thresholds import LIMITS


@dataclass
class _Memory:
    """Some frames in which a person spoke, and what was extracted from them."""

    x: Tensor
    output: Tensor
    peak: float
    mixing: Tensor
    separating: Tensor
    positions: list[Position]

    def at(self, chunk: Chunk) -> "_Memory":
        """Return the same at a chunk's scale."""
        scale = min(self.peak / chunk.peak, 1e6) if chunk.peak else 1.0
        return replace(self, x=self.x * scale, output=self.output * scale, peak=chunk.peak)

    def steered(self, chunk: Chunk) -> Tensor:
        """Return the magnitude that a beamformer on the remembered place hears in a chunk."""
        separating = fn.separating_vector(self.mixing, chunk.mixture.covariance[0])
        return fn.apply_filter(separating, chunk.x).abs()


class Track:
    """A few seconds of a person's speech go before each block, so the filter always hears them.

    Args:
        reference: the channel to return them at; by default the extractor's
    """

    def __init__(self, reference: int | None = None) -> None:
        self.reference = reference
        self.memory: _Memory | None = None

    def remember(
        self, chunk: Chunk, talker: SourceEstimate, presence: Tensor, positions: list[Position]
    ) -> None:
        """Keep the frames with the most ``presence``, if they are enough or the first."""
        presence = smooth(presence.cpu(), round(0.25 / chunk.hop))
        count = min(round(LIMITS.memory / chunk.hop), int((presence > LIMITS.active).sum()))
        old = self._memory_of(chunk, positions)
        if self.memory is not None and count * chunk.hop < LIMITS.least_speech:
            return
        chosen = presence.topk(max(count, 1)).indices.sort().values
        x, output = chunk.x[..., chosen], talker.output[:, chosen]
        if old is not None:
            kept = slice(-round(LIMITS.memory / chunk.hop), None)
            x, output = (torch.cat(p, -1)[..., kept] for p in ((old.x, x), (old.output, output)))
        self.memory = _Memory(x, output, chunk.peak, talker.mixing, talker.separating, positions)

    def _memory_of(self, chunk: Chunk, positions: list[Position]) -> _Memory | None:
        """Return the memory, unless it is of another place."""
        if self.memory is None:
            return None
        places = {position.current() for position in self.memory.positions}
        same = not (places and positions) or places.intersection(positions)
        return self.memory.at(chunk) if same else None

    def extract(
        self, scene: Scene, person: Person, weights: Tensor | None = None
    ) -> SourceEstimate:
        """Return a person who is heard in a scene, and may speak where ``weights`` allow it."""
        chunk, parts = scene.chunk, []
        for frames, positions in _stays(scene, person):
            sketch = scene.sketch(positions, self.reference)
            # The mask cancels more than the filter does, and the filter distorts less.
            guide = (sketch.heard.abs() * scene.mask(positions) * sketch.output.abs()).sqrt()
            memory = self._memory_of(chunk, list(person.positions) if person.walks else positions)
            mixing = sketch.mixing
            if memory is not None and not person.walks:
                mixing, guide = memory.mixing, (guide * memory.steered(chunk)).sqrt()
            guide = guide if weights is None else guide * weights
            parts.append(self._solve(chunk, frames, guide, mixing, memory))
        talker = replace(
            parts[-1],
            output=torch.cat([part.output for part in parts], -1),
            heard=torch.cat([part.heard for part in parts], -1),
            pilot=torch.cat([part.pilot for part in parts]),
        )
        presence = torch.from_numpy(scene.shares(positions, spoken=True))
        presence = presence if weights is None else presence * weights.cpu()
        self.remember(chunk, talker, presence, positions)
        return talker

    def carry(self, chunk: Chunk, weights: Tensor | None) -> SourceEstimate:
        """Return the remembered source, where no position is known to be theirs."""
        assert self.memory is not None
        memory = self.memory.at(chunk)
        heard = chunk.x[:, chunk.live_channel(self.reference)].abs()
        guide = memory.steered(chunk) if weights is None else heard * weights
        return self._solve(chunk, slice(None), guide, memory.mixing, memory)

    def _solve(
        self, chunk: Chunk, frames: slice, guide: Tensor, mixing: Tensor, memory: _Memory | None
    ) -> SourceEstimate:
        x, count = chunk.x[..., frames], 0
        guide = guide[:, frames]
        if memory is not None:
            x, guide = torch.cat([memory.x, x], -1), torch.cat([memory.output.abs(), guide], -1)
            count = memory.x.shape[-1]
        if not chunk.learned:  # without a network, each point would be taken at its word
            guide = guide[chunk.band].square().sum(0).sqrt()
        return chunk.solve(guide, mixing, x, self.reference).part(slice(count, None))

    def passed(self, chunk: Chunk) -> Tensor:
        """Return what the latest filter lets through, ``(freq, frame)``."""
        assert self.memory is not None
        return fn.apply_filter(self.memory.separating, chunk.x)

    def pause(self, chunk: Chunk, kept: Tensor | None = None) -> SourceEstimate:
        """Return the output of the filter that keeps the remembered speech and cancels a chunk.

        Args:
            kept: ``(freq, frame)``, what it should leave of the chunk
        """
        reference = chunk.live_channel(self.reference)
        heard = chunk.x[:, reference]
        output, separating = torch.zeros_like(heard), torch.zeros_like(chunk.x[..., 0])
        mixing = separating
        if self.memory is not None:
            memory = self.memory.at(chunk)
            mixture = Mixture(torch.cat([memory.x, chunk.x], -1)[None], None, reference)
            wanted = torch.cat([memory.output, output if kept is None else kept], -1)
            separating = mixture.nearest_filter(fn.rescaled(wanted[None], 1 / mixture.peaks))[0]
            output, mixing = fn.apply_filter(separating, chunk.x), memory.mixing
        pilot = power(heard).new_zeros(heard.shape[-1])
        return SourceEstimate(output, heard, separating, mixing, reference, pilot)


def takes_in(scene: Scene, talker: SourceEstimate, rivals: Iterable[Person]) -> bool:
    """Tell whether an extraction holds one of some other people."""
    heard = [rival for rival in rivals if rival.certain and scene.holds(rival.positions)]
    return any(scene.passed(talker, rival.positions) > LIMITS.passed for rival in heard)


def _stays(scene: Scene, person: Person) -> list[tuple[slice, list[Position]]]:
    """Cut a block where a person has changed seats, since a filter serves one place best."""
    positions = [position for position in person.positions if position in scene.positions]
    frames = {p: np.flatnonzero(scene.active([p], LIMITS.pure)) for p in positions}
    order = sorted((p for p in positions if len(frames[p])), key=lambda p: frames[p][0])
    for k in range(1, 0 if person.walks else len(order)):
        left, arrived = max(frames[p][-1] for p in order[:k]), frames[order[k]][0]
        if (left - arrived) * scene.chunk.hop < LIMITS.gap:
            cut = int(left + arrived + 1) // 2
            return [(slice(cut), order[:k]), (slice(cut, None), order[k:])]
    return [(slice(None), positions)]
