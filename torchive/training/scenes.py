"""The settings of the mixed scenes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from torchive.training.motion import MOTIONS

T = TypeVar("T")
_CHOICES = {
    "kinds": ("noise", "talker", "clean", "babble", "nobody", "conversation"),
    "guidance": ("none", "activity", "signal", "both"),
    "motion": MOTIONS,
}
_CHANCES = (
    "partial_overlap",
    "synthetic_noise",
    "babble",
    "neighbour",
    "self_noise",
    "scattered",
    "faults",
    "dereverberated",
    "faint_words",
    "wind",
    "music",
    "least_pause",
    "whispers",
    "song",
    "lone_words",
    "late_start",
    "late_noise",
    "echo",
)


@dataclass(frozen=True)
class SceneSettings:
    """What the mixed scenes hold. Levels are ranges in dB, at the first microphone.

    Args:
        kinds: the shares of ``noise`` alone, of a second ``talker``, of nearly ``clean`` scenes,
            of a diffuse crowd (``babble``), of noise with ``nobody`` speaking, and of a
            ``conversation``, whose target is both of its talkers
        guidance: the shares of ``none``, of the target's ``activity``, of a ``signal`` in which
            the target dominates, and of ``both``
        snr: target over noise in ``noise`` scenes
        talker_snr: target over noise in ``talker`` scenes
        clean_snr: target over noise in ``clean`` scenes
        sensor_snr: target over each microphone's own white noise
        unguided_sir: target over rival without guidance, where the target must be the louder one
        guided_sir: target over rival with guidance
        leak: what the guiding signal keeps of rival and noise
        level: the mixture's level, relative to full scale
        microphone_gain: the most by which a microphone's gain strays, in dB
        partial_overlap: the chance that a talker speaks in only a part of the clip
        synthetic_noise: the chance that a noise source is made up rather than recorded
        babble: the chance that the diffuse noise is distant speech
        babble_snr: target over crowd in ``babble`` scenes
        motion: the shares of targets who are ``still``, ``sway`` or ``walk``. The last two also
            turn their heads, and need simulated rooms with ``stops``.
        neighbour: the chance that a still target's rival is in the most similar position
        self_noise: the chance that each microphone adds a coloured hiss
        self_noise_snr: target over that hiss
        microphone_colour: the most by which a microphone's frequency response strays, in dB
        scattered: the chance that some microphones, but not the first, are far nearer to the
            target or to everything else
        faults: the chance that a microphone is unplugged, cuts out, is knocked or clips
        dereverberated: the chance that the late reverberation is turned down by up to 12 dB, as
            a dereverberator leaves it. The item's ``early`` is then the target without any.
        faint_words: the chance that the target says some words up to 25 dB more softly
        wind: the chance that wind or handling buffets all microphones, the first one too
        wind_snr: target over that rumble
        music: the chance that a noise source is made-up music
        least_pause: activity that pauses for less than this share of a clip does not say who is
            meant, so the rival then has ``unguided_sir``
        whispers: the chance that the target whispers, throughout or in a part of the clip
        song: the chance that the target sings, throughout or in a part of the clip
        lone_words: the chance that the target's first and last words are faint and stand apart
        conversation_snr: the first talker over noise in ``conversation`` scenes
        late_start: the chance that a target without a rival is silent for up to half of the clip
        echo: the chance that a loudspeaker plays in the clips of a batch, which then has
            ``playback``. Its echo is distorted, up to 300 ms late, and may change its path.
        echo_ser: target over that echo
        early: give every item its ``early``, which teaches the live network to dereverberate
        late_noise: the chance that the noise is up to 50 dB fainter for up to half of the clip
    """

    kinds: dict[str, float] = field(
        default_factory=lambda: {"noise": 0.42, "talker": 0.55, "clean": 0.03}
    )
    guidance: dict[str, float] = field(
        default_factory=lambda: {"none": 0.55, "activity": 0.25, "signal": 0.15, "both": 0.05}
    )
    snr: tuple[float, float] = (-5.0, 10.0)
    talker_snr: tuple[float, float] = (5.0, 25.0)
    clean_snr: tuple[float, float] = (20.0, 40.0)
    sensor_snr: tuple[float, float] = (30.0, 50.0)
    unguided_sir: tuple[float, float] = (2.0, 10.0)
    guided_sir: tuple[float, float] = (-6.0, 6.0)
    leak: tuple[float, float] = (-25.0, -3.0)
    level: tuple[float, float] = (-45.0, -20.0)
    microphone_gain: float = 3.0
    partial_overlap: float = 0.15
    synthetic_noise: float = 0.15
    babble: float = 0.05
    babble_snr: tuple[float, float] = (0.0, 12.0)
    motion: dict[str, float] = field(default_factory=lambda: {"still": 1.0})
    neighbour: float = 0.0
    self_noise: float = 0.0
    self_noise_snr: tuple[float, float] = (5.0, 30.0)
    microphone_colour: float = 0.0
    scattered: float = 0.0
    faults: float = 0.0
    dereverberated: float = 0.0
    faint_words: float = 0.0
    wind: float = 0.0
    wind_snr: tuple[float, float] = (-15.0, 5.0)
    music: float = 0.0
    least_pause: float = 0.0
    whispers: float = 0.0
    song: float = 0.0
    lone_words: float = 0.0
    conversation_snr: tuple[float, float] = (5.0, 35.0)
    late_start: float = 0.0
    echo: float = 0.0
    echo_ser: tuple[float, float] = (-18.0, 8.0)
    early: bool = False
    late_noise: float = 0.0

    @property
    def moves(self) -> bool:
        """Whether any target moves."""
        return any(share for motion, share in self.motion.items() if motion != "still")

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            check_shares(name, getattr(self, name))
            if unknown := set(getattr(self, name)) - set(known):
                raise ValueError(f"{name} has {sorted(unknown)}; choose from {', '.join(known)}")
        for name, value in vars(self).items():
            if isinstance(value, tuple | list) and not -200 < value[0] <= value[1] < 200:
                raise ValueError(f"{name} must be [low, high] in dB, not {list(value)}")
        for name in _CHANCES:
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {getattr(self, name)}")


def check_shares(name: str, shares: Mapping[Any, float]) -> None:
    """Refuse shares that cannot be drawn from."""
    if not (all(0 <= share < np.inf for share in shares.values()) and sum(shares.values()) > 0):
        raise ValueError(f"the shares of {name} must not be negative or all zero: {dict(shares)}")


def choose(rng: np.random.Generator, shares: Mapping[T, float]) -> T:
    """Draw a key with a chance proportional to its share, whatever the order of the keys."""
    keys = sorted(shares, key=str)
    weights = np.array([shares[key] for key in keys], float)
    return keys[rng.choice(len(keys), p=weights / weights.sum())]
