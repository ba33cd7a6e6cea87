"""The numbers by which screening decides. Coherences run from 0 (chance) to 1."""

from typing import Final

COHERENT: Final = 0.02  # Channels above this coherence share a sound, even metres apart in noise.
CLEARLY_COHERENT: Final = 0.15  # Such a sound is in the room, however loud on one microphone.
ONSETS_MATCH: Final = 0.25  # Channels whose onsets correlate this well hold the same sound.
PREDICTED: Final = 0.8  # A channel that keeps this share of its phase agreement only changed gain.
DEVIATION: Final = 6.0  # A level this many dB from what the others predict is suspect.
SILENCE: Final = 70.0  # A channel this many dB under its loud moments is muted, not just quiet.
OFTEN: Final = 0.1  # This share of a block, in time or in power, is no accident.
USELESS: Final = 0.75  # A microphone that is faulty for this share of the time is left out.
SPEECH: Final = 0.5  # A frame is speech above this probability of the voice activity detector.
WORD: Final = 0.25  # A signal holds speech if it has so many seconds of it.
TRANSIENT: Final = 12.0  # A sound this many dB over a block's loudest tenth may be a slam.
TONAL: Final = 0.92  # A beep has this share of its power within 20 Hz. Vowels reach 0.86.
LEVEL: Final = 8.0  # A microphone more dB than this from the reference is brought to its level.
SHORTEST: Final = 1.0  # A recording of fewer seconds is checked only for dead channels and offsets.
