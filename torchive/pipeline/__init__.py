"""A recording and its guidance in, a talker out."""

from torchive.pipeline.arrays import Screening, enhance, extract, load_extractor, screen
from torchive.pipeline.order import Block, extract_blocks
from torchive.stages.guidance import Guidance
from torchive.stages.microphones import Finding
from torchive.waveform import WaveformExtractor

__all__ = [
    "Block",
    "Finding",
    "Guidance",
    "Screening",
    "WaveformExtractor",
    "enhance",
    "extract",
    "extract_blocks",
    "load_extractor",
    "screen",
]
