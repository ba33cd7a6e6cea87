"""Decide which positions are people, and which of them are the same person."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize

from torchive.stages import embedding as voice
from torchive.stages.pitch import PitchEncoder
from torchive.stages.talkers.roster import VOICE_RATE, Position, Roster
from torchive.stages.talkers.thresholds import LIMITS


@dataclass(frozen=True)
class Person:
    """The positions that one voice has come from.

    Attributes:
        walks: whether the voice has passed from one to another without a break
    """

    positions: tuple[Position, ...]
    walks: bool = False

    @property
    def speech(self) -> float:
        """The seconds in which they were clearly heard."""
        return sum(position.clear for position in self.positions)

    @property
    def certain(self) -> bool:
        """Whether they have said enough to be a person, and no noise that sounds like a word."""
        return self.speech >= LIMITS.least_speech

    @property
    def level(self) -> float:
        """Their power at the microphones while they speak, in decibels."""
        energy, seconds = np.sum([(p.energy, p.sound) for p in self.positions], 0)
        return float(10 * np.log10(energy / seconds + 1e-300))

    def nearest_channel(self, usual: int) -> int:
        """Return the channel in which they stand out most, if that is clearly more than usual."""
        seconds = sum(position.sound for position in self.positions)
        contrast = np.asarray(sum(position.contrast for position in self.positions)) / seconds
        return int(contrast.argmax()) if contrast.max() > contrast[usual] + LIMITS.nearer else usual


class People:
    """Groups the positions of a roster. No encoder is loaded until a voice has to decide.

    Args:
        encoder: by default that of the ``enrollment`` extra. Without one, only pitch is compared.
    """

    def __init__(self, encoder: voice.Encoder | None) -> None:
        self.roster, self.encoder = Roster(), encoder
        self._pitch_only = encoder is None and not voice.has_default_encoder()
        self._prints: dict[tuple[Position, bool], tuple[int, Tensor]] = {}

    def groups(self, count: int | None = None) -> list[Person]:
        """Return all the voices, those who said most first, joined towards ``count`` people."""
        voices = [position for position in self.roster.positions if position.speaks]
        if count is not None and len(voices) < count:  # then more speech than not will do
            voices = [p for p in self.roster.positions if p.speaks or 2 * p.speech > p.sound]
        groups = [Person((position,)) for position in voices]
        while pairs := [
            (score, first, second)
            for first, second in combinations(groups, 2)
            if (score := self._kinship(first, second, groups, count)) > 0
        ]:
            _, first, second = max(pairs, key=lambda pair: pair[0])
            walks = first.walks or second.walks or _continuity(first, second) > LIMITS.continuous
            walks = walks or self._turns(first, second) >= LIMITS.turns
            groups = [group for group in groups if group not in (first, second)]
            groups.append(Person(first.positions + second.positions, walks))
        return sorted(groups, key=lambda person: -person.speech)

    def _kinship(
        self, first: Person, second: Person, all_: list[Person], count: int | None
    ) -> float:
        """Return how surely two groups are one person. Above zero they are joined."""
        surplus = 0 if count is None else sum(person.certain for person in all_) - count
        both = first.certain and second.certain
        if count is not None and (len(all_) <= count or (both and surplus <= 0)):
            return 0
        if (continuity := _continuity(first, second)) > LIMITS.continuous:
            return 2 + continuity
        pairs = list(product(first.positions, second.positions))
        if not both and max(a.cosines.get(b, 0) for a, b in pairs) > LIMITS.beside:
            return 1e-3
        if max(a.handovers.get(b, (0, 0))[1] for a, b in pairs) >= LIMITS.handovers:
            return 0
        if both and surplus > 0:
            return 1 + self._same_voice(first, second) / 2
        still = not (first.walks or second.walks)
        if still and self._pitch_only and self._turns(first, second) >= LIMITS.turns:
            return 0
        return self._same_voice(first, second) + (0 if still else LIMITS.voice_doubt)

    def differ(self, first: Person, second: Person) -> bool:
        """Tell whether two groups are surely two people, and not just unlinked so far."""
        for a, b in product(first.positions, second.positions):
            total, count = a.handovers.get(b, (0, 0))
            abrupt = total < LIMITS.same_position * (count - 2) and not first.walks
            if count >= LIMITS.handovers or abrupt:
                return True
        return first.certain and self._same_voice(first, second) < -LIMITS.voice_doubt

    def _turns(self, first: Person, second: Person) -> int:
        """Count how often one of two people follows the other."""
        spans = [self.roster.spans(person.positions) for person in (first, second)]
        starts = [own[np.diff(own)[:, 0] > LIMITS.turn, 0] for own in spans]
        order = np.concatenate(starts).argsort() < len(starts[0])
        return int(np.count_nonzero(np.diff(order)))

    def _same_voice(self, first: Person, second: Person) -> float:
        """Return the voices' similarity, less what it takes to be the same."""
        seconds = [sum(len(p.voice) for p in g.positions) / VOICE_RATE for g in (first, second)]
        if not min(seconds):
            return -1
        pitch = PitchEncoder()
        similarity = float(self._print(first, pitch) @ self._print(second, pitch))
        if self._pitch_only:
            return similarity - pitch.threshold
        if similarity < LIMITS.other_pitch:
            return similarity - 1
        encoder = voice.default_encoder() if self.encoder is None else self.encoder
        least = float(getattr(encoder, "threshold", voice.THRESHOLD))
        similarity = float(self._print(first, encoder) @ self._print(second, encoder))
        # Short samples of one voice differ more, and so do those of two.
        fullness = min(min(seconds) / LIMITS.voice_sample, 1)
        return similarity - least - LIMITS.same_room * fullness * (1 - least)

    def _print(self, person: Person, encoder: voice.Encoder) -> Tensor:
        parts = []
        for position in person.positions:
            key, length = (position, isinstance(encoder, PitchEncoder)), len(position.voice)
            if length:
                if self._prints.get(key, (0,))[0] != length:
                    self._prints[key] = length, voice.embed(encoder, position.voice, VOICE_RATE)
                parts.append(length * self._prints[key][1])
        return normalize(sum(parts[1:], parts[0]), dim=0)

    def thin_out(self) -> None:
        """Forget the positions that were least heard of late, but never a person's last one."""
        roster = self.roster
        if len(roster.positions) > LIMITS.positions:
            groups = [person.positions for person in self.groups() if person.certain]
            heirs = {p: max(group, key=lambda p: p.clear) for group in groups for p in group}
            spare = [p for p in roster.positions if heirs.get(p) is not p]
            spare.sort(key=lambda position: (max(position.shares, default=0), position.sound))
            for position in spare[: len(roster.positions) - LIMITS.positions]:
                if position in heirs:
                    heirs[position].inherit(position, 1)
                roster.forget(position, heirs.get(position))
        self._prints = {key: p for key, p in self._prints.items() if key[0] in roster.positions}


def _continuity(first: Person, second: Person) -> float:
    """Return how alike the frames are where the sound passes from one group to the other."""
    tallies = [a.handovers.get(b, (0, 0)) for a, b in product(first.positions, second.positions)]
    return float(max(total / (count + 0.5) for total, count in tallies))
