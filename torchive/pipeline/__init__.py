"""A recording and its guidance in, a talker out."""

from torchive.pipeline.arrays import extract, load_extractor
from torchive.pipeline.order import Block, extract_blocks
from torchive.stages.guidance import Guidance
from torchive.waveform import WaveformExtractor

__all__ = ["Block", "Guidance", "WaveformExtractor", "extract", "extract_blocks", "load_extractor"]
