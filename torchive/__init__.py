"""Pull one talker out of a multichannel recording."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from torchive.dereverberator import Dereverberator
    from torchive.extractor import Extraction, OGIVEExtractor
    from torchive.pipeline import Guidance, WaveformExtractor, enhance, extract, screen, separate
    from torchive.postfilter import PostFilter
    from torchive.stft import STFT

# Names load on first use, so that `torchive --help` does not wait for torch.
_HOMES = {
    "STFT": "torchive.stft",
    "Dereverberator": "torchive.dereverberator",
    "Extraction": "torchive.extractor",
    "Guidance": "torchive.pipeline",
    "OGIVEExtractor": "torchive.extractor",
    "PostFilter": "torchive.postfilter",
    "WaveformExtractor": "torchive.pipeline",
    "enhance": "torchive.pipeline",
    "extract": "torchive.pipeline",
    "screen": "torchive.pipeline",
    "separate": "torchive.pipeline",
}
__all__ = [
    "STFT",
    "Dereverberator",
    "Extraction",
    "Guidance",
    "OGIVEExtractor",
    "PostFilter",
    "WaveformExtractor",
    "enhance",
    "extract",
    "screen",
    "separate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchive' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
