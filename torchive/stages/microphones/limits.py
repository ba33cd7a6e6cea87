"""The numbers by which screening decides. Levels are in dB, and coherences from 0 to 1."""

from typing import Final

# Which channels belong together
COHERENT: Final = 0.02  # microphones metres apart in a noisy room stay above it; chance is 0.002
IN_STEP: Final = 0.35  # correlation of rising and falling levels, which a walking talker keeps
ALIKE: Final = 4.0  # dB within which the bands of one array's microphones mostly stay
DEAF: Final = 0.5  # a playback channel hears the room this much less than the room hears it
UNEXPLAINED: Final = 0.4  # of a microphone's power, left without the echo while a person speaks
GATED: Final = 8.0  # dB under what the array predicts, at which a channel's gain has changed
LIVELY: Final = 6.0  # dB of swing, without which a room says too little to judge a channel by

# Moments in which one microphone is bad
BURST: Final = 12.0  # dB over the other microphones, in two bands at once
DROPOUT: Final = 20.0  # dB under the other microphones
HEARD: Final = 0.15  # a coherence above which such moments are somebody near that microphone
LOST: Final = 0.3  # of its usual agreement with the others, under which it holds something else
GAIN: Final = 2.0  # dB from its usual gain
PREDICTED: Final = 0.7  # mean cosine of its phase error, above which the others tell its gain
CLIPPED: Final = 0.05  # of a frame's samples at the peak: fewer do less harm than rebuilding
USELESS: Final = 0.75  # of a block: a microphone that is bad for longer is bad throughout

# All microphones
RUMBLE: Final = 0.1  # power below 20 Hz, as a share of the rest, above which it is removed
BANG: Final = 12.0  # dB over the loudest tenth of a block
OUTWEIGHS: Final = 0.25  # of all else in a block: such moments with less energy are left alone
LEVEL: Final = 8.0  # dB from the reference, beyond which a microphone is brought to its level
