"""Load the modules that the settings name."""

import copy
import os
from dataclasses import dataclass
from functools import cache
from itertools import chain

import torch

from torchive._arguments import MAX_CHANNELS, count
from torchive.extractor import OGIVEExtractor
from torchive.modules.dereverberator import Dereverberator
from torchive.modules.postfilter import PostFilter
from torchive.modules.waveform import choose_dereverberator, choose_postfilter
from torchive.pipeline.settings import Settings
from torchive.stages.denoising import Denoiser

Model = str | os.PathLike[str] | OGIVEExtractor


def load_extractor(
    *,
    blind: bool = False,
    model: Model | None = None,
    reference_channel: int | None = None,
    device: str | torch.device = "cpu",
) -> OGIVEExtractor:
    """Return the shipped model, another one, or the blind extractor, ready for inference.

    The arguments are those of :func:`extract`. An extractor that is passed in is not changed.
    """
    if Settings(blind=blind, model=model).blind:
        extractor = OGIVEExtractor(wiener=True)
    elif isinstance(model, OGIVEExtractor):
        extractor = copy.deepcopy(model)
    else:
        with torch.random.fork_rng([]):  # Initial weights should not use up the caller's seed.
            extractor = OGIVEExtractor.from_pretrained(model)
    # A blind extractor has no weights that would tell its device.
    extractor.register_buffer("_place", torch.empty(0), persistent=False)
    return at_channel(extractor, reference_channel).to(device).eval()


def at_channel(extractor: OGIVEExtractor, channel: int | str | None) -> OGIVEExtractor:
    """Return an extractor that shares these weights, with ``channel`` as reference if a number."""
    if channel is not None and not isinstance(channel, str):
        extractor = copy.copy(extractor)
        extractor.reference_channel = count("reference_channel", channel, -MAX_CHANNELS)
    return extractor


@dataclass(frozen=True)
class Models:
    """The modules of the stages, on one device. They serve any number of recordings."""

    extractor: OGIVEExtractor
    dereverberator: Dereverberator | None
    denoiser: Denoiser | None
    device: torch.device


def load_models(settings: Settings, extractor: OGIVEExtractor | None = None) -> Models:
    """Load what the settings name. A given extractor is used as it is, and sets the device."""
    if isinstance(settings.model, OGIVEExtractor) and _is_ready(settings.model, settings.device):
        extractor = settings.model
    if extractor is None and settings.model is None:
        extractor = _default_extractor(settings.blind, str(settings.device))
    elif extractor is None:
        extractor = load_extractor(
            blind=settings.blind, model=settings.model, device=settings.device
        )
    device = next(chain(extractor.parameters(), extractor.buffers()), torch.empty(0)).device
    dereverberator, denoiser = choose_dereverberator(settings.dereverb), None
    wanted = settings.postfilter or settings.denoise
    if postfilter := _default_postfilter() if wanted is True else choose_postfilter(wanted, None):
        if not _is_ready(postfilter, device):
            postfilter = copy.deepcopy(postfilter).to(device).eval()
        denoiser = Denoiser(postfilter, dereverberator is not None, settings.max_attenuation)
    return Models(extractor, dereverberator, denoiser, device)


@cache
def _default_extractor(blind: bool, device: str) -> OGIVEExtractor:
    """Load a default model once in a process. The stages never change it."""
    return load_extractor(blind=blind, device=device)


@cache
def _default_postfilter() -> PostFilter | None:
    return choose_postfilter(True, None)


def _is_ready(module: torch.nn.Module, device: str | torch.device) -> bool:
    """Tell whether a user's module can run as it is, without the cost of a copy."""
    devices = {tensor.device for tensor in chain(module.parameters(), module.buffers())}
    return not module.training and devices == {torch.device(device)}
