"""The stage that finds faulty microphones, and repairs them or leaves them out.

Microphones in one room predict each other. What the other channels do not predict is a fault,
unless it is speech. ``channel_selection`` asks this of whole channels and ``intermittent`` of
moments, and ``thresholds`` holds the numbers that decide.
"""

from torchive.stages.screening.findings import Finding
from torchive.stages.screening.screener import Screened, screen

__all__ = ["Finding", "Screened", "screen"]
