from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pipeline.scenes import RATE, voice
from torchive.io import read_audio
from torchive.stages.embedding import (
    default_encoder,
    embed,
    has_default_encoder,
    mel_spectrogram,
)
from torchive.stages.guidance import related
from torchive.stages.guidance.activity import Activity, frame_activity
from torchive.stages.guidance.direction import steering_vectors, unit_vector
from torchive.stages.pitch import pitches


@given(st.lists(st.tuples(st.integers(-5, 25), st.integers(1, 9)), min_size=1, max_size=6))
def test_activity_is_the_union_of_spans_in_any_order(spans):
    table = torch.tensor([(start, start + length) for start, length in spans])
    expected = [any(a <= frame < a + n for a, n in spans) for frame in range(20)]
    assert frame_activity(table, torch.arange(20) + 0.5, 1).tolist() == expected


@pytest.mark.parametrize("spans", [[(0, 3), (7, 10)], [(0, 5), (7, 10)]])
def test_labels_fit_their_talker_whether_they_count_faint_speech_or_not(spans):
    times = torch.arange(0, 10, 0.064)
    chunk = SimpleNamespace(times=times.numpy(), hop=0.064, band=slice(None))
    own = torch.where(times < 3, 1, torch.where(times < 5, 0.012, times >= 7))
    labels = Activity(np.array(spans, float), np.zeros((0, 2)))
    right, everybody = (
        labels.fit(chunk, SimpleNamespace(output=level.sqrt()[None] + 0j, mask=1))
        for level in (own, torch.ones_like(own))
    )
    assert right > -1 and everybody < -5


@pytest.mark.parametrize(
    ("azimuth", "elevation", "axis"), [(0, 0, [1, 0, 0]), (90, 0, [0, 1, 0]), (0, 90, [0, 0, 1])]
)
def test_the_microphone_towards_the_talker_hears_them_first(azimuth, elevation, axis):
    toward = unit_vector(torch.tensor([azimuth * 1.0]), torch.tensor([elevation * 1.0]))
    array = 0.343 * torch.tensor([axis], dtype=torch.float32)  # 1 ms: a quarter turn at 250 Hz
    assert complex(steering_vectors(array, toward, torch.tensor([250.0]))) == pytest.approx(
        1j, abs=1e-5
    )


@settings(max_examples=8)
@given(st.floats(-3, 3), st.sampled_from([2000, 4000, 11025]))
def test_an_offset_of_either_sign_is_found_at_any_rate(offset, rate):
    talker = voice(0, 14, 120)
    recording = (talker + voice(1, 14, 200))[3 * RATE : 11 * RATE]
    close = torch.from_numpy(talker[round((3 - offset) * RATE) :])
    close = related.resample(close, round(len(close) * rate / RATE))
    ours, theirs = related.onsets(torch.from_numpy(recording), RATE), related.onsets(close, rate)
    lag, score = related.find_offset(ours, theirs)
    assert lag / related.FRAME_RATE == pytest.approx(offset, abs=0.021)
    assert score > related.chance(ours, theirs)


def test_the_offset_of_a_real_close_talk_microphone_matches_its_waveform(shared_data):
    folder = shared_data / "recordings" / "kinect"
    far, rate = read_audio(next(folder.glob("*_c1.wav")))
    close = read_audio(next(folder.glob("*_sync.wav")))[0][:, 6400:]
    spectrum = np.fft.rfft(far[0], 2**18) * np.fft.rfft(close[0], 2**18).conj()
    expected = -np.abs(np.fft.irfft(spectrum)).argmax() / rate
    lag, _ = related.find_offset(*(related.onsets(torch.tensor(s[0]), rate) for s in (far, close)))
    assert lag / related.FRAME_RATE == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("pitch", [90, 150, 260])
def test_pitch_is_measured(pitch):
    signal = torch.from_numpy(voice(0, 15, pitch))
    assert float(pitches(signal, RATE).median()) == pytest.approx(pitch, rel=0.06)


@pytest.mark.skipif(not has_default_encoder(), reason="needs the enrollment extra")
def test_the_encoder_tells_real_speakers_apart_at_any_rate_and_level(shared_data):
    first, second = (
        sorted(d.iterdir()) for d in sorted((shared_data / "speech/dev").iterdir())[:2]
    )
    one, same, other = (torch.tensor(read_audio(p)[0][0, :64000]) for p in (*first[:2], second[1]))
    encoder = default_encoder()
    with torch.no_grad():
        one, other = embed(encoder, one, 16000), embed(encoder, other, 16000)
        same = embed(encoder, 1e-6 * related.resample(same, 4 * 44100), 44100)
    assert one @ same > encoder.threshold > one @ other


def test_the_encoders_mel_spectrogram_is_librosas():
    import librosa

    samples = np.random.default_rng(0).standard_normal(4321).astype(np.float32)
    expected = librosa.feature.melspectrogram(
        y=samples, sr=16000, n_fft=400, hop_length=160, n_mels=40
    )
    np.testing.assert_allclose(mel_spectrogram(torch.from_numpy(samples)), expected, rtol=1e-3)
