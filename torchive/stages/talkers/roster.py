"""The positions of a recording so far: found in each block, and linked from block to block."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchive.functional import equations as fn
from torchive.functional.mixture import DEAD
from torchive.kernels import ops
from torchive.stages import vad
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.levels import power, ratio, resample
from torchive.stages.talkers.likeness import bearings
from torchive.stages.talkers.masks import position_masks
from torchive.stages.talkers.positions import Found, find_positions
from torchive.stages.talkers.spans import inside, spans_of
from torchive.stages.talkers.thresholds import LIMITS

VOICE_RATE = 16000


@dataclass(eq=False)
class Position:
    """Somewhere that sound comes from.

    Attributes:
        frames: the bearings of a few of its frames, by which it is recognised
        times: of those frames, in seconds
        shares: for the start of each block in which it is heard, ``(2, step)``: its share of the
            sound, and the same where that is speech
        sound: the seconds for which it was heard
        speech: the seconds of those that were speech
        clear: the seconds in which it was surely speech, and nearly alone
        energy: its power at the microphones, summed over those seconds
        contrast: for each channel, the decibels by which it stands out, summed likewise
        voice: a sample of its speech
        cosines: how alike other positions were when last compared
        handovers: for each other position, the sum of their handovers' cosines, and their count
        heir: the position that took its place, once it has gone
    """

    frames: Tensor
    times: np.ndarray
    shares: dict[int, np.ndarray] = field(default_factory=dict)
    sound: float = 0.0
    speech: float = 0.0
    clear: float = 0.0
    energy: float = 0.0
    contrast: np.ndarray | float = 0.0
    voice: Tensor = field(default_factory=lambda: torch.zeros(0))
    cosines: dict["Position", float] = field(default_factory=dict)
    handovers: dict["Position", np.ndarray] = field(default_factory=dict)
    heir: "Position | None" = None

    @property
    def speaks(self) -> bool:
        """Whether it is a voice. One that shares its place with a noise is still clear at times."""
        clear = self.clear > max(LIMITS.clear_part * self.sound, LIMITS.least_speech)
        return clear or self.speech > LIMITS.speechlike * self.sound

    def current(self) -> "Position":
        """Return the position that stands for this one now."""
        position = self
        while position.heir is not None:
            position = position.heir
        return position

    def inherit(self, other: "Position", part: float) -> None:
        """Take over a part of what was heard from another position."""
        for start, shares in other.shares.items():
            self.shares[start] = self.shares.get(start, 0) + part * shares
        self.sound += part * other.sound
        self.clear += part * other.clear
        self.speech += part * other.speech
        self.energy += part * other.energy
        self.contrast = self.contrast + part * other.contrast
        if part == 1:
            self.add_voice(other.voice)
            for third, tally in other.handovers.items():
                if third is not self:
                    tally = self.handovers.get(third, 0) + tally
                    self.handovers[third] = third.handovers[self] = tally

    def add_voice(self, sample: Tensor) -> None:
        """Lengthen the sample of the voice, until it is long enough."""
        room = round(LIMITS.voice_sample * VOICE_RATE) - len(self.voice)
        if room and len(sample):
            self.voice = torch.cat([self.voice, sample[:room]])


class Scene:
    """A chunk, and the positions that are heard in it."""

    def __init__(self, chunk: Chunk, positions: Iterable[Position]) -> None:
        self.chunk, self.stride = chunk, _stride(chunk)
        self.positions = [position for position in positions if chunk.start in position.shares]

    def shares(self, positions: Iterable[Position], spoken: bool = False) -> np.ndarray:
        """Return the share of each frame's sound that comes from some positions."""
        frames = np.arange(len(self.chunk.times))
        steps, total = frames[:: self.stride], np.zeros(len(frames))
        for position in set(positions).intersection(self.positions):
            total += np.interp(frames, steps, position.shares[self.chunk.start][int(spoken)])
        return total.clip(0, 1)

    def only_noise(self) -> bool:
        """Tell whether positions are heard, and none of them is a voice."""
        return bool(self.positions) and not any(position.speaks for position in self.positions)

    def holds(self, positions: Iterable[Position]) -> bool:
        """Tell whether any of some positions is heard."""
        return any(position in self.positions for position in positions)

    def active(self, positions: Iterable[Position], least: float = LIMITS.active) -> np.ndarray:
        """Tell for each frame whether it lies in a span of some positions."""
        times, step = self.chunk.times.numpy(), self.stride * self.chunk.hop
        on = self.shares(positions, spoken=True) > least
        return inside(spans_of(on[:: self.stride], times[:: self.stride], step), times)

    @cached_property
    def masks(self) -> Tensor:
        """Each position's share of each point, ``(position, freq, frame)``."""
        chunk = self.chunk
        shares = np.stack([self.shares([position]) for position in self.positions])
        bins = int((chunk.frequencies <= VOICE_RATE / 2).sum())
        return position_masks(chunk.x, torch.from_numpy(shares).float().to(chunk.x.device), bins)

    def mask(self, positions: Iterable[Position]) -> Tensor:
        """Return the share of each point that comes from some positions, ``(freq, frame)``."""
        wanted = set(positions)
        return self.masks[[position in wanted for position in self.positions]].sum(0)

    def passed(self, talker: SourceEstimate, positions: Iterable[Position]) -> float:
        """Return the share of the sound of some positions that an extraction has kept."""
        positions, band = list(positions), self.chunk.band
        points = self.mask(positions)[band].square() * self.mask(positions)[band].mean(0).square()
        heard = power(talker.heard[band])
        points = points * ratio(heard, heard + heard.mean(-1, keepdim=True))
        return float(ratio((points * talker.mask[band]).sum(), points.sum()))

    def sketch(self, positions: Iterable[Position], reference: int | None = None) -> SourceEstimate:
        """Return the linear filter that comes nearest to the mask: quick, and enough to judge."""
        positions, chunk, mixture = list(positions), self.chunk, self.chunk.mixture
        reference = chunk.live_channel(reference)
        masked = mixture.packed[:, :, reference, : mixture.frames] * self.mask(positions)
        separating = mixture.nearest_filter(masked)
        mixing = ops.multiply(mixture.covariance, separating)[0][0]
        return SourceEstimate(
            mixture.filtered(fn.scaled(separating, mixture.peaks))[0],
            chunk.x[:, reference],
            separating[0],
            mixing * fn.inverse(mixing[:, reference, None]),
            reference,
            torch.from_numpy(self.shares(positions)),
        )


