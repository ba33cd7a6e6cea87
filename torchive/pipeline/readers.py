"""The pipeline for files of any length: ``extract_blocks`` and ``find_speakers``."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

from torchive.extractor import OGIVEExtractor
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import Denoise
from torchive.pipeline.models import load_models
from torchive.pipeline.order import Pipeline
from torchive.pipeline.results import Block
from torchive.pipeline.settings import Settings
from torchive.stages.embedding import Encoder
from torchive.stages.guidance import Guidance
from torchive.stages.recording import Source

Readers = Source | Sequence[Source]


def extract_blocks(
    reader: Readers,
    extractor: OGIVEExtractor,
    guidance: Guidance | None = None,
    *,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
) -> Generator[Block, None, int]:
    """Yield the talker of a recording in order, in pieces that add up to its length.

    The keyword arguments are those of :func:`extract`. The generator returns the channel at which
    the talker is heard: the extractor's reference, or the one that replaced it for a fault.

    Args:
        reader: from ``torchive.io.open_audio``. It may be read more than once. With ``sync`` it
            may be several, one for each device, whose channels are counted through.
        extractor: the work is done on its device
        guidance: which talker; by default the most prominent one when the speech begins
    """
    settings = Settings(
        sync=sync, dereverb=dereverb, denoise=denoise, max_attenuation=max_attenuation
    )
    result = _pipeline(reader, extractor, settings).run(guidance)
    yield from (block for (block,) in result.blocks())
    return result.outputs[0].channels[0]


def best_channel(
    reader: Readers,
    extractor: OGIVEExtractor,
    guidance: Guidance | None = None,
    *,
    sync: bool = False,
) -> int:
    """Return the channel nearest to the talker, if it is clearly better than the reference.

    It takes what :func:`extract_blocks` takes.
    """
    pipeline = _pipeline(reader, extractor, Settings(sync=sync))
    return pipeline.nearest_channel(pipeline.recording, guidance or Guidance())


class Meeting:
    """The people of a recording, in order of first appearance. :func:`find_speakers` makes it.

    Attributes:
        spans: for each person, the ``(start, end)`` seconds in which they speak
        reference_channels: for each person, the channel as which they are extracted
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._result = pipeline, pipeline.run()
        self.spans = [output.spans for output in self._result.outputs]
        self.reference_channels = [output.channels[0] for output in self._result.outputs]

    def blocks(self) -> Iterator[list[Block]]:
        """Read the recording again, and yield a piece of each person's track at a time."""
        return self._result.blocks()

    def everyone(self) -> Iterator[Block]:
        """Read the recording again, and yield one track with all the people and no noise."""
        self._pipeline.settings = replace(self._pipeline.settings, wanted="everyone")
        return (block for (block,) in self._pipeline.run().blocks())


def find_speakers(
    reader: Readers,
    extractor: OGIVEExtractor,
    *,
    speakers: int | None = None,
    nearest: bool = True,
    encoder: Encoder | None = None,
    sync: bool = False,
    dereverb: bool | Dereverberator = False,
    denoise: Denoise = False,
    max_attenuation: float | None = None,
) -> Meeting:
    """Read a recording of any length once, and return who speaks when, ready to be extracted.

    The other arguments are those of :func:`separate`.

    Args:
        reader: as for :func:`extract_blocks`. It must stay open while the tracks are read.
        extractor: the work is done on its device
        nearest: give each person at their nearest microphone, where that is clearly better than
            the extractor's reference channel
    """
    settings = Settings(
        wanted="all_speakers",
        speakers=speakers,
        reference_channel="best" if nearest else extractor.reference_channel,
        encoder=encoder,
        sync=sync,
        dereverb=dereverb,
        denoise=denoise,
        max_attenuation=max_attenuation,
    )
    return Meeting(_pipeline(reader, extractor, settings))


def _pipeline(reader: Readers, extractor: OGIVEExtractor, settings: Settings) -> Pipeline:
    readers = reader if isinstance(reader, Sequence) else [reader]
    return Pipeline(readers, settings, load_models(settings, extractor))
