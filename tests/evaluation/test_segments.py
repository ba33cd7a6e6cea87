import pytest
import soundfile

from tests.io.media import encode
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


def test_a_film_is_scored_on_the_track_that_was_cleaned(corpus, speech, tmp_path):
    manifest, _ = corpus({"a": None})
    voice = speech[1].T.astype("float32")
    encode(tmp_path / "film.mkv", [voice[:, ::-1], voice], "pcm_f32le", video=True)
    gains = []
    for name, options in ("mixture.wav", {}), ("film.mkv", {"track": 1, "format": "same"}):
        manifest.write_text(f"id,mixture,target\na,{name},target.wav\n")
        extract_files(manifest, tmp_path / name[:4], blind=True, **options)
        (file,) = evaluate(manifest, tmp_path / name[:4], metrics=["si_sdr"]).files
        gains.append(file.scores["si_sdr_gain"])
    assert (file.output.suffix, gains[1]) == (".mkv", pytest.approx(gains[0], abs=0.05))
