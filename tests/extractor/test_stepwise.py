"""The loop with pauses gives what the extractor's own loop does."""

import pytest
import torch

from tests.extractor.mixtures import known
from torchive import OGIVEExtractor
from torchive.extractor.stepwise import masked_stepwise
from torchive.functional import equations as fn


@torch.no_grad()
def test_the_pauses_change_nothing():
    extractor = OGIVEExtractor.from_pretrained()
    x = known(bins=extractor.stft.n_fft // 2 + 1, frames=30, dtype=torch.cfloat)[0] * 7
    run = extractor._unroll(x, None, None, None, trace=False)
    estimate = run.mixture.filtered(run.mixture.projected(run.steps.w, run.steps.a))
    expected = fn.rescaled(run.piloting.masked_estimate(estimate), run.mixture.peaks)

    work = masked_stepwise(extractor, x)
    for _ in range(extractor.iterations):
        next(work)
    with pytest.raises(StopIteration) as finished:
        while True:
            next(work)
    assert expected.any()
    torch.testing.assert_close(finished.value.value, expected)