class Roster:
    """Hears blocks in any order, each of them once, and keeps a few numbers a second."""

    def __init__(self) -> None:
        self.positions: list[Position] = []
        self.times: dict[int, np.ndarray] = {}  # of each block's steps
        self.step = LIMITS.step

    def hear(self, chunk: Chunk) -> Scene:
        """Return who is heard in a chunk, and learn from it if it is new."""
        if chunk.start in self.times or not chunk.peak:
            return Scene(chunk, self.positions)
        stride = _stride(chunk)
        self.step = stride * chunk.hop
        self.times[chunk.start] = times = chunk.times.numpy()[::stride].copy()
        frames, known = bearings(chunk.x[chunk.band, :, ::stride]), self.positions
        found = find_positions(
            _comparable([*(position.frames for position in known), frames]),
            np.concatenate([*(position.times for position in known), times]),
            np.repeat(np.arange(len(known)), [len(position.times) for position in known]),
        )
        self._link(found, frames[..., :0])
        for position, shares in zip(self.positions, found.shares, strict=True):
            if len(spans_of(shares > LIMITS.active, times, self.step)):
                position.shares[chunk.start] = np.stack([shares, shares])
        scene = Scene(chunk, self.positions)
        for position in scene.positions:
            _listen(scene, position)
            purity = found.purity[self.positions.index(position)]
            shares = position.shares[chunk.start][int(position.speaks)]
            _refresh(position, frames, times, np.minimum(purity, shares))
        for position in self.positions:
            if len(position.times) <= LIMITS.seed // 2:
                self.forget(position)
        return scene

    def _link(self, found: Found, nothing: Tensor) -> None:
        """Make the list that of the block's positions, which continue the known ones."""
        known, positions = self.positions, []
        for column in found.heirs.T:
            same = [known[k] for k in np.flatnonzero(column == 1)]
            new = Position(nothing, np.zeros(0))
            positions.append(max(same, key=lambda position: position.sound, default=new))
        self.positions = positions
        for old, parts in zip(known, found.heirs, strict=True):
            if old not in positions:
                for k in np.flatnonzero(parts).tolist():
                    positions[k].inherit(old, float(parts[k]))
                self.forget(old, positions[parts.argmax()])
        for j, first in enumerate(positions):
            for k, second in enumerate(positions[:j]):
                first.cosines[second] = second.cosines[first] = float(found.cosines[j, k])
                tally = found.evidence[j, k] * np.array([found.handovers[j, k], 1])
                tally = tally + first.handovers.get(second, 0)
                first.handovers[second] = second.handovers[first] = tally

    def forget(self, position: Position, heir: Position | None = None) -> None:
        """Stop looking for a position."""
        self.positions = [other for other in self.positions if other is not position]
        position.heir, position.cosines, position.handovers = heir, {}, {}
        for other in self.positions:
            other.cosines.pop(position, None)
            other.handovers.pop(position, None)

    def spans(self, positions: Iterable[Position]) -> np.ndarray:
        """Return when some positions are heard, ``(span, 2)`` in seconds."""
        totals: dict[int, np.ndarray] = {}
        for position in positions:
            for start, shares in position.shares.items():
                totals[start] = totals.get(start, 0) + shares[1]
        if not totals:
            return np.zeros((0, 2))
        times = np.concatenate([self.times[start] for start in totals])
        return spans_of(np.concatenate([*totals.values()]) > LIMITS.active, times, self.step)


