"""Every number that decides who is there, who is who, and who is extracted."""

from dataclasses import dataclass
from typing import Annotated, Final

Seconds = Annotated[float, "seconds"]
Decibels = Annotated[float, "decibels of power"]
Share = Annotated[float, "a part of a whole, 0 to 1"]
Cosine = Annotated[float, "1 for the same, near 0 for unrelated"]
Fit = Annotated[float, "guidance's fit, in which a lead of one is convincing"]
Count = Annotated[int, "how many"]


@dataclass(frozen=True)
class Thresholds:
    """The table. Each entry's type is its unit, and the line under it is its reason."""

    # Blocks
    block: Seconds = 20
    """Long enough to fit a filter to, and short enough for a room to stay as it is."""
    longest: Seconds = 30
    """A recording up to this long is one block, so that no block is tiny."""
    overlap: Seconds = 1
    """Over this, a block fades into the next."""

    # Finding positions
    step: Seconds = 0.128
    """Between the frames that are compared. Closer ones share most of their samples."""
    apart: Seconds = 0.35
    """Frames closer than this are alike through the window and the room, whoever speaks."""
    seed: Count = 8
    """Frames that must point the same way to propose a position: a second of sound."""
    proposals: Count = 10
    """In one block. A new talker can take three, for their vowels and their fricatives."""
    above_chance: float = 1.5
    """A proposal's likeness, in standard deviations of that of unrelated frames."""
    same_position: Cosine = 0.56
    """Parts of one still talker measure 0.58 and up, and two in one direction up to 0.47."""
    blend: Share = 0.65
    """A position that others explain this much of is only their overlap."""
    pure: Share = 0.6
    """Of a frame's sound. With more, the frame can stand for the position."""
    typical: Share = 0.6
    """Of the likeness among a position's own frames, which such a frame must have too."""
    exemplars: Count = 24
    """Frames that are kept of a position, by which it is known in later blocks."""
    positions: Count = 20
    """Known at once, which bounds time and memory. The least heard of late is forgotten."""

    # Speech
    active: Share = 0.12
    """Of a frame's sound. Each of two people who speak at once mostly has more."""
    gap: Seconds = 0.7
    """A shorter pause does not end a span."""
    blip: Seconds = 0.35
    """A shorter span is chance."""
    speechlike: Share = 0.7
    """Of a position's sound, to the detector. People measure 0.8 and up, noises up to 0.6."""
    surely: Share = 0.9
    """The detector's chance above which a frame is clear speech."""
    judged: Seconds = 3
    """A shorter clip may be one brief word, so its lack of clear speech is not reported."""
    alone: Share = 0.75
    """And the part of that frame's sound that a position must have, to be credited with it."""
    clear_part: Share = 0.2
    """Of a position's sound. People measure 0.25 and up, noises and crowds up to 0.13."""
    sustained: Seconds = 0.8
    """Of clear speech within twice as long, with which a recording's speech begins."""
    least_speech: Seconds = 1.5
    """Of clear speech. Less does not make a person: a bark or a cough can pass for a word."""
    lead_in: Seconds = 2.5
    """A longer wait for the first speech is left out when the filter is fitted."""
    hidden: Seconds = 8
    """Loud noise can hide this much of the first speech at a microphone."""

    # Linking
    continuous: Cosine = 0.75
    """Across a handover. A talker who walks on measures 0.9 and up, two people up to 0.7."""
    handovers: Count = 10
    """Pairs of frames across other handovers: more than one makes. Nobody moves that fast twice."""
    beside: Cosine = 0.45
    """A position that says too little for a person belongs to somebody this alike."""
    turn: Seconds = 1.5
    """A shorter span is no turn."""
    turns: Count = 3
    """Two positions that take turns this often hold two people, however alike they sound."""
    voice_sample: Seconds = 10
    """Kept of each position. More hardly improves an embedding."""
    other_pitch: Cosine = 0.5
    """Voices whose pitches are less alike need no encoder. One voice measures 0.6 and up."""
    voice_doubt: Cosine = 0.07
    """Under the threshold for one voice. A talker who walks gets this benefit of the doubt."""
    same_room: Share = 0.4
    """Of the way from an encoder's threshold to 1: one room makes all voices more alike."""

    # Choosing
    sure: Fit = 0.5
    """The lead that it takes to leave the talker's position for another."""
    head_start: Fit = 0.25
    """For the guidance's own candidate, which is better on average where the fits barely tell."""
    speechless: Fit = 10
    """Against a candidate that is mostly not speech. It wins only where all are like that."""
    refinement_slack: Fit = 0.5
    """Likewise for the refined extraction of the same source."""
    same_source: Share = 0.7
    """Of their power, that two extractions of one source have in common."""
    passed: Share = 0.6
    """Of a rival's sound. An extraction that keeps more has taken them in."""
    settled: Share = 0.8
    """Of the talker's power. If their positions account for less, they are on the move."""
    covered: Share = 0.95
    """Likewise. Positions that cover this much of a walk guide better than nothing does."""
    foreground: Decibels = 15
    """Beside somebody this much louder, a voice is background."""
    good_part: Share = 0.1
    """Of the time. Somebody who speaks for more and is left out gets a warning."""
    worth_telling: Seconds = 6
    """And they must speak for this long. A clip under twice as long is not searched at all."""
    kept_speech: Share = 0.25
    """Of the microphone's speech. An output with less has lost the talker."""

    inaudible: Decibels = 30
    """Under the microphone, while somebody speaks. So has an output this weak."""

    # Extracting
    memory: Seconds = 6
    """Of the talker's frames, which go before each block and hold the filter on them."""
    margin: Seconds = 0.5
    """Around a person's spans, in which their track is left as it is: edges are inexact."""
    between_spans: Decibels = 20
    """By which it is turned down elsewhere. A word that was missed can still be heard."""
    nearer: Decibels = 6
    """By which a microphone must hear a person better than the first. An array's differ by 3."""


LIMITS: Final = Thresholds()
