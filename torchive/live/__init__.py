"""Enhancement as the sound arrives, and echo cancellation."""

from torchive.live.enhancer import LiveEnhancer
from torchive.live.model import LiveModel
from torchive.live.offline import cancel_echo

__all__ = ["LiveEnhancer", "LiveModel", "cancel_echo"]
