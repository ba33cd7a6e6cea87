"""What every kind of guidance does: it suggests a pilot, and judges a result."""

import numpy as np
from torch import Tensor

from torchive.stages.chunk import Chunk, SourceEstimate


class GuidanceKind:
    """Something known about the wanted talker."""

    identifies = True
    """Whether it can pick the talker out wherever they sit."""

    def weights(self, chunk: Chunk) -> Tensor | None:
        """Return ``(frame,)`` in 0..1: when the talker may be speaking."""
        return None

    def labelled(self, chunk: Chunk) -> np.ndarray:
        """Return ``(frame,)``, true where the talker is known to speak."""
        return np.zeros(len(chunk.times), bool)

    def signal(self, chunk: Chunk) -> Tensor | None:
        """Return a ``(freq, frame)`` magnitude in which the talker dominates."""
        return None

    def fit(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        """Return how well a source fits. A difference of one between sources is convincing."""
        raise NotImplementedError

    def match(self, chunk: Chunk, estimate: SourceEstimate, speaks: np.ndarray) -> float:
        """Return how surely a source is the talker, whoever else speaks. Zero is a toss-up.

        Args:
            speaks: ``(frame,)``, true where the source speaks
        """
        return self.fit(chunk, estimate)

    def accepts(self, chunk: Chunk, estimate: SourceEstimate) -> bool:
        """Tell whether a source is likely the talker, and not just the best of the wrong ones."""
        return True

    def doubt(self, chunk: Chunk, estimate: SourceEstimate) -> str:
        """Word the warning for the best source of a recording, which was not accepted."""
        raise NotImplementedError
