"""The order of the stages: the whole product on one page."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchive.io.excerpts import Excerpts
from torchive.modules.waveform import WaveformExtractor
from torchive.pipeline.checks import check_channels, opened
from torchive.pipeline.models import Models, at_channel, load_models
from torchive.pipeline.results import Block, Output, Result
from torchive.pipeline.settings import Settings
from torchive.segments import Span
from torchive.stages.denoising import denoise
from torchive.stages.dereverberation import dereverberate
from torchive.stages.guidance import Guidance
from torchive.stages.recording import Recording, Source, recordings
from torchive.stages.screening import Screened, screen
from torchive.stages.short_clips import held_back
from torchive.stages.synchronization.devices import synchronized
from torchive.stages.talkers.blocks import Extracted
from torchive.stages.talkers.following import follow, lone_microphone, nearest_channel
from torchive.stages.talkers.separating import Talkers
from torchive.stages.talkers.spans import union

WHOLE: Span = (0, math.inf)


class Pipeline:
    """The stages on one recording, which may be run on several windows of it.

    Args:
        readers: one, or with ``settings.sync`` one for each device. They are read several times.
        models: from ``load_models(settings)``, to load them once for many recordings
    """

    def __init__(
        self, readers: Sequence[Source], settings: Settings, models: Models | None = None
    ) -> None:
        self.settings, self.models = settings, models or load_models(settings)
        files, extractor = recordings(readers), self.models.extractor
        wanted = at_channel(extractor, settings.reference_channel).reference_channel
        self.reference = check_channels(files, wanted, settings)
        self.recording = synchronized(files, self.reference) if settings.sync else files[0]
        seekable: Any = self.recording if settings.sync else readers[0]
        self.excerpts = Excerpts(seekable)

    def run(self, guidance: Guidance | None = None, window: Span = WHOLE) -> Result:
        """Return the wanted talkers. Times in the guidance and the result count in the window."""
        settings, models, guidance = self.settings, self.models, guidance or Guidance()
        recording = self.recording if window == WHOLE else Recording.of(self.excerpts.cut(window))
        reference = self.reference
        if settings.nearest and settings.wanted == "talker" and recording.channels > 1:
            reference = self.nearest_channel(recording, guidance)

        screened = screen(recording, reference)
        for line in screened.warnings(models.postfilter is not None):
            warnings.warn(line, stacklevel=2)
        recording, reference = screened.recording, screened.reference
        if models.dereverberator is not None:
            recording = dereverberate(recording, models.dereverberator, models.device)
        module = self._module(reference)
        outputs = [Output("", (reference,))]
        if settings.wanted != "talker":
            found = Talkers(
                recording, module, settings.speakers, settings.nearest, settings.encoder
            )
            outputs = _outputs(found, screened, settings.wanted == "everyone")

        def tracks() -> Iterator[list[Extracted]]:
            if settings.wanted == "all_speakers":
                yield from found.tracks()
            elif settings.wanted == "everyone":
                yield from ([piece] for piece in found.everyone())
            else:
                with opened(guidance) as known:
                    if recording.channels == 1:
                        yield from ([piece] for piece in lone_microphone(recording))
                    else:
                        yield from (
                            [held_back(p, recording)] for p in follow(recording, module, known)
                        )

        def blocks() -> Iterator[list[Block]]:
            pieces = tracks()
            if models.postfilter is not None:
                dry, rate = models.dereverberator is not None, recording.sample_rate
                pieces = denoise(pieces, models.postfilter, rate, dry, settings.max_attenuation)
            return ([Block(piece.samples, piece.pilot) for piece in row] for row in pieces)

        return Result(outputs, blocks)

    def nearest_channel(self, recording: Recording, guidance: Guidance) -> int:
        """Return the channel nearest to the talker, if it is clearly better than the reference."""
        screened = screen(recording, self.reference)
        with opened(guidance) as guidance, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The extraction will give them.
            return nearest_channel(screened.recording, self._module(screened.reference), guidance)

    def _module(self, reference: int) -> WaveformExtractor:
        extractor = at_channel(self.models.extractor, reference)
        return WaveformExtractor(extractor, self.recording.sample_rate).to(self.models.device)


def _outputs(found: Talkers, screened: Screened, together: bool) -> list[Output]:
    channels, spans = [(c,) for c in found.references], found.spans
    if together:
        channels = [tuple(sorted({c for (c,) in channels})) or (screened.reference,)]
        spans = [union(np.concatenate([np.zeros((0, 2)), *spans]))]
    return [
        Output("" if together else f"speaker{k + 1}", c, [tuple(s) for s in own.round(3).tolist()])
        for k, (c, own) in enumerate(zip(channels, spans, strict=True))
    ]
