"""The interface between the extractor and a pilot network, and the shipped network."""

from torchive.pilots.interface import Unrolling
from torchive.pilots.network import PilotNetwork

__all__ = ["PilotNetwork", "Unrolling"]
