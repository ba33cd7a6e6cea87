"""Spans of speech as a pilot, and as a test of an extracted signal."""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.levels import power, ratio, relative, smooth

_SHORTEST_PAUSE = 0.2  # seconds
_FAINTEST = (0.05, 0.01)  # of a talker's mean power: labels differ in what they count as speech


def frame_activity(spans: Tensor, times: Tensor, width: float) -> Tensor:
    """Return the share of each frame that the spans cover, in 0..1.

    Args:
        spans: ``(span, 2)`` starts and ends, in any order and perhaps overlapping
        times: ``(frame,)`` the frames' centres
        width: of a frame, in the same unit
    """
    probes = (times[:, None] + width * torch.linspace(-0.4, 0.4, 5).to(times)).contiguous()
    starts, ends = (edge.sort().values.contiguous() for edge in spans.to(times).T)
    begun = torch.searchsorted(starts, probes, right=True)
    return (begun > torch.searchsorted(ends, probes, right=True)).float().mean(1)


def audible(level: Tensor, hop: float, faintest: float) -> Tensor:
    """Label frames as a person would, in 0..1: speech is on, and so are gaps under 0.3 s.

    Args:
        level: ``(frame,)`` the power of one talker
        hop: the time between frames, in seconds
        faintest: the share of the mean level that counts as half on
    """
    reach = max(round(0.1 / hop), 1)
    level = max_pool1d(relative(level)[None], 2 * reach + 1, 1, reach)
    level = -max_pool1d(-level, 2 * reach + 1, 1, reach)[0]
    return ratio(level, level + faintest)


def agreement(heard: Tensor, activity: Tensor, hop: float) -> float:
    """Return how well :func:`audible` frames match labels whose edges are inexact, -1 to 0."""
    reach = max(round(0.15 / hop), 1)
    return -float((smooth(heard, reach) - smooth(activity, reach)).square().mean())


class Activity(GuidanceKind):
    def __init__(self, spans: np.ndarray | None, others: np.ndarray) -> None:
        self.spans = None if spans is None else torch.from_numpy(spans)
        self.others = torch.from_numpy(others)
        self.identifies = spans is not None

    def check(self, duration: float) -> None:
        """Refuse labels that miss a recording of this length, and warn if some of them do."""
        if self.spans is None:
            return
        outside = (self.spans[:, 0] >= duration) | (self.spans[:, 1] <= 0)
        advice = "Check that the labels are in seconds and belong to this recording."
        if outside.all():
            raise ValueError(
                f"the talker's spans, from {self.spans.min():g} to {self.spans.max():g} s, lie "
                f"outside the audio, which is {duration:g} s long. {advice}"
            )
        if outside.any():
            warnings.warn(
                f"{outside.sum()} of the talker's {len(outside)} spans lie outside the audio, "
                f"which is {duration:g} s long, and are ignored. {advice}",
                stacklevel=2,
            )

    def _frames(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        times = torch.from_numpy(chunk.times)
        others = frame_activity(self.others, times, chunk.hop)
        if self.spans is None:
            return 1 - 0.7 * others, others
        return frame_activity(self.spans, times, chunk.hop), others

    def weights(self, chunk: Chunk) -> Tensor:
        return self._frames(chunk)[0]

    def labelled(self, chunk: Chunk) -> np.ndarray:
        return (self.weights(chunk).numpy() > 0.5) & (self.spans is not None)

    def fit(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        own, others = self._frames(chunk)
        if not others.any() and (1 - own[4:-4]).sum() * chunk.hop < _SHORTEST_PAUSE:
            return 0.0  # Labels without a pause would only favour whoever pauses least.
        level = (power(estimate.output) * estimate.mask)[chunk.band].sum(0).cpu()
        heard = [audible(level, chunk.hop, faintest) for faintest in _FAINTEST]

        def match(labels: Tensor) -> float:
            return max(agreement(frames, labels, chunk.hop) for frames in heard)

        fit = match(own) if self.spans is not None else 0.0
        if others.any():
            fit -= match(others)
        return fit / 0.03

    def match(self, chunk: Chunk, estimate: SourceEstimate, speaks: np.ndarray) -> float:
        own, others = self._frames(chunk)
        allowed = 1 - others if self.spans is None else own
        level = (power(estimate.output) * estimate.mask)[chunk.band].sum(0).cpu().sqrt()
        level = level * torch.from_numpy(speaks)
        return 4 * float(ratio((level * allowed).sum(), level.sum())) - 2
