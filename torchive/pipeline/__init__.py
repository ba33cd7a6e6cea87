"""A recording and its guidance in, a talker out. ``order.py`` has the whole way on one page."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchive.modules.waveform import WaveformExtractor
    from torchive.pipeline.arrays import (
        Screening,
        Separation,
        enhance,
        extract,
        locate,
        screen,
        separate,
    )
    from torchive.pipeline.models import load_extractor
    from torchive.pipeline.readers import Meeting, best_channel, extract_blocks, find_speakers
    from torchive.pipeline.results import Block
    from torchive.stages.guidance import Guidance
    from torchive.stages.screening import Finding

__all__ = [
    "Block",
    "Finding",
    "Guidance",
    "Meeting",
    "Screening",
    "Separation",
    "WaveformExtractor",
    "best_channel",
    "enhance",
    "extract",
    "extract_blocks",
    "find_speakers",
    "load_extractor",
    "locate",
    "screen",
    "separate",
]


def __getattr__(name: str) -> Any:
    """Load names on first use, so that a batch can read the settings without torch."""
    for home in ("arrays", "readers", "models") if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
