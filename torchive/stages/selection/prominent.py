"""Select the most prominent talker, for a user who gave no guidance.

Left to itself, the extractor settles on that talker. It does better than diarization's masks on one
who walks, and on one whom a rival overlaps throughout.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from torch import Tensor

from torchive.segments.spans import duration, inside
from torchive.stages.chunk import Chunk, Chunks, SourceEstimate
from torchive.stages.diarization import Diarization, Source, Speaker
from torchive.stages.diarization.clustering import continuity
from torchive.stages.extraction import SpeakerExtractor, Target, in_context
from torchive.stages.levels import power, ratio
from torchive.stages.lost_speech import RESIDUE
from torchive.stages.selection.speakers import Selection, select_speakers, targets_of
from torchive.stages.thresholds import Thresholds


def select_prominent(
    chunks: Chunks, diarize: Callable[[], Diarization], thresholds: Thresholds, nearest: bool
) -> Selection:
    """Return the talker who is loudest when the speech begins.

    Args:
        diarize: called if the recording has several chunks, or the talker must be known
        nearest: whether the talker may be wanted at another microphone than the reference
    """
    if len(chunks.isolated) == 1:
        return Selection([None], lambda c: [[_as_it_is(c, c.channel(c.isolated[0]), True)]])
    alone = Selection([None], lambda chunk: [[_as_it_is(chunk, unguided(chunk))]])
    if next(iter(chunks)).whole and not (chunks.isolated or nearest):
        return alone
    diarization = diarize()
    if not (speakers := _foreground(diarization.speakers, thresholds)):
        return alone
    if chunks.isolated:
        reference = next(iter(chunks)).live_channel()
        own = [speaker for speaker in speakers if speaker.sources[0].channel == reference]
        return select_speakers(diarization, own or speakers[:1])

    onset = speakers[0].spans[0][0]
    chunk = next(c for c in chunks if c.last or c.times[-1] > onset + 2 * thresholds.evidence)
    free, masks = unguided(chunk), diarization.masks(chunk)
    heard, kept = (_parts(speakers, masks, signal) for signal in (free.heard, free.output))
    talker = speakers[int(kept.argmax())]
    pairs = combinations(talker.sources, 2)
    walks = any(continuity(*pair) > thresholds.continuous for pair in pairs)
    sits = not walks and max(_seated(talker), kept.max()) > thresholds.seated
    overlapped = chunk.learned and not walks and _is_overlapped(chunk, free)
    if nearest or (sits and not overlapped):
        selection = select_speakers(diarization, [talker])
        if nearest or len(diarization.speakers) > 1:
            return selection
        # With nobody else to tell them from, masks help only once their speech is remembered.
        opening = Target(talker.sources[0], inside(talker.spans, chunk.times), None, free, True)
        start = chunk.start
        return Selection(
            [talker], lambda c: [[opening]] if c.start == start else selection.targets(c)
        )
    rivals = [
        speaker
        for speaker, share, before in zip(speakers, kept, heard, strict=True)
        if speaker != talker
        and (2 * share < before or (not before and _seated(speaker) > thresholds.seated))
    ]
    first = {chunk.start: free}

    def following(chunk: Chunk) -> list[list[Target]]:
        """Trust the extractor where it turns down the rivals, and none of the talker's seats."""
        free, masks = first.pop(chunk.start, None) or unguided(chunk), diarization.masks(chunk)
        groups = [*(Speaker((source,)) for source in talker.sources), *rivals]
        kept, heard = (_parts(groups, masks, signal) for signal in (free.output, free.heard))
        own, others = slice(len(talker.sources)), slice(len(talker.sources), None)
        covered = not overlapped and kept[own].sum() > 1 - thresholds.active
        dropped = overlapped and (heard[own] - 2 * kept[own] > 0.05).any()
        taken_in = kept[others].sum() > max(heard[others].sum() / 2, thresholds.active)
        if covered or dropped or taken_in:
            return [targets_of(chunk, talker, masks)]
        return [[_as_it_is(chunk, free)]]

    return Selection([talker], following)


def unguided(chunk: Chunk) -> SourceEstimate:
    """Return the source that the extractor settles on, or the other one if that is louder."""
    estimate = chunk.prominent
    if _is_quieter(chunk, estimate):
        other = chunk.solve(estimate.rest.abs())
        estimate = estimate if _is_quieter(chunk, other) else other
    # A long wait for speech is left out of the fit, since other noise may fill it.
    speaks = chunk.microphone_speech > 0.5
    if not in_context(chunk, Target(None, speaks)).all():  # The output may show more speech.
        speaks = speaks | (chunk.speech(chunk.sound(estimate.output)) > 0.5)
    if in_context(chunk, target := Target(None, speaks)).all() or not speaks.any():
        return estimate
    output, pilot = SpeakerExtractor(estimate.reference)(chunk, [target])
    return replace(estimate, output=output, pilot=estimate.pilot.new_tensor(pilot))


def _as_it_is(chunk: Chunk, estimate: SourceEstimate, speaks: bool = False) -> Target:
    return Target(None, np.full(len(chunk.times), speaks), None, estimate, final=True)


def _is_quieter(chunk: Chunk, estimate: SourceEstimate) -> bool:
    """Tell whether the extractor has removed more speech than it has kept."""
    removed, kept = (power(x[chunk.band]).sum(0).cpu() for x in (estimate.rest, estimate.output))
    if removed.sum() < kept.sum():
        return False
    speech = [chunk.speech(chunk.sound(x)) ** 2 for x in (estimate.rest, estimate.output)]
    return bool(removed.numpy() @ speech[0] > kept.numpy() @ speech[1])


def _is_overlapped(chunk: Chunk, estimate: SourceEstimate) -> bool:
    """Tell whether somebody speaks under an estimate for most of the time, which blurs masks."""
    kept, removed = chunk.sound(estimate.output), chunk.sound(estimate.rest)
    excess, speech = chunk.decibels(removed) - chunk.decibels(kept), chunk.speech(removed) > 0.5
    return bool(2 * (speech & (np.abs(excess) < RESIDUE)).sum() > (chunk.speech(kept) > 0.5).sum())


def _foreground(speakers: list[Speaker], thresholds: Thresholds) -> list[Speaker]:
    """Return the speakers who are not far quieter than somebody who says more than a remark."""
    levels = [speaker.level for speaker in speakers if speaker.speech > thresholds.evidence]
    return [s for s in speakers if s.level > max(levels, default=-np.inf) - thresholds.foreground]


def _seated(speaker: Speaker) -> float:
    """Return the share of a speaker's segments that their sources lead. A walker's is low."""
    return speaker.speech / duration(speaker.spans)


def _parts(speakers: list[Speaker], masks: dict[Source, Tensor], signal: Tensor) -> np.ndarray:
    """Return each speaker's share of the power of a ``(freq, frame)`` signal."""
    level = power(signal)
    shares = {source: float(ratio((m * level).sum(), level.sum())) for source, m in masks.items()}
    return np.array([sum(shares.get(s, 0.0) for s in speaker.sources) for speaker in speakers])
