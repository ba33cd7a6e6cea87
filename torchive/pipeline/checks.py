"""Refuse input that the pipeline cannot work on, and open the files that guidance names."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from torchive.io import open_audio
from torchive.pipeline.settings import Settings
from torchive.stages.guidance import Guidance
from torchive.stages.recording import Recording


def check_channels(files: list[Recording], reference: int, settings: Settings) -> int:
    """Return the reference channel counted from 0, if the files have enough channels."""
    channels = sum(file.channels for file in files)
    if len(files) > 1 and not settings.sync:
        raise ValueError("several readers need sync=True. Files on one clock open as one reader.")
    if not channels:
        raise ValueError("the recording has no samples")
    if channels < 2 and not settings.denoise:
        raise ValueError(
            "the recording has one channel, and extraction needs at least two microphones: "
            "it tells talkers apart by where their sound comes from. If each microphone has "
            "its own file, give them together (--merge). `enhance` denoises a single one."
        )
    if not -channels <= reference < channels:
        raise ValueError(
            f"the reference channel is {reference}, but the recording's channels are 0 to "
            f"{channels - 1}"
        )
    return reference % channels


@contextmanager
def opened(guidance: Guidance) -> Iterator[Guidance]:
    """Give the guidance with a reader in place of each path."""
    with ExitStack() as files:
        readers = {
            name: files.enter_context(open_audio(signal))
            for name in ("enrollment", "pilot")
            if isinstance(signal := getattr(guidance, name), str | os.PathLike)
        }
        yield replace(guidance, **readers)  # type: ignore[arg-type]
