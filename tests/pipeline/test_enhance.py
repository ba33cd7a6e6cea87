"""The shipped networks together, on the demo's speech."""

import warnings

import numpy as np
import pytest
import soundfile
import soxr

import torchive
from tests.pipeline.scenes import arriving, mix, snr
from torchive import demo
from torchive.cli import main
from torchive.io import read_audio
from torchive.weights import saving

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MIXTURE, RATE = read_audio(demo.MIXTURE)
TARGET = read_audio(demo.TARGET)[0][0]
LEVELS = np.square(TARGET).reshape(-1, 1600).mean(1)
PAUSES = np.repeat(1e-3 * LEVELS.mean() > LEVELS, 1600)


def level(signal):
    return 20 * np.log10(signal.std())


def high(signal):
    """Return what a signal at 48 kHz has above 8.5 kHz."""
    return np.fft.irfft(np.fft.rfft(signal) * (np.fft.rfftfreq(len(signal), 1 / 48000) > 8500))


def test_the_shipped_weights_stay_small_and_keep_the_first_pilot():
    assert sum(path.stat().st_size for path in saving.WEIGHTS.glob("*.safetensors")) < 14e6
    first, latest = (torchive.extract(MIXTURE, RATE, model=name) for name in ("pilot-1", None))
    assert snr(first, TARGET) > 10 and not np.array_equal(first, latest)


def test_denoising_empties_the_pauses_as_far_as_it_is_allowed():
    pair = MIXTURE[:2]
    linear, denoised = (torchive.extract(pair, RATE, denoise=flag) for flag in (False, True))
    assert snr(denoised, TARGET) > snr(linear, TARGET)
    before, after = (signal[PAUSES].reshape(-1, 1600).std(1) for signal in (linear, denoised))
    assert np.median(20 * np.log10(before / after)) > 12
    assert level(denoised[PAUSES]) < level(linear[PAUSES]) - 6  # some of the rival's voice stays
    limited = torchive.extract(pair, RATE, denoise=True, max_attenuation=4)
    assert 2 < level(linear[PAUSES]) - level(limited[PAUSES]) < 4.1


def test_a_guided_talker_is_kept_beside_a_louder_rival():
    wanted, rival = arriving(TARGET, 20, RATE), 2 * arriving(TARGET[::-1], 130, RATE)
    output = torchive.enhance(
        0.1 * mix(10 * wanted, 10 * rival), RATE, pilot=(TARGET, RATE), dereverb=False
    )
    assert snr(output, wanted[0]) > 10


def test_above_8_khz_speech_stays_and_hiss_goes():
    rng, rate = np.random.default_rng(0), 48000
    speech = soxr.resample(TARGET, RATE, rate)
    bright = speech + speech * np.cos(2 * np.pi * 16000 * np.arange(len(speech)) / rate)
    noisy = (bright + 0.1 * speech.std() * rng.standard_normal(len(speech))).astype("f4")
    with pytest.warns(UserWarning, match="one channel, so it was only denoised"):
        output = torchive.enhance(noisy, rate, dereverb=False)

    pauses = np.repeat(PAUSES, 3)
    assert level(high(output)[pauses]) < level(high(noisy)[pauses]) - 12
    assert level(high(output)) > level(high(bright)) - 3


@pytest.mark.parametrize("channels", [1, 4])
def test_hiss_above_8_khz_goes_under_the_words_too(channels):
    rate, rng = 48000, np.random.default_rng(0)
    speech = soxr.resample(MIXTURE[:channels, : 4 * RATE].T, RATE, rate).T
    noisy = (speech + 0.1 * speech.std() * rng.standard_normal(speech.shape)).astype("f4")
    with warnings.catch_warnings(action="ignore"):
        output = torchive.enhance(noisy, rate, dereverb=False)
    words = np.repeat(~PAUSES[: 4 * RATE], 3)
    assert level(high(output)[words]) < level(high(noisy[0])[words]) - 20


def test_one_usable_microphone_is_still_denoised_and_said_to_be():
    with pytest.warns(UserWarning) as caught:
        output = torchive.enhance(MIXTURE[:2] * np.float32([[1], [0]]), RATE, dereverb=False)
    assert "only one is usable, so it was only denoised" in str(caught[-1].message)
    assert snr(output, TARGET) > snr(MIXTURE[0], TARGET) + 2


def test_a_long_file_has_no_seam():
    noisy = np.tile(TARGET, 6) + 0.3 * TARGET.std() * np.random.default_rng(0).standard_normal(
        6 * len(TARGET)
    )
    with pytest.warns(UserWarning, match="only denoised"):
        error = torchive.enhance(noisy.astype("f4"), RATE, dereverb=False) - np.tile(TARGET, 6)
    for seam in 39 * RATE // 2, 77 * RATE // 2:
        near = np.arange(seam - RATE // 2, seam + RATE // 2)
        assert level(error[near]) < level(error[near - len(TARGET)]) + 1.5


def test_the_command_is_extract_with_both_stages(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", MIXTURE[:, : 3 * RATE].T, RATE)
    for flags, options in {
        "": {},
        "--no-dereverb --max-attenuation 9": {"dereverb": False, "max_attenuation": 9},
        "--no-denoise": {"denoise": False},
    }.items():
        assert main(["enhance", "in.wav", "-o", "out.wav", *flags.split()]) == 0
        expected = torchive.enhance(MIXTURE[:, : 3 * RATE], RATE, **options)
        assert snr(soundfile.read("out.wav")[0], expected + 1e-9) > 60
    assert main(["extract", "in.wav", "-o", "out.wav", "--dereverb"]) == 0
    assert capsys.readouterr().out.endswith("out.wav is up to date\n")
    assert main(["extract", "in.wav", "-o", "out.wav", "--max-attenuation", "9"]) == 1
    assert "add --denoise" in capsys.readouterr().err
