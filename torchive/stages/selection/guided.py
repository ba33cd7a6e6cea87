"""Select the sources that the user's guidance means, in whatever seats they are."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchive.segments.spans import inside, spans_of
from torchive.stages.chunk import Chunk, Chunks
from torchive.stages.diarization import Diarization, Source, Speaker
from torchive.stages.extraction import Target
from torchive.stages.guidance import GuidanceKind, allowed_frames
from torchive.stages.guidance.activity import Activity
from torchive.stages.selection.candidates import Candidate, find_candidates
from torchive.stages.selection.speakers import Selection, targets_of
from torchive.stages.thresholds import Thresholds


def select_guided(
    chunks: Chunks, diarization: Diarization, kinds: Sequence[GuidanceKind], thresholds: Thresholds
) -> Selection:
    """Judge every source of every chunk, and return the talker's. It warns if guidance misfits."""
    judged = {
        chunk.start: find_candidates(chunk, diarization, kinds, thresholds) for chunk in chunks
    }
    talker = _best_speaker([c for own in judged.values() for c in own], thresholds)
    chosen = _choose(judged, talker, any(kind.identifies for kind in kinds), thresholds)
    _warn(judged, chosen, kinds, thresholds)

    def targets(chunk: Chunk) -> list[list[Target]]:
        found = [candidate.target for candidate in chosen[chunk.start]]
        if not chunk.whole:
            masks = diarization.masks(chunk)
            sources = tuple(t.source for t in found if isinstance(t.source, Source))
            found = targets_of(chunk, Speaker(sources), masks)
        return [_obeying(chunk, found, kinds, thresholds)]

    return Selection([talker], targets)


def _best_speaker(candidates: list[Candidate], thresholds: Thresholds) -> Speaker | None:
    """Return the speaker who matches best on average. A brief remark counts for less."""

    def match(speaker: Speaker) -> float:
        own = [(c.match, c.target.speaks.sum()) for c in candidates if c.speaker == speaker]
        matches, frames = np.array(own).T
        return matches @ frames / frames.sum() + min(speaker.speech / thresholds.evidence, 1)

    return max((c.speaker for c in candidates if c.speaker), key=match, default=None)


def _choose(
    judged: dict[int, list[Candidate]],
    talker: Speaker | None,
    identifies: bool,
    thresholds: Thresholds,
) -> dict[int, list[Candidate]]:
    """Return each chunk's best candidate, and the good ones that speak at other times.

    A good one matches nearly half as well as the best of the recording. The talker's own sources
    need less, and nothing at all unless the guidance ``identifies`` the talker in any seat.
    """
    best = max((c.match for own in judged.values() for c in own), default=0.0)
    least = min(best, best / 2) - thresholds.sure
    favour = 3 * thresholds.sure if identifies else np.inf
    lead = thresholds.sure if len(judged) > 1 else 0.0
    chosen: dict[int, list[Candidate]] = {}
    for start, candidates in judged.items():
        chosen[start], taken = [], False
        for c in sorted(candidates, key=lambda c: -c.fit - lead * (c.speaker == talker)):
            own, speaks = c.speaker is not None and c.speaker == talker, c.target.speaks
            good = c.match > (least - favour if own else least)
            if good and (taken & speaks).sum() < thresholds.active * speaks.sum():
                chosen[start].append(c)
                taken = taken | c.turns
    return chosen


def _obeying(
    chunk: Chunk, targets: list[Target], kinds: Sequence[GuidanceKind], thresholds: Thresholds
) -> list[Target]:
    """Hold the targets to the labels, and add one for labelled speech that none of them has."""
    allowed = allowed_frames(chunk, kinds)
    targets = [t if t.guide is None else replace(t, guide=t.guide * allowed) for t in targets]
    labelled = np.any([kind.labelled(chunk) for kind in kinds], 0)
    missing = labelled & ~np.any([target.speaks for target in targets], 0)
    spans = spans_of(missing, chunk.times, chunk.hop)
    spans = [(start, end) for start, end in spans if end - start > thresholds.turn or not targets]
    if spans and not chunk.isolated:
        missing, heard = inside(spans, chunk.times), chunk.x[:, chunk.live_channel()].abs()
        targets.append(Target(None, missing, heard * heard.new_tensor(missing)))
    if targets:  # The first target has all the labelled frames that are no other's.
        labelled &= ~np.any([target.speaks for target in targets[1:]], 0)
        targets[0] = replace(targets[0], speaks=targets[0].speaks | labelled)
    return targets


def _is_rival(candidate: Candidate, talker: Candidate) -> bool:
    """Tell whether a candidate is another voice than the talker's, for much of the same time."""
    if 2 * (candidate.target.speaks & talker.target.speaks).sum() < talker.target.speaks.sum():
        return False
    first, second = candidate.target.estimate, talker.target.estimate
    if first is None or second is None:
        return candidate.speaker != talker.speaker
    shared = (first.output * second.output.conj()).sum().abs()
    return bool(3 * shared < first.output.norm() * second.output.norm())


def _warn(
    judged: dict[int, list[Candidate]],
    chosen: dict[int, list[Candidate]],
    kinds: Sequence[GuidanceKind],
    thresholds: Thresholds,
) -> None:
    """Say if the guidance doubts all that was chosen, or if labels fit a rival as well."""
    best = [own[0] for own in chosen.values() if own]
    if best and all(candidate.doubts for candidate in best):
        for doubt in max(best, key=lambda candidate: candidate.fit).doubts:
            warnings.warn(doubt, stacklevel=2)
    leads = [
        min(own[0].fit - rival.fit for rival in rivals)
        for start, own in chosen.items()
        if (rivals := [c for c in judged[start] if own and _is_rival(c, own[0])])
    ]
    if leads and max(leads) < thresholds.sure and all(isinstance(k, Activity) for k in kinds):
        warnings.warn(
            "the labels fit two people who speak at once, since they cover nearly all that both "
            "say, so the output may be the wrong one. Mark the talker's pauses, or add "
            "--enrollment or --direction.",
            stacklevel=2,
        )
