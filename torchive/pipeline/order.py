"""The order of the stages: the whole product on one page."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch

from torchive.extractor import OGIVEExtractor
from torchive.io import open_audio
from torchive.stages.guidance import Guidance
from torchive.stages.recording import Recording
from torchive.stages.talkers.following import follow
from torchive.waveform import WaveformExtractor


class Block(NamedTuple):
    """A piece of the output.

    Attributes:
        samples: ``(time,)``
        pilot: in 0..1, four values a second: where the extractor took the talker to be
    """

    samples: np.ndarray
    pilot: np.ndarray


def extract_blocks(
    reader: Recording, extractor: OGIVEExtractor, guidance: Guidance | None = None
) -> Iterator[Block]:
    """Yield the talker of a recording in order, in pieces that add up to its length.

    Args:
        reader: from ``torchive.io.open_audio``. It may be read more than once.
        extractor: the work is done on its device
        guidance: which talker; by default the most prominent one when the speech begins
    """
    device = next(chain(extractor.parameters(), extractor.buffers()), torch.empty(0)).device
    module = WaveformExtractor(extractor, reader.sample_rate).to(device)
    with _opened(guidance or Guidance()) as guidance:
        for piece in follow(reader, module, guidance):
            yield Block(piece.samples, piece.pilot)


@contextmanager
def _opened(guidance: Guidance) -> Iterator[Guidance]:
    """Give the guidance with a reader in place of each path."""
    with ExitStack() as files:
        readers = {
            name: files.enter_context(open_audio(signal))
            for name in ("enrollment", "pilot")
            if isinstance(signal := getattr(guidance, name), str | os.PathLike)
        }
        yield replace(guidance, **readers)  # type: ignore[arg-type]
