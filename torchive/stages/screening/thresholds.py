"""The numbers by which screening decides. Coherences run from 0 (chance) to 1."""

from typing import Final

COHERENT: Final = 0.02
"""Channels above this coherence share a sound. Microphones metres apart in noise stay above it."""

CLEARLY_COHERENT: Final = 0.15
"""A sound above this coherence is in the room, however much louder it is on one microphone."""

ONSETS_MATCH: Final = 0.25
"""Channels whose onsets correlate this well at some lag hold the same sound."""

PREDICTED: Final = 0.8
"""A channel that keeps this share of its phases' agreement with the others only changed gain."""

DEVIATION: Final = 6.0
"""Decibels from the level that the other channels predict, beyond which a channel is suspect."""

OFTEN: Final = 0.1
"""The share of a block, in time or in power, from which a deviation is no accident."""

USELESS: Final = 0.75
"""A microphone that is faulty for this share of the recording is left out of all of it."""

SPEECH: Final = 0.5
"""The voice activity detector's probability above which a frame is speech."""

WORD: Final = 0.25
"""Seconds of speech from which a signal holds speech."""

TRANSIENT: Final = 12.0
"""Decibels above the loudest tenth of a block, from which a sound may be a slam or a clap."""

OUTWEIGHS: Final = 0.3
"""The share of a block's energy from which such sounds are turned down."""

LEVEL: Final = 8.0
"""Decibels from the reference, beyond which a microphone is brought to the reference's level."""

SHORTEST: Final = 1.0
"""Seconds. A shorter recording is checked only for dead channels and offsets."""
