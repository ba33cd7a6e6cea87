"""A recording and its guidance in, a talker out."""

from torchive.modules.waveform import WaveformExtractor
from torchive.pipeline.arrays import Screening, enhance, extract, load_extractor, screen
from torchive.pipeline.order import Block, best_channel, extract_blocks
from torchive.pipeline.separation import Meeting, Separation, find_speakers, separate
from torchive.stages.guidance import Guidance
from torchive.stages.microphones import Finding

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
    "screen",
    "separate",
]
