"""Pilot networks: what the extractor tells one, and ours."""

from torchive.pilots.interface import Unrolling
from torchive.pilots.network import PilotNetwork

__all__ = ["PilotNetwork", "Unrolling"]
