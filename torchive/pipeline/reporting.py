"""Describe a recording's outputs, and warn of what the stages noticed."""

import warnings

from torchive.pipeline.results import OTHERS, Output, left_out_warning, listed
from torchive.pipeline.settings import Settings
from torchive.segments import Span
from torchive.segments.spans import inside, spans_of, union
from torchive.stages.chunk import Chunk
from torchive.stages.extraction import Tracks
from torchive.stages.guidance import Guidance
from torchive.stages.localization import Localizer
from torchive.stages.screening import Screened
from torchive.stages.selection import Selection
from torchive.stages.thresholds import Thresholds

_REMOVING = 0.68  # At a lower strength, the original keeps all speech within 10 dB.
_SURELY = 0.9  # the speech probability that some frame must reach
_JUDGED = 3.0  # seconds. A shorter clip may be one brief word, which the detector can miss.


class Report:
    """Fills in the outputs as the chunks go by.

    Args:
        channels: the microphone of each of the selection's tracks
    """

    def __init__(
        self,
        settings: Settings,
        screened: Screened,
        selection: Selection,
        channels: list[int],
        guidance: Guidance,
        thresholds: Thresholds,
    ) -> None:
        self.gap = thresholds.gap
        self.wanted, self.seconds = settings.wanted, screened.seconds
        self.removes = settings.strength > _REMOVING
        self.has_speech = screened.silent or self.wanted == "all_speakers"
        for line in screened.warnings(bool(settings.denoise)):
            warnings.warn(line, stacklevel=2)
        spans = [speaker.spans if speaker else [] for speaker in selection.speakers]
        if self.wanted == "talker":
            self.outputs = [Output("", (channels[0],))]
        elif self.wanted == "everyone":
            used = tuple(sorted({screened.reference, *channels}))
            self.outputs = [Output("", used, union(span for own in spans for span in own))]
        else:
            pairs = enumerate(zip(channels, spans, strict=True), 1)
            self.outputs = [Output(f"speaker{k}", (c,), _rounded(own)) for k, (c, own) in pairs]
            self.outputs.append(Output(OTHERS, (screened.reference,)))
        if self.wanted != "talker":
            _warn_of_count(len(spans), settings.speakers)
        self.people = self.outputs[:-1]
        located = guidance.array is not None and guidance.direction is None
        count = len(channels) * (located and self.wanted != "everyone")
        microphones = screened.recording.channels
        self.localizers = [Localizer(guidance.array, microphones) for _ in range(count)]

    def add_segments(self, chunk: Chunk, tracks: Tracks) -> None:
        """Add to each person's spans the speech that extraction has brought to light."""
        for output, speaks in zip(self.people, tracks.speaks, strict=False):
            more = spans_of(speaks & ~inside(output.spans, chunk.times), chunk.times, chunk.hop)
            more = [(max(start, 0.0), min(end, self.seconds)) for start, end in more]
            output.spans[:] = _rounded(union(output.spans + more, self.gap))

    def add(self, chunk: Chunk, tracks: Tracks, lost: list[Span]) -> None:
        """Take note of a chunk's tracks, and of the speech in it that is no speaker's."""
        last = self.outputs[-1]
        lost = [(max(start, 0.0), min(end, self.seconds)) for start, end in lost]
        if self.wanted == "talker":
            last.left_out = _rounded(union(last.left_out + lost * self.removes))
        else:
            last.spans = _rounded(union(last.spans + lost))
        self.has_speech = (
            self.has_speech
            or chunk.microphone_speech.max() > _SURELY
            or chunk.speech(tracks.samples.sum(0)).max() > _SURELY
        )
        for output, localizer, samples in zip(
            self.outputs, self.localizers, tracks.samples, strict=False
        ):
            output.azimuth = localizer.update(chunk, samples)

    def close(self) -> None:
        """Warn if the output is not what the user will take it for."""
        if not self.has_speech and self.seconds > _JUDGED and not self.outputs[0].left_out:
            warnings.warn(
                "no clear speech was found, so the output may hold only noise. If somebody does "
                "speak, they may be drowned by wind or a machine.",
                stacklevel=2,
            )


def warn_of_deaf_reference(number: int) -> None:
    """Say that the reference channel is left out for holding no speech."""
    warnings.warn(
        f"the reference channel, {number}, has none of the speech that other channels hold, "
        "so it was left out",
        stacklevel=3,
    )


def warn_of_left_out(spans: list[Span], guidance: Guidance | None) -> None:
    """Warn of speech that is not in the output, unless the user's own labels exclude it."""
    if spans and (guidance is None or guidance.activity is None):
        warnings.warn(left_out_warning(spans), stacklevel=3)


def warn_of_others(spans: list[Span]) -> None:
    """Warn of speech that is in no speaker's track."""
    if spans:
        advice = "Pass others=True to get it as a last track."
        warnings.warn(f"{listed(spans)} belongs to none of the speakers. {advice}", stacklevel=3)


def _rounded(spans: list[Span]) -> list[Span]:
    return [(round(start, 3), round(end, 3)) for start, end in spans]


def _warn_of_count(found: int, count: int | None) -> None:
    if not found:
        warnings.warn("nobody seems to speak in the recording", stacklevel=2)
    elif count is not None and found < count:
        warnings.warn(
            f"{count} speakers were asked for, but only {found} could be told apart. People "
            "who sit very close together, or who say next to nothing, are missed.",
            stacklevel=2,
        )
