"""The pipeline for files of any length: ``extract_blocks`` and ``find_speakers``."""

import copy
import warnings
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

from torchive.extractor import OGIVEExtractor
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.waveform import Denoise
from torchive.pipeline.models import load_models
from torchive.pipeline.order import Pipeline
from torchive.pipeline.reporting import warn_of_left_out, warn_of_others
from torchive.pipeline.results import Block, Result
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
    warn_of_left_out(result.outputs[0].left_out, guidance)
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
    pipeline = _pipeline(reader, extractor, Settings(sync=sync, reference_channel="best"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The extraction will give them.
        return pipeline.run(guidance).outputs[0].channels[0]


class Meeting:
    """The people of a recording, in order of first appearance. :func:`find_speakers` makes it.

    Attributes:
        spans: for each person, the ``(start, end)`` seconds in which they speak. Reading
            the tracks adds the words that they say under somebody else's.
        reference_channels: for each person, the channel as which they are extracted
    """

    def __init__(self, stages: Pipeline, talkers: Result) -> None:
        self._pipeline, self._result = stages, talkers
        *people, self._others = self._result.outputs
        self.spans = [person.spans for person in people]
        self.reference_channels = [person.channels[0] for person in people]

    def blocks(self, *, others: bool = False) -> Iterator[list[Block]]:
        """Read the recording again, and yield a piece of each person's track at a time.

        Args:
            others: add a last track with the speech that is none of theirs, in place of a warning
        """
        if others:
            yield from self._result.blocks()
        else:
            yield from (blocks[:-1] for blocks in self._result.blocks() if self.spans)
            warn_of_others(self._others.spans)

    def everyone(self) -> Iterator[Block]:
        """Read the recording again, and yield one track with all the people and no noise."""
        pipeline = copy.copy(self._pipeline)
        pipeline.settings = replace(pipeline.settings, wanted="everyone")
        return (block for (block,) in pipeline.run().blocks())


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
    """Read a recording of any length, and return who speaks when, ready to be extracted.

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
    pipeline = _pipeline(reader, extractor, settings)
    return Meeting(pipeline, pipeline.run())


def _pipeline(reader: Readers, extractor: OGIVEExtractor, settings: Settings) -> Pipeline:
    readers = reader if isinstance(reader, Sequence) else [reader]
    return Pipeline(readers, settings, load_models(settings, extractor))
