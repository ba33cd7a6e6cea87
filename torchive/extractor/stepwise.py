"""The extractor's loop with pauses in it, for a live stream that cannot wait for all of it."""

from collections.abc import Generator
from typing import Any

from torch import Tensor

from torchive.extractor import initialization, scores
from torchive.extractor.module import OGIVEExtractor
from torchive.extractor.piloting import remixed
from torchive.extractor.steps import STEPS
from torchive.functional import equations as fn
from torchive.functional.mixture import Mixture
from torchive.pilots import PilotNetwork, Unrolling
from torchive.pilots.network import BatchState


def masked_stepwise(extractor: OGIVEExtractor, x: Tensor) -> Generator[Any, None, Tensor]:
    """Return what a :class:`PilotNetwork` makes of the last iteration on an unguided STFT."""
    network = extractor.pilot_network
    assert isinstance(network, PilotNetwork)
    mixture = Mixture(x, None, extractor.reference_channel)
    yield
    steps = STEPS[extractor.step](mixture, initialization.blind(mixture), None)
    unrolling = Unrolling(mixture)
    whitened = unrolling.whitened()
    yield
    state = BatchState(network, unrolling, whitened, None)
    for i, step_size in enumerate(extractor._step_sizes()):
        if i % (extractor.pilot_period or extractor.iterations) == 0:
            yield
            separating = fn.scaled(mixture.projected(steps.w, steps.a), mixture.peaks)
            for pilot in state.predict(mixture.filtered(separating), last=False):
                yield pilot
            model = scores.source_model(extractor.score, mixture, mixture.pilot_power(pilot))
        if i % extractor.switch_period == 0:
            steps.switch(extractor.threshold)
        steps.take(model, step_size)
    yield
    estimate = mixture.filtered(mixture.projected(steps.w, steps.a))
    for masks in state.predict(fn.rescaled(estimate, mixture.peaks), last=True):
        yield masks
    return fn.rescaled(remixed(estimate, mixture.microphone(), *masks), mixture.peaks)
