import pytest
import soundfile

from torchive.batch import extract_files
from torchive.evaluation import evaluate


@pytest.mark.parametrize("target_is_cut", [False, True])
def test_a_segment_is_scored_against_its_part(corpus, speech, target_is_cut):
    target, mixture = (signal[8000:24000] for signal in speech)
    noise = mixture[:, 0] - target
    manifest, folder = corpus({"a": target + noise / 10}, offset=[0.5], duration=[1])
    if target_is_cut:
        soundfile.write(manifest.with_name("target.wav"), target, 16000, "FLOAT")
    (file,) = evaluate(manifest, folder, metrics=["si_sdr"]).files
    assert file.scores["si_sdr_gain"] == pytest.approx(20, abs=0.7)


def test_outputs_that_were_resampled_are_scored(corpus):
    manifest, folder = corpus({"a": None})
    gains = []
    for rate in None, 48000:
        extract_files(manifest, folder, blind=True, sample_rate=rate)
        gains.append(evaluate(manifest, folder, metrics=["si_sdr"]).files[0].scores["si_sdr_gain"])
    assert gains[1] == pytest.approx(gains[0], abs=0.1)
