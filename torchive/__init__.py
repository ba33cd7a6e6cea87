"""Pull one talker out of a multichannel recording."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchive._moved import MovedModules

__version__ = "0.3.0"

sys.meta_path.append(MovedModules())

if TYPE_CHECKING:
    from torchive.extractor import Extraction, OGIVEExtractor
    from torchive.extractor.online import OnlineOGIVEExtractor
    from torchive.functional.stft import STFT
    from torchive.live import LiveEnhancer
    from torchive.modules.dereverberator import Dereverberator
    from torchive.modules.postfilter import PostFilter
    from torchive.pipeline import (
        Guidance,
        WaveformExtractor,
        enhance,
        extract,
        locate,
        screen,
        separate,
    )

# Names load on first use, so that `torchive --help` does not wait for torch.
_HOMES = {
    "STFT": "torchive.functional.stft",
    "Dereverberator": "torchive.modules.dereverberator",
    "Extraction": "torchive.extractor",
    "Guidance": "torchive.pipeline",
    "LiveEnhancer": "torchive.live",
    "OGIVEExtractor": "torchive.extractor",
    "OnlineOGIVEExtractor": "torchive.extractor.online",
    "PostFilter": "torchive.modules.postfilter",
    "WaveformExtractor": "torchive.pipeline",
    "enhance": "torchive.pipeline",
    "extract": "torchive.pipeline",
    "locate": "torchive.pipeline",
    "screen": "torchive.pipeline",
    "separate": "torchive.pipeline",
}
__all__ = [
    "STFT",
    "Dereverberator",
    "Extraction",
    "Guidance",
    "LiveEnhancer",
    "OGIVEExtractor",
    "OnlineOGIVEExtractor",
    "PostFilter",
    "WaveformExtractor",
    "enhance",
    "extract",
    "locate",
    "screen",
    "separate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchive' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
