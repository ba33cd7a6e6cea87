"""Read on until the wanted talker has been met."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.activity import Activity
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.talkers.blocks import Blocks
from torchive.stages.talkers.hearing import Speech, kept_share
from torchive.stages.talkers.people import People
from torchive.stages.talkers.search import accepted, fit, search
from torchive.stages.talkers.thresholds import LIMITS
from torchive.stages.talkers.tracks import Track


class Encounter(NamedTuple):
    """The talker in the first chunk that shows them.

    Attributes:
        start: the sample at which the blocks begin. Before it, nobody speaks.
        doubts: warnings, if no chunk showed the talker and this is only the best one
    """

    start: int
    chunk: Chunk
    talker: SourceEstimate
    doubts: Sequence[str] = ()


def scout(blocks: Blocks, kinds: Sequence[GuidanceKind], people: People) -> Encounter:
    """Find the first chunk that surely holds the talker, or else the one that fits best."""
    blocks.chunk(0)  # which tells the length of a short recording
    for kind in kinds:
        if isinstance(kind, Activity):
            kind.check(blocks.measure() / blocks.rate)
    start, speaks = _first_speech(blocks, kinds)
    if not (speaks or kinds):
        return _attempt(0, blocks.chunk(start), kinds)[0]

    start = start if speaks else 0
    # A chunk's rank: whether it was searched, whether it has speech, the fit, the level.
    best = (False, False, 0.0, 0.0, 0)
    for chunk in blocks.chunks(start):
        only = chunk.start == start and blocks.ends(chunk)
        rank = (False, all(kind.expects(chunk) for kind in kinds), 0.0)
        if only or (chunk.peak and all(kind.decides(chunk) for kind in kinds)):
            encounter, speech = _attempt(start, chunk, kinds)
            onset = None if encounter.doubts else speech.onset()
            if onset is not None and not only and people.roster.hear(chunk).only_noise():
                onset = None
            later = start if kinds or onset is None else _before(blocks, onset, start)
            if later != start:  # what came first only sounded like speech
                return _attempt(later, blocks.chunk(later), kinds)[0]
            if only or onset is not None:
                return encounter
            rank = (True, speech.onset() is not None, fit(chunk, encounter.talker, kinds))
        best = max(best, (*rank, chunk.peak, chunk.start))
    return _attempt(start, blocks.chunk(best[-1]), kinds)[0]


def _before(blocks: Blocks, onset: int, start: int) -> int:
    """Return where the blocks should begin for speech at ``onset``, if not at ``start``."""
    if blocks.length is not None:  # a block is longer than the fade into it
        onset = min(onset, blocks.length - 2 * blocks.overlap)
    return onset if onset - start > LIMITS.lead_in * blocks.rate else start


def _first_speech(blocks: Blocks, kinds: Sequence[GuidanceKind]) -> tuple[int, bool]:
    """Return where the blocks should begin and true, or else the loudest block's start."""
    labelled = [
        float(k.spans.min()) for k in kinds if isinstance(k, Activity) and k.spans is not None
    ]
    latest = round(max(min(labelled), 0) * blocks.rate) if labelled else None
    loudest = (0.0, 0)
    for chunk in blocks.chunks():
        onset = Speech.at_microphone(chunk).onset()
        if latest is not None and latest < (chunk.stop if onset is None else onset):
            onset = min(latest, chunk.stop - 1)
        if onset is not None:
            # Noise can hide the first words from the detector, but not from labels. After a short
            # wait it is left to listen to the output, where it hears better.
            hidden = latest is None and onset < LIMITS.hidden * blocks.rate
            return 0 if hidden else _before(blocks, onset, 0), True
        loudest = max(loudest, (chunk.peak, chunk.start))
    return loudest[1], False


def _attempt(start: int, chunk: Chunk, kinds: Sequence[GuidanceKind]) -> tuple[Encounter, Speech]:
    """Extract the talker from a chunk, and in other ways if that loses the speech."""
    microphone = Speech.at_microphone(chunk)
    enough = min(LIMITS.kept_speech, LIMITS.least_speech / max(microphone.seconds, 1))
    best = None
    for talker in _ways(chunk, kinds, microphone):
        speech = Speech.of(chunk, talker.output)
        kept = kept_share(microphone, speech, talker)
        if best is None or (kept >= enough and accepted(chunk, talker, kinds)):
            best = talker, speech, kept < enough and microphone.onset() is not None
            if not best[2]:
                break
    assert best is not None
    talker, speech, lost = best
    doubts = [kind.doubt(chunk, talker) for kind in kinds if not kind.accepts(chunk, talker)]
    if lost and not doubts:
        doubts.append(
            "the microphones hold speech, but the output has next to none: every attempt settled "
            "on another sound. Listen to each channel for a fault, and check the guidance or give "
            "some."
        )
    judged = chunk.peak and chunk.length > LIMITS.judged * chunk.rate
    if judged and not doubts and not len(speech.spans()):
        doubts.append(
            "no clear speech was found, so the output may hold only noise. If somebody does speak, "
            "they may be drowned by wind or a machine."
        )
    return Encounter(start, chunk, talker, doubts), speech


def _ways(
    chunk: Chunk, kinds: Sequence[GuidanceKind], microphone: Speech
) -> Iterator[SourceEstimate]:
    """Yield the usual extraction, and then those that start from where the speech is."""
    yield search(chunk, kinds)
    people = People(None)
    scene = people.roster.hear(chunk)
    others = [Track().extract(scene, person) for person in people.groups()[: 3 if kinds else 1]]
    if others:
        yield max(others, key=lambda talker: fit(chunk, talker, kinds))
    if not kinds:
        yield chunk.solve(microphone.frames())
