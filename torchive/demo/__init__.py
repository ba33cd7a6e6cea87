"""The recording that ``torchive demo`` uses, made by ``recipes/make_demo.py``.

Four microphones in a simulated room hear a talker, a fan and a quieter voice. The speech is
synthesised by Piper, with the voices en_US-ljspeech-medium (from Keith Ito and Linda Johnson's
LJ Speech data set) and en_US-john-medium, both from rhasspy/piper-voices (MIT). Their model cards
give the recordings behind both as public domain: LJ Speech for the first, and LibriVox for the
second and for en_US-kristin-medium, from which it was fine-tuned.
"""

from pathlib import Path

__all__ = ["MIXTURE", "TARGET"]

MIXTURE = Path(__file__).with_name("mixture.flac")
"""Four channels, 8 s at 16 kHz."""

TARGET = Path(__file__).with_name("target.flac")
"""The talker alone, as the first microphone hears them."""
