import numpy as np
import pytest
import torch

from tests.pipeline.scenes import RATE, arriving, during, mix, snr, voice
from torchive import OGIVEExtractor, WaveformExtractor, extract
from torchive.io import open_audio, write_audio
from torchive.pipeline import extract_blocks, load_extractor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TARGET = arriving(voice(0, 6, 120), 0)
MIXTURE = mix(TARGET, 0.4 * arriving(voice(1, 6, 200), 100))


@pytest.mark.parametrize("blind", [True, False])
def test_the_louder_talker_comes_out_in_place_and_at_their_level(blind):
    talker = extract(MIXTURE, RATE, blind=blind)
    assert talker.dtype == np.float32
    assert snr(talker, TARGET[0]) > snr(MIXTURE[0], TARGET[0]) + 3


def test_it_is_the_module_in_one_line(device):
    batch = torch.from_numpy(np.stack([MIXTURE, MIXTURE[::-1]])).double().to(device)
    expected = WaveformExtractor(OGIVEExtractor(wiener=True), RATE).to(device)(batch)
    torch.testing.assert_close(extract(batch, RATE, blind=True), expected, atol=1e-5, rtol=0)


def test_gradients_reach_the_waveform():
    waveform = torch.tensor(MIXTURE[:, :4000], requires_grad=True)
    extract(waveform, RATE, blind=True).square().sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad.any()


def test_a_short_file_is_one_block_and_equals_extract(tmp_path):
    write_audio(tmp_path / "in.wav", MIXTURE / 32, RATE)
    with open_audio(tmp_path / "in.wav") as reader:
        (block,) = extract_blocks(reader, load_extractor(blind=True))
    np.testing.assert_array_equal(block.samples, extract(MIXTURE / 32, RATE, blind=True))
    assert block.pilot.shape == (24,)


def test_the_reference_channel_is_chosen_without_changing_the_callers_model():
    model = OGIVEExtractor()
    talker = extract(MIXTURE, RATE, model=model, reference_channel=2)
    assert snr(talker, TARGET[2]) > 10 > snr(talker, TARGET[0])
    assert model.reference_channel == 0 and model.training


def test_a_blind_extractor_knows_its_device():
    assert next(load_extractor(blind=True, device="meta").buffers()).is_meta


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        (MIXTURE[[0, 0]] * np.float32([[1], [-0.5]]), "identical"),
        (MIXTURE * np.float32([[0], [1], [1]]), "reference channel, 0, is dead.* channel 1"),
        (0 * MIXTURE, "silent"),
        (MIXTURE[:, :1], "a few seconds"),
    ],
)
def test_hopeless_recordings_get_a_result_and_a_warning(waveform, message):
    with pytest.warns(UserWarning, match=message):
        talker = extract(waveform, RATE, blind=True)
    assert talker.shape == waveform.shape[1:] and np.isfinite(talker).all()


@pytest.mark.parametrize(
    ("waveform", "options", "message"),
    [
        (MIXTURE[0], {}, "at least two microphones"),
        (MIXTURE.T, {}, "transpose"),
        (MIXTURE * np.nan, {}, "NaN"),
        (MIXTURE.astype(np.int16), {}, "floating-point.*pass waveform / 32768"),
        (MIXTURE[None, None], {}, r"\(batch, channel, time\)"),
        ("meeting.wav", {}, "read_audio"),
        (MIXTURE, {"sample_rate": 0}, "hertz"),
        (MIXTURE, {"reference_channel": 3}, "0 to 2"),
        (MIXTURE, {"reference_channel": 0.5}, "whole number"),
        (MIXTURE, {"model": OGIVEExtractor()}, "cannot go with a model"),
    ],
)
def test_bad_input_is_explained(waveform, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        extract(waveform, **{"sample_rate": RATE, "blind": True} | options)


@pytest.mark.parametrize("blind", [True, False])
def test_half_a_second_comes_out_no_worse_and_says_why(blind):
    with pytest.warns(UserWarning, match="only 0.5 s long, so nothing was separated"):
        talker = extract(MIXTURE[:, : RATE // 2], RATE, blind=blind)
    np.testing.assert_allclose(talker, MIXTURE[0, : RATE // 2], atol=1e-5)


@pytest.mark.parametrize("blind", [True, False])
def test_a_clean_recording_stays_clean(blind):
    time = np.arange(RATE // 3) / RATE
    responses = np.random.default_rng(0).standard_normal((3, len(time))) * 10 ** (-6 * time)
    responses[:, 0] = 10
    dry = during(voice(0, 8, 120), [(0.5, 3), (4, 5), (6, 7.5)])
    clean = np.stack([np.convolve(dry, response)[: len(dry)] for response in responses])
    clean /= clean[0].std()
    assert snr(extract(mix(clean), RATE, blind=blind), clean[0]) > 25
