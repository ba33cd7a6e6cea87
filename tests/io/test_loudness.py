"""Loudness, against pyloudnorm's meter and SciPy's oversampling."""

import numpy as np
import pytest
import soxr
from scipy.signal import resample_poly

from tests.io.media import noise
from torchive import demo
from torchive.io import AudioWriter, read_audio, write_audio

pyloudnorm = pytest.importorskip("pyloudnorm")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPEECH = read_audio(demo.TARGET)[0][0, :64000]


def level(path):
    samples, rate = read_audio(path)
    peak = np.abs(resample_poly(samples, 8, 1, axis=1)).max()
    return pyloudnorm.Meter(rate).integrated_loudness(samples.T), 20 * np.log10(peak)


@pytest.mark.parametrize(
    ("name", "rate", "channels", "scale", "target"),
    [
        ("a.wav", 16000, 1, 0.01, -23),
        ("a.wav", 8000, 1, 30, -14),
        ("a.flac", 96000, 4, 1, -12),
        ("a.m4a", 16000, 1, 1, -14),
        ("a.webm", 16000, 2, 1, -14),
        ("a.mp3", 44100, 1, 1, -16),
    ],
)
def test_the_loudness_is_reached_under_the_true_peak(tmp_path, name, rate, channels, scale, target):
    samples = soxr.resample(SPEECH, 16000, rate) * scale
    samples[rate : rate + 20] = noise(1, 20)[0] * 8 * np.abs(samples).max()  # a click
    write_audio(tmp_path / name, np.tile(samples, (channels, 1)), rate, loudness=target)
    loudness, peak = level(tmp_path / name)
    assert loudness == pytest.approx(target, abs=0.5) and peak < -1
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_pauses_get_the_same_gain_and_nothing_is_delayed(tmp_path):
    samples = np.concatenate([SPEECH, noise(1, 48000)[0] / 1000, SPEECH[:16001]])
    for target, most_limited in (-30, 0), (-14, 0.5):
        write_audio(tmp_path / "a.wav", samples, 16000, loudness=target)
        gains = read_audio(tmp_path / "a.wav")[0][0] / np.where(samples, samples, np.nan)
        gains = gains[np.isfinite(gains)]
        pause = np.median(gains[75000:100000])
        assert gains.min() > 0 and gains.max() == pytest.approx(pause, rel=0.01)
        assert np.mean(gains < 0.999 * pause) <= most_limited


@pytest.mark.parametrize("scale", [0, 1e-4, 1e-2])
def test_silence_and_room_tone_are_not_raised(tmp_path, scale):
    samples = noise(1, 32000) * np.float32(scale)
    with pytest.warns(UserWarning, match="not raised"):
        write_audio(tmp_path / "a.wav", samples, 16000, loudness=-16)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], samples)


def test_a_word_shorter_than_the_meters_window(tmp_path):
    write_audio(tmp_path / "a.wav", noise(1, 3200), 16000, loudness=-30)
    padded = np.pad(read_audio(tmp_path / "a.wav")[0][0], (0, 3200))
    assert pyloudnorm.Meter(16000).integrated_loudness(padded) == pytest.approx(-30, abs=0.5)


def test_a_loudness_out_of_reach_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="short of -5 LUFS") as caught:
        write_audio(tmp_path / "a.wav", SPEECH, 16000, loudness=-5)
    loudness, peak = level(tmp_path / "a.wav")
    stated = float(str(caught[0].message).split(" is ")[1].split()[0])
    assert loudness == pytest.approx(-5 - stated, abs=0.5) and peak < -1


@pytest.mark.parametrize("target", [16, 0, -70, float("nan")])
def test_what_is_no_loudness(tmp_path, target):
    with pytest.raises(ValueError, match="LUFS"):
        AudioWriter(tmp_path / "a.wav", 16000, loudness=target)
