"""Keep to one talker from each segment of a long recording to the next.

The tracker remembers the talker's mixing vector and a few seconds of frames in which they spoke.
Those frames go before each new segment, so the extractor always hears the talker, and cannot
settle on somebody else in a pause. Only when the position has gone quiet does it look elsewhere.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchive import functional as fn
from torchive.stages.guidance import voice
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.guidance.voice import Voice
from torchive.stages.levels import power, ratio, smooth
from torchive.stages.pitch import PitchEncoder, seems_speech
from torchive.stages.segment import Segment, Talker
from torchive.stages.talkers import search
from torchive.stages.talkers.positions import position_likeness, position_threshold

_MEMORY = 6.0  # seconds of frames
_QUIET = 0.03  # of the talker's power: anything weaker is not worth a search
_INAUDIBLE = 0.01  # and this is not the talker speaking
_LOUDER = 30.0  # a newcomer with this many times the power makes the earlier source background
_SURE = 0.5  # the lead in fit that it takes to leave a position
_CUT_AFTER = 2.5  # seconds of sound from other positions at the end of a segment


class Tracker:
    """Follows the talker that was found in ``segment``.

    Args:
        encoder: recognises the talker in another position
        overlap: the samples that two segments share
    """

    def __init__(
        self,
        segment: Segment,
        talker: Talker,
        guidance: Sequence[GuidanceKind],
        encoder: voice.Encoder | None,
        overlap: int,
    ) -> None:
        self.guidance, self.encoder, self.overlap = guidance, encoder, overlap
        self.identifying = [kind for kind in guidance if kind.identifies]
        self._meet(segment, talker)

    def _meet(self, segment: Segment, talker: Talker) -> None:
        """Take a source to be the talker, voice and all."""
        self.sample, self.rate = segment.sound(talker.output).cpu(), segment.rate
        self.__dict__.pop("known", None)
        self._settle(segment, talker)

    def _settle(self, segment: Segment, talker: Talker) -> None:
        """Take a source's position to be the talker's, and forget the old one."""
        likeness = _likeness(segment, talker)
        best = likeness.topk(min(round(_MEMORY / segment.hop), len(likeness)))
        typical = best.values[: len(best.values) // 4 + 1].mean()
        chosen = best.indices[best.values >= position_threshold(segment.x.shape[1]) * typical]
        self._keep(segment, talker, chosen, segment.x[..., :0])

    def _remember(self, segment: Segment, talker: Talker, present: Tensor, old: Tensor) -> None:
        """Refresh the memory of the position, if the talker said enough."""
        count = min(round(_MEMORY / segment.hop), int(present.sum()))
        if count * segment.hop >= 2:
            chosen = (_likeness(segment, talker) * present).topk(count).indices
            self._keep(segment, talker, chosen, old)

    def _keep(self, segment: Segment, talker: Talker, chosen: Tensor, old: Tensor) -> None:
        frames = torch.cat([old, segment.x[..., chosen.sort().values]], -1)
        self.frames = frames[..., -round(_MEMORY / segment.hop) :].clone()
        self.peak, self.mixing = segment.peak, talker.mixing
        self.level = float(power(talker.output[:, chosen]).sum(0).mean())

    def _scale(self, segment: Segment) -> float:
        """Return the factor that brings what is remembered to a segment's scale."""
        return min(self.peak / segment.peak, 1e6) if segment.peak else 1.0

    def _loudness(self, segment: Segment, spectrogram: Tensor) -> Tensor:
        """Return each frame's power as a share of the talker's usual one."""
        usual = torch.tensor(self.level * self._scale(segment) ** 2)
        return ratio(power(spectrogram).sum(0).cpu(), usual)

    @cached_property
    def known(self) -> Voice:
        """The talker's voice as it was first heard. Nothing is loaded until a search needs it."""
        encoder = self.encoder
        if encoder is None and not voice.has_default_encoder():
            encoder = PitchEncoder()
            return Voice(encoder, voice.embed(encoder, self.sample, self.rate))
        encoder = voice.default_encoder() if encoder is None else encoder
        known = Voice(encoder, voice.embed(encoder, self.sample, self.rate))
        # One room and one microphone make all voices more alike than an enrollment is to them.
        known.threshold += 0.4 * (1 - known.threshold)
        return known

    def follow(self, segment: Segment) -> tuple[Talker, int]:
        """Return the talker, and for how many of the segment's samples that result is good."""
        talker, present, remembered = self._carry(segment)
        seconds = float(present.sum()) * segment.hop
        others = self._loudness(segment, talker.rest) > _QUIET
        absent = seconds < 0.08 * segment.length / segment.rate
        if others.any() and (absent or self._mistaken(segment, talker)):
            found = self._look_elsewhere(segment, talker)
            if found is not None:
                return found, segment.length
        if absent:
            return talker, segment.length

        self._remember(segment, talker, present, remembered)
        # If the talker left late in this segment, the next one starts there and can search.
        gone = int(present.nonzero()[-1]) + 1
        length = round(gone * segment.hop * segment.rate) + self.overlap
        if others[gone:].sum() * segment.hop > _CUT_AFTER and length >= 2 * self.overlap:
            return talker, min(length, segment.length)
        return talker, segment.length

    def _carry(self, segment: Segment) -> tuple[Talker, Tensor, Tensor]:
        """Extract from the known position.

        Returns:
            the talker, the frames in which they speak, and the remembered frames at this scale
        """
        remembered = self.frames * self._scale(segment)
        count = remembered.shape[-1]
        x = torch.cat([remembered, segment.x], -1)
        likeness = position_likeness(x[segment.band], self.mixing[segment.band]).cpu()
        least = likeness[:count].mean() * position_threshold(x.shape[1])
        talker = segment.solve(self._guide(segment, x), self.mixing, x).part(slice(count, None))
        reach = round(0.4 / segment.hop)
        audible = smooth(self._loudness(segment, talker.output), reach) > _INAUDIBLE
        return talker, audible & (smooth(likeness[count:], reach) > least), remembered

    def _guide(self, segment: Segment, x: Tensor) -> Tensor:
        """Return what a beamformer on the known position hears in ``x``, as a pilot."""
        covariance = fn.covariance(x)
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        diagonal += 1e-4 * diagonal.mean(-1, keepdim=True) + 1e-20
        guide = fn.apply_filter(fn.separating_vector(self.mixing, covariance), x).abs()
        if not segment.learned:
            guide = guide[segment.band].square().sum(0).sqrt()
        weights = search.weights(segment, self.guidance)
        if weights is not None:
            guide[..., -len(weights) :] *= weights
        return guide

    def _deciding(self, segment: Segment) -> list[GuidanceKind]:
        return [kind for kind in self.identifying if kind.decides(segment)]

    def _mistaken(self, segment: Segment, talker: Talker) -> bool:
        """Tell whether the guidance fit what the filter removes better than what it keeps."""
        guidance = self._deciding(segment)
        if not guidance:
            return False
        rest = replace(talker, output=talker.rest, scores={})
        return search.fit(segment, rest, guidance) > search.fit(segment, talker, guidance) + _SURE

    def _look_elsewhere(self, segment: Segment, carried: Talker) -> Talker | None:
        """Search the whole room, and move to what is found if it is surely the talker."""
        if not all(kind.expects(segment) for kind in self.identifying):
            return None
        if not seems_speech(segment.sound(carried.rest), segment.rate):
            return None
        found = search.search(segment, self._deciding(segment) or [self.known])
        level = self._loudness(segment, found.output).mean()
        if not self.guidance and level > _LOUDER:
            self._meet(segment, found)
            return found
        if level < _INAUDIBLE or not self._is_talker(segment, found, carried):
            return None
        self._settle(segment, found)
        return found

    def _is_talker(self, segment: Segment, found: Talker, carried: Talker) -> bool:
        guidance = self._deciding(segment)
        if not guidance:
            return self.known.accepts(segment, found)
        if not search.accepted(segment, found, guidance):
            return False
        if len(guidance) == 1 and isinstance(enrolled := guidance[0], Voice):
            # Over hours, somebody passes an enrollment's threshold by chance.
            first = float(self.known.embedding @ enrolled.embedding)
            closer = enrolled.similarity(segment, found) > first + 0.03
            return closer or self.known.accepts(segment, found)
        return search.fit(segment, found, guidance) > search.fit(segment, carried, guidance) + _SURE


def _likeness(segment: Segment, talker: Talker) -> Tensor:
    """Return how much the time around each frame belongs to a source's position."""
    likeness = position_likeness(segment.x[segment.band], talker.mixing[segment.band])
    return smooth(likeness.cpu(), round(0.25 / segment.hop))
