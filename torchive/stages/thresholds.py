"""Every number that decides who speaks when, who is extracted, and what counts as lost."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """The table. The line under each entry gives its unit and its reason."""

    above_chance: float = 1.5
    """Standard deviations of chance by which frames must agree to be proposed as a source."""
    same_source: float = 0.56
    """Spatial cosine. Parts of one still talker measure over 0.58, and most pairs under 0.5."""
    same_seat: float = 0.8
    """The same for two long clusters. Neighbours reach 0.7, so under this their voices decide."""
    blend: float = 0.65
    """Share. A cluster of which others explain this much is only their overlap."""
    active: float = 0.2
    """Share of a frame's sound. Each of two people who speak at once mostly has more."""
    clear: float = 0.8
    """Speech probability above which a sound is surely a voice."""
    least_speech: float = 0.3
    """Seconds of clear speech that make a speaker, or a report: one short remark."""
    speechlike: float = 0.4
    """Share of a source's sound that must be clear speech. A fan beside a talker has under 0.25."""
    gap: float = 0.4
    """Seconds. A shorter pause does not end a segment."""
    evidence: float = 2.0
    """Seconds of speech from which a source's place and voice are known well."""
    continuous: float = 0.75
    """Spatial cosine across a handover. A talker who walks on measures more than two people do."""
    same_room: float = 0.4
    """Share of the way from an encoder's threshold to 1, since one room makes all voices alike."""
    seated: float = 0.65
    """Share of their segments in which a speaker's sources lead. A walker's have less."""
    foreground: float = 15.0
    """Decibels. Beside somebody this much louder, a speaker is background."""
    nearer: float = 6.0
    """Decibels by which a microphone must hear a speaker better. An array's differ by 3."""
    sure: float = 0.5
    """The lead in the guidance's fit that tells two sources apart."""
    lost: float = 14.0
    """Decibels by which removed speech exceeds the output's own sound if 8 dB of it is lost."""
    emptied: float = 20.0
    """The same where the output has none of it. A rival who is far louder does not reach this."""
    turn: float = 1.5
    """Seconds. A rival who speaks over the talker and then alone for this long has had a turn."""
