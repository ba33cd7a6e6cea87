"""What every kind of guidance does: it suggests a pilot, and judges a result."""

from torch import Tensor

from torchive.stages.chunk import Chunk, SourceEstimate


class GuidanceKind:
    """Something known about the wanted talker."""

    identifies = True
    """Whether it can pick the talker out wherever they sit."""

    def weights(self, chunk: Chunk) -> Tensor | None:
        """Return ``(frame,)`` in 0..1: when the talker may be speaking."""
        return None

    def signal(self, chunk: Chunk) -> Tensor | None:
        """Return a ``(freq, frame)`` magnitude in which the talker dominates."""
        return None

    def fit(self, chunk: Chunk, talker: SourceEstimate) -> float:
        """Return how well a source fits. A difference of one between sources is convincing."""
        raise NotImplementedError

    def expects(self, chunk: Chunk) -> bool:
        """Tell whether the talker can be in this chunk at all."""
        return True

    def tells(self, chunk: Chunk) -> bool:
        """Tell whether it says anything at all about who the talker is in this chunk."""
        return True

    def places(self, chunk: Chunk) -> bool:
        """Tell whether the talker is known to speak in this chunk."""
        return False

    def decides(self, chunk: Chunk) -> bool:
        """Tell whether this chunk is a good one in which to meet the talker."""
        return self.expects(chunk)

    def accepts(self, chunk: Chunk, talker: SourceEstimate) -> bool:
        """Tell whether a source is likely the talker, and not just the best of the wrong ones."""
        return True

    def doubt(self, chunk: Chunk, talker: SourceEstimate) -> str:
        """Word the warning for the best source of a recording, which was not accepted."""
        raise NotImplementedError
