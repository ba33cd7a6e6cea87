"""Choose the wanted talker among the people of each block."""

import warnings
from collections.abc import Sequence

import numpy as np

from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.guidance.voice import Voice
from torchive.stages.levels import power
from torchive.stages.talkers.people import People, Person
from torchive.stages.talkers.roster import Scene
from torchive.stages.talkers.search import accepted, fit, joint_pilots, same_source, weights
from torchive.stages.talkers.spans import duration
from torchive.stages.talkers.thresholds import LIMITS
from torchive.stages.talkers.tracks import Track, takes_in


class Choice:
    """Keeps to the person who is ``talker`` in ``chunk``, until the guidance prefers another."""

    def __init__(
        self, people: People, kinds: Sequence[GuidanceKind], chunk: Chunk, talker: SourceEstimate
    ) -> None:
        self.people, self.kinds, self.track = people, kinds, Track()
        self.identifying = [kind for kind in kinds if kind.identifies]
        voices = [kind for kind in kinds if isinstance(kind, Voice)]
        self.voice_fit = fit(chunk, talker, voices)

        self.first: tuple[int, SourceEstimate] | None = chunk.start, talker
        self.roams = False

        scene = people.roster.hear(chunk)
        voiced = [position for position in scene.positions if position.speaks]
        # The fourth power leaves a position out that only shares some frames with the talker.
        parts = {p: scene.passed(talker, [p]) ** 4 * scene.shares([p]).sum() for p in voiced}
        self.anchor = max(parts, key=parts.__getitem__, default=None)
        self.track.remember(chunk, talker, talker.pilot, [self.anchor] if self.anchor else [])

    def person(self, groups: Sequence[Person]) -> Person | None:
        """Return the one of ``groups`` who is the talker."""
        anchor = self.anchor and self.anchor.current()
        alone = Person((anchor,)) if anchor in self.people.roster.positions and anchor else None
        return next((person for person in groups if anchor in person.positions), alone)

    def extract(self, chunk: Chunk) -> SourceEstimate:
        """Return the talker in a block."""
        allowed = weights(chunk, self.kinds)
        if not chunk.peak or (allowed is not None and not allowed.any()):
            return self.track.pause(chunk)
        scene = self.people.roster.hear(chunk)
        groups = self.people.groups()
        person = self._choose(scene, groups)
        if person is not None and (roaming := self._roaming(scene, person, groups)):
            talker = roaming
            self.track.remember(chunk, talker, talker.pilot, [])
        elif person is not None and scene.holds(person.positions):
            talker = self.track.extract(scene, person, allowed)
        elif any(kind.places(chunk) for kind in self.kinds):
            talker = self.track.carry(chunk, allowed)
        else:
            talker = self.track.pause(chunk) if person else self.track.carry(chunk, None)
        self.people.thin_out()
        return talker

    def _roaming(self, scene: Scene, person: Person, groups: list[Person]) -> SourceEstimate | None:
        """Return the talker as found without their positions, if these cannot keep up with them.

        Somebody who walks is seldom long enough in one place to make it a position. The extractor
        follows them by itself, and is trusted for as long as it takes in nobody else.
        """
        chunk, free = scene.chunk, None
        if self.first is not None and self.first[0] == chunk.start:
            free, self.first = self.first[1], None
        others = [g for g in groups if scene.holds(set(g.positions) - set(person.positions))]
        rivals = [group for group in others if self.people.differ(person, group)]
        self.roams |= person.walks
        if not (self.roams or (scene.holds(person.positions) and (free or others != rivals))):
            return None
        free = free or chunk.solve(joint_pilots(chunk, self.identifying)[0])
        if not self.roams and same_source(free, scene.sketch(person.positions), LIMITS.settled):
            return None
        if person.walks and scene.holds(person.positions):
            level = power(free.output)[chunk.band]
            covered = (level * scene.mask(person.positions)[chunk.band]).sum()
            if covered > LIMITS.covered * level.sum():
                return None
        if takes_in(scene, free, rivals) or not accepted(chunk, free, self.identifying):
            return None
        self.roams = True
        return free

    def _choose(self, scene: Scene, groups: list[Person]) -> Person | None:
        known = self.person(groups)
        others = [g for g in groups if g != known and g.certain and scene.holds(g.positions)]
        new = self._preferred(scene, known, others) if self.kinds else _louder(known, others)
        if new is None:
            return known
        self.anchor = max(new.positions, key=lambda position: scene.shares([position]).sum())
        if known is not None and self.kinds and _hands_over(scene, known, new):
            return Person(known.positions + new.positions)
        return new

    def _preferred(self, scene: Scene, known: Person | None, others: list[Person]) -> Person | None:
        """Return somebody whom the guidance surely prefers in this block."""
        chunk = scene.chunk
        kinds = [kind for kind in self.identifying if kind.decides(chunk)]
        if not (kinds and others and all(kind.expects(chunk) for kind in self.identifying)):
            return None
        if known is not None and scene.holds(known.positions):
            least = fit(chunk, scene.sketch(known.positions), kinds)
        elif all(isinstance(kind, Voice) for kind in kinds):
            least = self.voice_fit  # over hours, somebody passes the threshold by chance
        else:
            least = fit(chunk, self.track.pause(chunk), kinds)
        best, least = None, least + LIMITS.sure
        for person in others:
            sketch = scene.sketch(person.positions)
            if (score := fit(chunk, sketch, kinds)) > least and accepted(chunk, sketch, kinds):
                best, least = person, score
        return best

    def warn_of_others(self, seconds: float) -> None:
        """Name the people who speak for a good part of so many seconds, and are not extracted."""
        groups = self.people.groups()
        if (talker := self.person(groups)) is None:
            return
        spans = [
            self.people.roster.spans(person.positions)
            for person in groups
            if person != talker
            and person.certain
            and (not self.roams or self.people.differ(talker, person))
            and person.level > talker.level - LIMITS.foreground
        ]
        least = max(LIMITS.good_part * seconds, LIMITS.worth_telling)
        told = [
            f"{duration(s):.0f} s from {_clock(s[0, 0])} on" for s in spans if duration(s) >= least
        ]
        if told:
            who = "1 other person speaks" if len(told) == 1 else f"{len(told)} other people speak"
            warnings.warn(
                f"{who} ({'; '.join(told)}), and the output leaves them out. --all-speakers "
                "writes a track for each person, and --everyone one file with them all "
                "(torchive.separate in Python).",
                stacklevel=2,
            )


def _louder(known: Person | None, others: list[Person]) -> Person | None:
    """Return somebody beside whom the talker so far was only background."""
    least = -np.inf if known is None else known.level + LIMITS.foreground
    return next((person for person in others if person.level > least), None)


def _hands_over(scene: Scene, known: Person, new: Person) -> bool:
    """Tell whether one position falls silent before the other begins, and is not heard again."""
    before, after = (np.flatnonzero(scene.active(p.positions, LIMITS.pure)) for p in (known, new))
    return bool(
        len(before) and len(after) and (before[-1] - after[0]) * scene.chunk.hop < LIMITS.gap
    )


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(int(max(seconds, 0)), 60))
