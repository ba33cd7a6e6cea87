"""What every kind of guidance does: it suggests a pilot, and judges a result."""

from torch import Tensor

from torchive.stages.segment import Segment, Talker


class GuidanceKind:
    """Something known about the wanted talker."""

    identifies = True
    """Whether it can pick the talker out wherever they sit."""

    def weights(self, segment: Segment) -> Tensor | None:
        """Return ``(frame,)`` in 0..1: when the talker may be speaking."""
        return None

    def signal(self, segment: Segment) -> Tensor | None:
        """Return a ``(freq, frame)`` magnitude in which the talker dominates."""
        return None

    def fit(self, segment: Segment, talker: Talker) -> float:
        """Return how well a source fits. A difference of one between sources is convincing."""
        raise NotImplementedError

    def expects(self, segment: Segment) -> bool:
        """Tell whether the talker can be in this segment at all."""
        return True

    def tells(self, segment: Segment) -> bool:
        """Tell whether it says anything at all about who the talker is in this segment."""
        return True

    def places(self, segment: Segment) -> bool:
        """Tell whether the talker is known to speak in this segment."""
        return False

    def decides(self, segment: Segment) -> bool:
        """Tell whether this segment is a good one in which to meet the talker."""
        return self.expects(segment)

    def accepts(self, segment: Segment, talker: Talker) -> bool:
        """Tell whether a source is likely the talker, and not just the best of the wrong ones."""
        return True

    def doubt(self, segment: Segment, talker: Talker) -> str:
        """Word the warning for the best source of a recording, which was not accepted."""
        raise NotImplementedError
