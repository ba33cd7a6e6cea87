import pytest
import torch

from tests.extractor.mixtures import DEGENERATE, known, snr
from torchive import OGIVEExtractor
from torchive.functional.image import spatial_image


@pytest.mark.parametrize("reference", [0, 2])
def test_the_image_has_each_microphones_phase_and_level(reference):
    x, images, _ = known()
    gains = torch.tensor([1, 0.5, 2])[:, None]
    found = OGIVEExtractor(reference_channel=reference).solve(x * gains)
    for image in found.image(), found.image(x * gains):
        assert all(snr(image[:, :, k], (images[0] * gains)[:, :, k]) > 23 for k in range(3))
        torch.testing.assert_close(image[:, :, reference], found.output)


def test_the_image_keeps_sound_that_one_transfer_function_misses():
    direct, echo = torch.randn(2, 1, 9, 1, 400, dtype=torch.cdouble)
    a, b = torch.randn(2, 1, 9, 3, 1, dtype=torch.cdouble).sgn()
    talker = a * direct + 0.5 * b * echo
    x = talker + 0.01 * torch.randn_like(talker)
    assert snr(spatial_image(x, talker[:, :, 0], torch.tensor([0])), talker) > 25


def test_padding_does_not_reach_the_image():
    x = known(frames=60)[0]
    padded = torch.nn.functional.pad(x, (0, 9), value=torch.nan)
    image = OGIVEExtractor(3).solve(padded, lengths=[60]).image(padded)
    torch.testing.assert_close(image[..., :60], OGIVEExtractor(3).solve(x).image(x))
    assert not image[..., 60:].any()
    with pytest.raises(ValueError, match="time"):
        OGIVEExtractor(3).solve(x).image(padded)


def test_the_gradient_equals_finite_differences():
    x = known(bins=2, frames=12)[0].requires_grad_()
    pilot = torch.rand(1, 12, dtype=torch.double, requires_grad=True)
    solve = OGIVEExtractor(2, score="gauss").solve
    assert torch.autograd.gradcheck(lambda x, p: solve(x, p).image(x), (x, pilot), fast_mode=True)


@pytest.mark.parametrize("case", DEGENERATE)
def test_the_image_and_its_gradient_are_finite(case):
    x = DEGENERATE[case](known(bins=9, frames=40, dtype=torch.cfloat)[0]).requires_grad_()
    image = OGIVEExtractor(2).solve(x).image(x)
    image.real.sum().backward()
    assert image.isfinite().all() and x.grad.isfinite().all()
