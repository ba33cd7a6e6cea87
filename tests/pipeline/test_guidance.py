import warnings

import numpy as np
import pytest
import torch

from tests.pipeline.scenes import ARRAY, RATE, arriving, during, mix, pitch_encoder, snr, voice
from torchive import Guidance, extract
from torchive.io import read_audio, write_audio
from torchive.stages.chunk import Chunk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PITCH, AZIMUTH = (120, 210), (30, 140)
SPANS = ([(0, 2.5), (3.5, 6)], [(1, 4.5), (5.3, 6)])
DRY = [during(voice(k, 6, PITCH[k]), SPANS[k]) for k in (0, 1)]
IMAGES = [arriving(DRY[0], AZIMUTH[0]), 0.7 * arriving(DRY[1], AZIMUTH[1])]
MIXTURE = mix(*IMAGES)


def knowledge(k):
    """Return each kind of guidance towards talker ``k``."""
    close = np.pad(DRY[k] + 0.1 * DRY[1 - k], (2600, 0))
    return {
        "activity": {"activity": SPANS[k]},
        "others": {"other_activity": SPANS[1 - k]},
        "enrollment": {"enrollment": (voice(7, 3, PITCH[k], 8000), 8000), "encoder": pitch_encoder},
        "direction": {"direction": AZIMUTH[k] + 8, "array": ARRAY},
        "pilot": {"pilot": (close[::2], RATE // 2)},
    }


def assert_is_talker(output, k):
    assert snr(output, IMAGES[k][0]) > snr(MIXTURE[0], IMAGES[k][0]) + 6


@pytest.mark.parametrize("kind", knowledge(0))
@pytest.mark.parametrize(("k", "blind"), [(1, True), (0, False)])
def test_each_kind_chooses_its_talker(kind, k, blind):
    assert_is_talker(extract(MIXTURE, RATE, blind=blind, **knowledge(k)[kind]), k)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_all_kinds_combine_at_any_level(scale, device):
    everything = {name: value for kind in knowledge(1).values() for name, value in kind.items()}
    output = extract(torch.tensor(MIXTURE * scale, device=device), RATE, blind=True, **everything)
    assert_is_talker(output.cpu().numpy() / scale, 1)


@pytest.mark.parametrize("kind", knowledge(0))
@pytest.mark.parametrize(
    "waveform", [MIXTURE[:, :1], 0 * MIXTURE[:, :RATE], MIXTURE[[0] * 3, :RATE]]
)
def test_guidance_survives_degenerate_recordings(kind, waveform):
    with pytest.warns(UserWarning):
        output = extract(waveform, RATE, blind=True, **knowledge(0)[kind])
    assert output.shape == waveform.shape[1:] and np.isfinite(output).all()


def test_one_of_three_voices_is_found():
    warnings.filterwarnings("ignore", ".*was left out")
    third = arriving(voice(5, 6, 310), 260)
    sample = voice(6, 3, 310), RATE
    mixture = mix(*IMAGES, 0.7 * third)
    output = extract(mixture, RATE, blind=True, enrollment=sample, encoder=pitch_encoder)
    assert snr(output, 0.7 * third[0]) > 6


def test_a_pilot_file_that_starts_late_does_not_mute_the_beginning(tmp_path):
    write_audio(tmp_path / "lapel.wav", DRY[0][2 * RATE :] / 32, RATE)
    assert_is_talker(extract(MIXTURE, RATE, blind=True, pilot=tmp_path / "lapel.wav"), 0)


def test_a_real_close_talk_microphone_guides_a_real_array(shared_data):
    folder = shared_data / "recordings" / "kinect"
    mixture, rate = read_audio(sorted(folder.glob("*_c?.wav")))
    close = read_audio(next(folder.glob("*_sync.wav")))[0][0]
    rival = 1.5 * mixture[::-1, ::-1]  # the talker backwards, from the mirrored side
    output = extract(mixture + rival, rate, blind=True, pilot=(close[5000:], rate))
    assert np.corrcoef(output, mixture[0])[0, 1] > 0.7 > 0.3 > np.corrcoef(output, rival[0])[0, 1]


@pytest.mark.parametrize(
    ("guidance", "message"),
    [
        (
            {"enrollment": (voice(7, 3, 320), RATE), "encoder": pitch_encoder},
            r"seems not to be in the recording.* score of -?0\.\d\d",
        ),
        ({"direction": 265, "array": ARRAY}, "nobody seems to speak from"),
        ({"pilot": (voice(9, 6, 160), RATE)}, "does not line up"),
        ({"activity": [*SPANS[0], (70, 80)]}, "1 of the talker's 3 spans lie outside"),
    ],
)
def test_guidance_that_does_not_fit_is_reported(guidance, message):
    with pytest.warns(UserWarning, match=message):
        extract(MIXTURE, RATE, blind=True, **guidance)


@pytest.mark.parametrize(
    ("guidance", "message"),
    [
        ({"activity": [(1000, 2500)]}, "outside the audio, which is 6 s long"),
        ({"activity": []}, "no span"),
        ({"activity": [(2, 1)]}, "before its start"),
        ({"activity": "labels.txt"}, "read_labels"),
        ({"enrollment": (np.zeros(RATE), RATE)}, "enrollment is silent"),
        ({"enrollment": (np.ones(RATE), RATE)}, "enrollment is silent"),
        ({"enrollment": (np.random.default_rng(0).integers(-1, 2, 9999) / 2**15, RATE)}, "silent"),
        ({"enrollment": (DRY[0][:100], RATE)}, "a few seconds"),
        ({"enrollment": DRY[0]}, r"\(samples, sample_rate\)"),
        ({"enrollment": (DRY[0], RATE), "encoder": lambda w: w[:4] / 0}, "finite vector"),
        ({"pilot": (np.zeros(RATE), RATE)}, "pilot is silent"),
        ({"pilot": (DRY[0] * np.nan, RATE)}, "NaN"),
        ({"direction": 30}, "needs the array"),
        ({"direction": "left", "array": ARRAY}, "degrees"),
        ({"direction": (10, 120), "array": ARRAY}, "azimuth comes first"),
        ({"direction": 30, "array": ARRAY[:2]}, "2 microphones, but the recording has 3"),
        ({"direction": 30, "array": 100 * ARRAY}, "in metres"),
    ],
)
def test_bad_guidance_is_explained(guidance, message):
    with pytest.raises(ValueError, match=message):
        extract(MIXTURE, RATE, blind=True, **guidance)


def test_guidance_is_checked_when_it_is_made():
    with pytest.raises(ValueError, match="needs the array"):
        Guidance(direction=0)


def test_a_guided_clip_in_which_no_speech_is_detected_is_not_silenced(monkeypatch):
    monkeypatch.setattr(Chunk, "speech", lambda self, _: np.zeros(len(self.times)))
    with pytest.warns(UserWarning, match="no clear speech"):
        output = extract(MIXTURE, RATE, blind=True, **knowledge(1)["direction"])
    assert_is_talker(output, 1)
