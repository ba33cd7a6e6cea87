"""The order of the stages: the whole product on one page."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch

from torchive.io.excerpts import Excerpts
from torchive.modules.waveform import WaveformExtractor
from torchive.pipeline.assembly import Assembler
from torchive.pipeline.checks import check_channels, opened
from torchive.pipeline.echo import cancel_echo
from torchive.pipeline.models import Models, at_channel, load_models
from torchive.pipeline.reporting import Report, warn_of_deaf_reference
from torchive.pipeline.results import Block, Result
from torchive.pipeline.settings import Settings
from torchive.segments import Span
from torchive.stages.chunk import Chunk, Chunks
from torchive.stages.denoising import denoise
from torchive.stages.dereverberation import dereverberate
from torchive.stages.diarization import diarize
from torchive.stages.extraction import SpeakerExtractor, Tracks, extract, gate, merge, resegment
from torchive.stages.guidance import Guidance, kinds_of
from torchive.stages.guidance.description import check_array
from torchive.stages.lost_speech import reference_is_deaf
from torchive.stages.recording import Recording, Source, recordings
from torchive.stages.recovery import recover, with_all_speech, with_others
from torchive.stages.screening import Screened, screen
from torchive.stages.selection import Selection, select_guided, select_prominent, select_speakers
from torchive.stages.short_clips import held_back
from torchive.stages.synchronization.devices import synchronized
from torchive.stages.thresholds import Thresholds

WHOLE: Span = (0, math.inf)


class Prepared(NamedTuple):
    """A window as it was recorded, what screening found in it, and its chunks for extraction."""

    original: Recording
    screened: Screened
    chunks: Chunks


class Pipeline:
    """The stages on one recording, which may be run on several windows of it.

    Args:
        readers: one, or with ``settings.sync`` one for each device. They are read several times.
        models: from ``load_models(settings)``, to load them once for many recordings
        playback: what a loudspeaker played, from the start of the recording
    """

    def __init__(
        self,
        readers: Sequence[Source],
        settings: Settings,
        models: Models | None = None,
        playback: Source | None = None,
        thresholds: Thresholds = Thresholds(),  # noqa: B008
    ) -> None:
        self.settings, self.models = settings, models or load_models(settings)
        self.playback, self.thresholds = playback, thresholds
        files, extractor = recordings(readers), self.models.extractor
        wanted = at_channel(extractor, settings.reference_channel).reference_channel
        self.reference = check_channels(files, wanted, settings)
        self.recording = synchronized(files, self.reference) if settings.sync else files[0]
        seekable: Any = self.recording if settings.sync else readers[0]
        self.excerpts = Excerpts(seekable)
        self._prepared: dict[Span, Prepared] = {}

    @torch.inference_mode()
    def prepare(self, window: Span = WHOLE) -> Prepared:
        """Run the stages that do not depend on who is wanted. The last window's result is kept."""
        if window not in self._prepared:
            original = Recording.of(
                self.recording if window == WHOLE else self.excerpts.cut(window)
            )
            heard = cancel_echo(original, self.playback, window[0]) if self.playback else original
            screened = screen(heard, self.reference)
            if reference_is_deaf(chunks := self._chunks(screened), self.thresholds):
                warn_of_deaf_reference(original.numbers[screened.reference])
                screened = screen(heard, self.reference, leave_out=[screened.reference])
                chunks = self._chunks(screened)
            self._prepared = {window: Prepared(original, screened, chunks)}
        return self._prepared[window]

    @torch.inference_mode()
    def run(self, guidance: Guidance | None = None, window: Span = WHOLE) -> Result:
        """Return the wanted talkers. Times in the guidance and the result count in the window."""
        settings, guidance = self.settings, guidance or Guidance()
        original, screened, chunks = self.prepare(window)
        selection = self._select(chunks, guidance)
        channels = [
            speaker.nearest_channel(screened.reference, self.thresholds.nearer)
            if speaker and (settings.nearest or chunks.isolated)
            else screened.reference
            for speaker in selection.speakers
        ]
        report = Report(settings, screened, selection, channels, guidance, self.thresholds)

        @torch.inference_mode()
        def blocks() -> Iterator[list[Block]]:
            extractors = [SpeakerExtractor(channel) for channel in channels]
            assemble = Assembler(original, screened.gains, settings)
            for chunk in chunks:
                tracks = extract(chunk, extractors, selection.targets(chunk))
                tracks = resegment(chunk, held_back(chunk, tracks))
                report.add_segments(chunk, tracks)
                tracks, lost = self._finish(chunk, tracks)
                report.add(chunk, tracks, lost)
                yield assemble(chunk, tracks)
            report.close()

        return Result(report.outputs, blocks)

    def _chunks(self, screened: Screened) -> Chunks:
        recording, models = screened.recording, self.models
        if models.dereverberator is not None:
            recording = dereverberate(recording, models.dereverberator, models.device)
        extractor = at_channel(models.extractor, screened.reference)
        module = WaveformExtractor(extractor, recording.sample_rate).to(models.device)
        isolated = screened.isolated or (() if screened.separable else (screened.reference,))
        return Chunks(recording, module, isolated)

    def _select(self, chunks: Chunks, guidance: Guidance) -> Selection:
        settings, limits = self.settings, self.thresholds
        encoder = guidance.encoder or settings.encoder
        array = guidance.array
        array = None if array is None else check_array(array, self.recording.channels)
        diarized = partial(diarize, chunks, limits, settings.speakers, encoder, array)
        if settings.wanted != "talker":
            return select_speakers(diarized())
        with opened(guidance) as guidance:
            kinds = kinds_of(guidance, chunks.recording)
            if kinds and len(chunks.isolated) != 1:  # A lone microphone leaves nothing to choose.
                return select_guided(chunks, diarized(), kinds, limits)
        return select_prominent(chunks, diarized, limits, settings.nearest)

    def _finish(self, chunk: Chunk, tracks: Tracks) -> tuple[Tracks, list[Span]]:
        """Denoise the tracks, and give back the speech that they have lost."""
        wanted, denoiser = self.settings.wanted, self.models.denoiser
        if wanted != "talker":
            tracks = gate(chunk, tracks)
        if wanted == "everyone":
            tracks = merge(chunk, tracks)
        if denoiser is not None:
            tracks = denoise(chunk, tracks, denoiser)
        if wanted == "everyone":
            tracks = with_all_speech(chunk, tracks, denoiser, self.thresholds)
        elif wanted == "all_speakers":
            tracks = with_others(chunk, tracks)
        return recover(chunk, tracks, denoiser, self.thresholds, catch_all=wanted != "talker")