def _stride(chunk: Chunk) -> int:
    return max(round(LIMITS.step / chunk.hop), 1)


def _comparable(parts: list[Tensor]) -> Tensor:
    """Join bearings, without the microphones that were out for some of them, if two remain."""
    joined = torch.cat(parts, -1)
    levels = power(joined).sum(0)
    out = (levels <= DEAD * levels.amax(0)) & levels.any(0)
    live = out.sum(1) <= LIMITS.seed // 2
    return joined[:, live] if live.sum() >= 2 else joined


def _refresh(position: Position, frames: Tensor, times: np.ndarray, shares: np.ndarray) -> None:
    """Put some of a block's purest frames among a position's exemplars, in place of the oldest."""
    pure = np.flatnonzero(shares > min(LIMITS.pure, np.sort(shares)[-LIMITS.seed :][0]))
    if len(position.times):  # an overlap must not take the place of frames that were clear
        pure = pure[shares[pure] > LIMITS.pure]
    count = max(LIMITS.exemplars - len(position.times), LIMITS.exemplars // 3)
    pure = pure[np.argsort(-shares[pure])[: 2 * count]]
    chosen = np.sort(pure)[np.linspace(0, len(pure) - 1, min(count, len(pure))).astype(int)]
    position.frames = torch.cat([position.frames, frames[..., chosen]], -1)[
        ..., -LIMITS.exemplars :
    ]
    position.times = np.concatenate([position.times, times[chosen]])[-LIMITS.exemplars :]


def _listen(scene: Scene, position: Position) -> None:
    """Add to a position how much it spoke in a scene, how loud, and in what voice."""
    chunk, shares = scene.chunk, scene.shares([position])
    times = chunk.times.numpy() - chunk.start / chunk.rate
    sound = chunk.sound(scene.sketch([position]).output).cpu()
    chance = vad.speech_probability(sound[None], chunk.rate)
    near = max_pool1d(chance, 17, 1, 8)[0] > 0.5  # a word's edges and its reverberation count too
    chance, near = (
        np.interp(times, np.arange(len(curve)) * vad.HOP, curve.float().numpy())
        for curve in (chance[0], near)
    )
    position.shares[chunk.start][1] *= near[:: scene.stride]
    # Where it is mixed with other sound, the detector hears that as well.
    seconds = float(shares[shares > LIMITS.active].sum()) * chunk.hop
    position.sound += seconds
    position.clear += float(((shares > LIMITS.alone) & (chance > LIMITS.surely)).sum()) * chunk.hop
    position.speech += seconds * float(np.average(chance, weights=shares**4))

    level = power(chunk.x[chunk.band][::4]).float()
    decibels = 10 * (level + 1e-6 * level.mean((0, 2), keepdim=True) + 1e-30).log10()
    own = scene.mask([position])[chunk.band][::4, None]
    energy = float((level * own).mean(1).sum()) * chunk.hop * chunk.peak**2
    position.energy += energy
    with_it, without = ((decibels * m).sum((0, 2)) / (m.sum() + 1e-6) for m in (own, 1 - own))
    position.contrast = position.contrast + seconds * (with_it - without).cpu().numpy()

    if len(position.voice) < LIMITS.voice_sample * VOICE_RATE:
        sound = resample(sound, max(round(len(sound) * VOICE_RATE / chunk.rate), 1)).float()
        clear = spans_of((shares > LIMITS.pure) & (chance > 0.5), times, chunk.hop)
        for first, last in (clear.clip(0) * VOICE_RATE).astype(int):
            position.add_voice(sound[first:last] / (sound.std() + 1e-30))
