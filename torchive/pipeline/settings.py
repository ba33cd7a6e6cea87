"""Every option of the pipeline, and its checks. Nothing here imports torch."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Literal

from torchive._arguments import count

if TYPE_CHECKING:
    from torchive.extractor import OGIVEExtractor
    from torchive.modules.dereverberator import Dereverberator
    from torchive.modules.postfilter import PostFilter
    from torchive.stages.embedding import Encoder


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to do with a recording. Each field is the public argument of the same name.

    Attributes:
        wanted: one talker, a track for each speaker, or all the speech in one track
        reference_channel: a place among the recording's channels, or ``"best"``. None is the
            model's own for one talker, and ``"best"`` otherwise.
    """

    wanted: Literal["talker", "all_speakers", "everyone"] = "talker"
    blind: bool = False
    model: "str | PathLike[str] | OGIVEExtractor | None" = None
    reference_channel: int | Literal["best"] | None = None
    device: str = "cpu"
    sync: bool = False
    dereverb: "bool | Dereverberator" = False
    denoise: "bool | str | PathLike[str] | PostFilter" = False
    postfilter: "str | PathLike[str] | PostFilter | None" = None
    max_attenuation: float | None = None
    speakers: int | None = None
    encoder: "Encoder | None" = None
    strength: float = 1.0
    keep_channels: bool = False

    def __post_init__(self) -> None:
        if self.blind and self.model is not None:
            raise ValueError(
                "blind uses no network, so it cannot go with a model: drop --blind or --model"
            )
        if isinstance(self.reference_channel, str) and self.reference_channel != "best":
            raise ValueError(
                f"reference_channel is a number or 'best', not {self.reference_channel!r}"
            )
        if self.max_attenuation is not None and not self.max_attenuation >= 0:
            raise ValueError(f"max_attenuation is in dB, from 0 up, not {self.max_attenuation}")
        for name in ("max_attenuation", "postfilter"):
            if getattr(self, name) is not None and not self.denoise:
                raise ValueError(
                    f"{name} is for the post-filter, so it needs denoise too: add --denoise"
                )
        if not 0 <= self.strength <= 1:
            raise ValueError(f"strength is from 0, the original, to 1, not {self.strength}")
        if self.speakers is not None:
            count("speakers", self.speakers, 1)

    @property
    def nearest(self) -> bool:
        """Whether a talker's nearest microphone replaces the reference, if it is clearly better."""
        chosen = self.reference_channel
        return isinstance(chosen, str) or (chosen is None and self.wanted != "talker")
