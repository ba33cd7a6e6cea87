"""Find everybody in a recording, and extract them all."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchive.functional.mixture import DEAD
from torchive.modules.waveform import WaveformExtractor
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.embedding import Encoder
from torchive.stages.guidance.description import Guidance
from torchive.stages.levels import power, ratio, smooth
from torchive.stages.recording import Recording
from torchive.stages.talkers.blocks import Blocks, Extracted, Seams
from torchive.stages.talkers.following import follow, lone_microphone
from torchive.stages.talkers.hearing import Speech
from torchive.stages.talkers.people import People, Person
from torchive.stages.talkers.roster import Scene
from torchive.stages.talkers.spans import inside, union
from torchive.stages.talkers.thresholds import LIMITS
from torchive.stages.talkers.tracks import Track, takes_in


class Talkers:
    """Reads a recording once to find its people, and once more for each pass over their tracks.

    Args:
        count: how many people speak, if that is known
        nearest: give each at their nearest microphone, where that is clearly better
        encoder: recognises a person in another position

    Attributes:
        spans: for each person in order of appearance, ``(span, 2)`` in seconds
        references: for each, the channel that they are given at
    """

    @torch.no_grad()
    def __init__(
        self,
        recording: Recording,
        module: WaveformExtractor,
        count: int | None = None,
        nearest: bool = True,
        encoder: Encoder | None = None,
    ) -> None:
        self.blocks = blocks = Blocks(recording, module)
        people, levels = People(encoder), np.zeros(blocks.channels)
        self.roster = people.roster
        voiced = [np.zeros((0, 2))]
        for chunk in blocks.chunks():
            self.roster.hear(chunk)
            people.thin_out()
            levels += chunk.waveform.square().sum(1).cpu().numpy()
            if not any(position.speaks for position in self.roster.positions):
                voiced.append(Speech.at_microphone(chunk).spans())
        live, usual = (
            levels >= DEAD * levels.max(),
            module.extractor.reference_channel % len(levels),
        )
        self.reference = usual if live[usual] else int(live.argmax())

        seconds = blocks.measure() / blocks.rate
        spans = {p: self.roster.spans(p.positions).clip(0, seconds) for p in people.groups(count)}
        self.people = _counted([person for person in spans if len(spans[person])], count)
        self.people.sort(key=lambda person: spans[person][0, 0])
        self.spans = [spans[person] for person in self.people]
        self.references = [
            person.nearest_channel(self.reference) if nearest else self.reference
            for person in self.people
        ]
        # With one microphone, or in a moment, no position is found. The speech is then one track.
        if not self.people and len(anybody := union(np.concatenate(voiced)).clip(0, seconds)):
            self.spans, self.references = [anybody], [self.reference]
        _warn_of_count(len(self.spans), count)

    @torch.no_grad()
    def tracks(self) -> Iterator[list[Extracted]]:
        """Yield a piece of each person's track, block by block."""
        if not self.people:
            yield from ([piece] for piece in (self._unplaced() if self.spans else ()))
            return
        seams = [Seams(self.blocks) for _ in self.people]
        for chunk, talkers in self._extracted():
            yield [seam.piece(chunk, t) for seam, t in zip(seams, talkers, strict=True)]

    @torch.no_grad()
    def everyone(self) -> Iterator[Extracted]:
        """Yield all the people together, without the noise."""
        if self.spans and not self.people:
            yield from self._unplaced()
            return
        seams = {channel: Seams(self.blocks) for channel in self.references or [self.reference]}
        for chunk, talkers in self._extracted():
            pieces = []
            for channel, seam in seams.items():
                own = [t for t, c in zip(talkers, self.references, strict=True) if c == channel]
                pieces.append(seam.piece(chunk, _together(own or [Track(channel).pause(chunk)])))
            samples, removed, pilots = (np.stack(parts) for parts in zip(*pieces, strict=True))
            if len(pieces) > 1:  # what one microphone loses of the others is not noise
                removed = removed[:1]
            yield Extracted(samples.sum(0), removed.sum(0), pilots.max(0))

    def _unplaced(self) -> Iterator[Extracted]:
        if self.blocks.channels == 1:
            return lone_microphone(self.blocks.recording)
        return follow(self.blocks.recording, self.blocks.module, Guidance())

    def _extracted(self) -> Iterator[tuple[Chunk, list[SourceEstimate]]]:
        tracks = [Track(reference) for reference in self.references]
        for chunk in self.blocks.chunks():
            scene = self.roster.hear(chunk)
            yield chunk, [self._extract(scene, k, track) for k, track in enumerate(tracks)]

    def _extract(self, scene: Scene, index: int, track: Track) -> SourceEstimate:
        chunk, person, spans = scene.chunk, self.people[index], self.spans[index]
        if not (scene.holds(person.positions) and inside(spans, chunk.times.numpy()).any()):
            return _gated(chunk, track.pause(chunk), spans)
        if person.walks:  # their positions miss some of their speech, and the extractor does not
            free = chunk.solve(reference=track.reference)
            others = [other for other in self.people if other != person]
            if takes_in(scene, free, [person]) and not takes_in(scene, free, others):
                return free
        return _gated(chunk, track.extract(scene, person), spans)


def _counted(voices: list[Person], count: int | None) -> list[Person]:
    """Return the people among voices that come in order of how much they said."""
    if count is not None:
        return voices[:count]
    # One short utterance is a person too, where there is nobody else.
    return [person for person in voices if person.certain] or voices[:1]


def _warn_of_count(found: int, count: int | None) -> None:
    if not found:
        warnings.warn("nobody seems to speak in the recording", stacklevel=2)
    elif count is not None and found < count:
        warnings.warn(
            f"{count} speakers were asked for, but only {found} could be told apart. People "
            "who sit very close together, or who say next to nothing, are missed.",
            stacklevel=2,
        )


def _gated(chunk: Chunk, talker: SourceEstimate, spans: np.ndarray) -> SourceEstimate:
    """Turn a track down away from its spans, where it holds only what leaks of the others."""
    near = torch.from_numpy(inside(spans, chunk.times.numpy(), LIMITS.margin)).float()
    floor = 10 ** (-LIMITS.between_spans / 20)
    gain = floor + (1 - floor) * smooth(near, round(LIMITS.margin / 2 / chunk.hop))
    return replace(talker, output=talker.output * gain.to(talker.output.device))


def _together(talkers: list[SourceEstimate]) -> SourceEstimate:
    """Return the sum of people at one microphone, with what their filters took from each other."""
    total = torch.stack([talker.output for talker in talkers]).sum(0)
    rest = talkers[0].heard - total
    speech = torch.stack([power(talker.output) for talker in talkers]).sum(0)
    output = total + rest * ratio(speech, speech + power(rest))
    pilot = torch.stack([talker.pilot for talker in talkers]).amax(0)
    return replace(talkers[0], output=output, pilot=pilot)
