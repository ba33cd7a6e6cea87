"""Find the wanted talker in one chunk."""

from collections.abc import Sequence

from torch import Tensor

from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.levels import power, ratio, relative
from torchive.stages.talkers.candidates import position_pilots
from torchive.stages.talkers.hearing import Speech
from torchive.stages.talkers.thresholds import LIMITS


def fit(chunk: Chunk, talker: SourceEstimate, guidance: Sequence[GuidanceKind]) -> float:
    """Return how well a source fits all the guidance."""
    return sum(kind.fit(chunk, talker) for kind in guidance)


def accepted(chunk: Chunk, talker: SourceEstimate, guidance: Sequence[GuidanceKind]) -> bool:
    """Tell whether no kind doubts a source."""
    return all(kind.accepts(chunk, talker) for kind in guidance)


def weights(chunk: Chunk, guidance: Sequence[GuidanceKind]) -> Tensor | None:
    """Return when the guidance allow the talker to speak, ``(frame,)``."""
    result = None
    for kind in guidance:
        result = _times(result, kind.weights(chunk))
    return None if result is None else result.to(chunk.waveform)


def search(chunk: Chunk, guidance: Sequence[GuidanceKind]) -> SourceEstimate:
    """Extract the talker who best fits the guidance, or without guidance the most prominent one.

    A pilot alone can lead to the wrong person: in each bin, or altogether. So the guidance only
    propose one candidate. The others are the chunk's sources, found by where they sit. The
    candidate that fits best is the start of one more extraction.
    """
    guidance = [kind for kind in guidance if kind.tells(chunk)]
    if not guidance:
        return chunk.solve()
    first, last = joint_pilots(chunk, guidance)
    pilots = [(pilot, 0.0) for pilot in position_pilots(chunk.x[chunk.band])]
    if first is not None:
        pilots.append((first, LIMITS.head_start))
    best = None
    for pilot, bonus in pilots:  # one at a time, since each holds several spectrograms
        talker = chunk.solve(pilot)
        score = fit(chunk, talker, guidance)
        if not Speech.of(chunk, talker.output).prevails():  # a fan fits labels without a gap
            bonus -= LIMITS.speechless
        if best is None or score + bonus > best[0]:
            best = score + bonus, score, talker, pilot
    assert best is not None
    _, score, talker, pilot = best
    if chunk.learned:  # labels with few gaps would let a network drift to a louder rival
        last = _times(talker.output.abs(), weights(chunk, guidance))
    elif last is None:
        last = pilot
    refined = chunk.solve(last, talker.mixing)
    slack = LIMITS.refinement_slack if same_source(refined, talker, LIMITS.same_source) else 0
    return refined if fit(chunk, refined, guidance) > score - slack else talker


def same_source(first: SourceEstimate, second: SourceEstimate, least: float) -> bool:
    """Tell whether two extractions have more than a share of their power in common."""
    shared = power((first.output * second.output.conj()).sum())
    return bool(shared > least * power(first.output).sum() * power(second.output).sum())


def joint_pilots(
    chunk: Chunk, guidance: Sequence[GuidanceKind]
) -> tuple[Tensor | None, Tensor | None]:
    """Return the guidance' joint pilot for a cold start, and for a start near the talker."""
    frames = weights(chunk, guidance)
    signals = [s for s in (kind.signal(chunk) for kind in guidance) if s is not None]
    signal = None
    for part in signals:
        signal = _times(signal, part ** (1 / len(signals)))
    if signal is None or chunk.learned:
        return _times(signal, frames), _times(signal, frames)
    # Without a network, each point of a pilot is taken at its word. A mask is safer than a
    # magnitude. Safer still is its mean over the bins, which leaves the rest to the blind model.
    own = relative(signal.square())
    mask = ratio(own, own + relative(power(chunk.x).sum(1)))
    return _times(mask, frames), _times(mask[chunk.band].mean(0).square(), frames)


def _times(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second
