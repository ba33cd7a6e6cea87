"""The estimates of a chunk among which guidance chooses, and its scores for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchive.segments.spans import inside, spans_of
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.diarization import Diarization, Speaker
from torchive.stages.extraction import Target
from torchive.stages.guidance import GuidanceKind, joint_pilot
from torchive.stages.lost_speech import RESIDUE
from torchive.stages.selection.speakers import targets_of
from torchive.stages.thresholds import Thresholds


@dataclass(frozen=True, eq=False)
class Candidate:
    """A source in one chunk, as the guidance judges it.

    Attributes:
        speaker: None for an estimate that diarization did not find
        target: without its spectrograms, unless the recording is a single chunk
        turns: ``(frame,)``, true where it speaks or only pauses briefly
        fit: how well it fits beside the chunk's other candidates
        match: how surely it is the talker, whoever else speaks
        doubts: the warnings that are due if the talker is no better than this anywhere
    """

    speaker: Speaker | None
    target: Target
    turns: np.ndarray
    fit: float
    match: float
    doubts: list[str]


def find_candidates(
    chunk: Chunk, diarization: Diarization, kinds: Sequence[GuidanceKind], thresholds: Thresholds
) -> list[Candidate]:
    """Return a chunk's sources. In a clip they are extracted in full, and others are tried too."""
    masks, full = diarization.masks(chunk), chunk.whole and not chunk.isolated
    found: list[Candidate] = []

    def add(
        estimate: SourceEstimate, speaker: Speaker | None, target: Target | None = None
    ) -> None:
        if target is None or full:
            speaks = _speaks(chunk, estimate)
            if not (speaks.any() or speaker or found):  # Speech that the detector misses is kept.
                speaks = ~speaks
            # Only a network improves on a result that it is given as a guide.
            guide, final = estimate.output.abs(), not chunk.learned
            target = Target(target and target.source, speaks, guide, estimate, final)
        if target.speaks.any():
            found.append(_judged(chunk, estimate, speaker, target, kinds, thresholds))

    for speaker in diarization.speakers:
        for source in speaker.sources:
            for target in targets_of(chunk, Speaker((source,)), masks):
                quick = None if full else target.estimate
                add(quick or chunk.solve(target.guide, target.estimate), speaker, target)
    if not full:
        return found
    own = chunk.solve(pilot := joint_pilot(chunk, kinds))
    if chunk.learned:
        add(own := _settled(chunk, own), None)
    else:
        frames = pilot[chunk.band].mean(0) if pilot.ndim == 2 else pilot
        add(chunk.solve(frames.square(), own), None)
    if chunk.learned and found[-1].speaker is None:  # Where fits barely differ, it is the best.
        found[-1] = replace(found[-1], fit=found[-1].fit + thresholds.sure / 2)
    # Diarization misses a talker who is never the loudest. They are in what the louder one leaves.
    other, best = chunk.solve(own.rest.abs()), max(candidate.fit for candidate in found)
    if chunk.learned and sum(kind.fit(chunk, other) for kind in kinds) > best:
        other = _settled(chunk, _settled(chunk, other))
    add(other, None)
    return found


def _judged(
    chunk: Chunk,
    estimate: SourceEstimate,
    speaker: Speaker | None,
    target: Target,
    kinds: Sequence[GuidanceKind],
    thresholds: Thresholds,
) -> Candidate:
    turns = spans_of(target.speaks, chunk.times, chunk.hop, thresholds.turn)
    return Candidate(
        speaker,
        target if chunk.whole else Target(target.source, target.speaks),
        inside(turns, chunk.times),
        sum(kind.fit(chunk, estimate) for kind in kinds),
        float(np.mean([kind.match(chunk, estimate, target.speaks) for kind in kinds])),
        [kind.doubt(chunk, estimate) for kind in kinds if not kind.accepts(chunk, estimate)],
    )


def _settled(chunk: Chunk, estimate: SourceEstimate) -> SourceEstimate:
    """Extract again from what a fixed filter makes of an estimate, which settles on one talker.

    A filter that changes in time can follow the labels with a blend of two people.
    """
    fixed = chunk.mask_beamformer(estimate.mask)
    return chunk.solve(fixed.output.abs(), fixed)


def _speaks(chunk: Chunk, estimate: SourceEstimate) -> np.ndarray:
    """Return the frames in which an estimate holds speech, and more than a leak of it."""
    sound = chunk.sound(estimate.output)
    audible = chunk.decibels(sound) > chunk.decibels(chunk.microphone) - RESIDUE
    return audible & (chunk.speech(sound) > 0.5)
