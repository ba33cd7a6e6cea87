import csv
import json

import numpy as np
import pytest
import soundfile
from pesq import pesq
from pystoi import stoi
from scipy.signal import resample_poly

from torchive.cli import main
from torchive.evaluation import evaluate, metrics

RATE = 16000


def at_sdr(target, decibels):
    """Add noise at right angles to the target, so that the SI-SDR is known without measuring."""
    noise = np.random.default_rng(0).standard_normal(len(target))
    noise -= target * (noise @ target) / (target @ target)
    return target + noise * np.linalg.norm(target) / np.linalg.norm(noise) / 10 ** (decibels / 20)


def sdr_from_correlation(estimate, target):
    cosine = estimate @ target / np.linalg.norm(estimate) / np.linalg.norm(target)
    return 10 * np.log10(cosine**2 / (1 - cosine**2))


def test_scores_match_the_reference_implementations(corpus, speech):
    target, mixture = speech
    output, before = at_sdr(target, 20), mixture[:, 0]
    (file,) = evaluate(*corpus({"a": 1e-6 * output})).files
    intelligibility, quality = stoi(target, output, RATE), pesq(RATE, target, output, "wb")
    expected = {
        "si_sdr": 20,
        "si_sdr_gain": 20 - sdr_from_correlation(before, target),
        "stoi": intelligibility,
        "stoi_gain": intelligibility - stoi(target, before, RATE),
        "pesq": quality,
        "pesq_gain": quality - pesq(RATE, target, before, "wb"),
        "right_talker": 1,
        "lost": 0,
    }
    assert (file.state, file.warnings) == ("scored", ())
    assert file.scores == pytest.approx(expected, abs=2e-3)


def test_pesq_at_another_rate_and_in_pieces(speech, monkeypatch):
    target, output = speech[0], at_sdr(speech[0], 20)
    expected = pesq(RATE, target, output, "wb")
    fast = [resample_poly(signal, 3, 1) for signal in (output, target)]
    assert metrics.pesq(*fast, 48000) == pytest.approx(expected, abs=0.1)
    monkeypatch.setattr(metrics, "_PESQ_SECONDS", 2)
    paused = [np.concatenate([signal, 0 * signal, signal]) for signal in (output, target)]
    assert metrics.pesq(*paused, RATE) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("measure", [metrics.stoi, metrics.pesq])
def test_too_little_speech_has_no_score(speech, measure):
    for target in speech[0][4000:4005], np.pad(speech[0][4000:4400], RATE // 2):
        with pytest.raises(metrics.UnscorableError):
            measure(at_sdr(target, 20), target, RATE)


def test_every_row_is_counted(corpus, speech):
    target, mixture = speech
    outputs = {
        "good": at_sdr(target, 10),
        "trimmed": at_sdr(target[:-50], 20),
        "wrong": mixture[:, 0] - 0.9 * target,
        "absent": None,
        "silent": 0 * target,
        "short": target[:RATE],
        "nan": target * np.nan,
        "stereo": mixture,
        "../mixture": None,
    }
    result = evaluate(*corpus(outputs, Mics=[10, 10, 2, *[-1] * 6]), metrics=["si-sdr"])
    errors = [file.error for file in result.files]
    causes = ["does not exist", "silent", "lengths must match", "NaN", "2 channels", "leads out"]
    assert errors[:3] == [None] * 3
    assert all(cause in error for cause, error in zip(causes, errors[3:], strict=True))
    assert "cut to the shortest" in result.files[1].warnings[0]

    bad, wrong, good = result.summary("mics")
    assert [bad[key] for key in ("files", "missing", "failed", "si_sdr")] == [6, 1, 5, None]
    assert (wrong["group"], wrong["right_talker"]) == ({"mics": "2"}, 0)
    assert good["si_sdr"] == pytest.approx(15, abs=1e-3)
    last = result.table("MICS").splitlines()[-1].split()
    assert last[:5] + last[-1:] == ["all", "9", "3", "1", "5", "2/3"]


def test_the_record_gives_the_channel_the_pilot_and_the_cause(corpus, speech):
    manifest, folder = corpus({"a": speech[1][:, 1], "b": None})
    lines = [
        {"output": "a.wav", "state": "done", "pilot": [0, 9], "settings": {"reference_channel": 1}},
        {"output": "b.wav", "state": "failed", "error": "it is mono"},
    ]
    text = "".join(json.dumps({"version": 1} | line) + "\n" for line in lines)
    (folder / "torchive-record.jsonl").write_text(text)
    done, failed = evaluate(manifest, folder, metrics=()).files
    assert (done.scores["si_sdr_gain"], done.pilot) == (0, (0, 9))
    assert "it is mono" in failed.error
    assert (
        evaluate(manifest, folder, metrics=(), reference_channel=0).files[0].scores["si_sdr_gain"]
    )


def test_an_output_with_every_channel_is_scored_at_its_reference(corpus, speech):
    manifest, folder = corpus({"a": speech[1][:, ::-1]})
    line = {"version": 1, "output": "a.wav", "state": "done", "reference_channel": 0}
    line["channels"] = [1, 0]
    (folder / "torchive-record.jsonl").write_text(json.dumps(line) + "\n")
    for channel in None, 1:
        (file,) = evaluate(manifest, folder, metrics=(), reference_channel=channel).files
        assert file.scores["si_sdr_gain"] == 0


def test_the_command(corpus, speech, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1", "Zoë, \x1b[31m"]
    corpus({names[0]: at_sdr(speech[0], -3), names[1]: None}, kind=["@a", "b"], snr=[-5, np.nan])
    command = ["evaluate", "list.jsonl", "out", "--metrics", "si-sdr", "--group-by", "kind"]
    command += ["-o", "scores.csv", "-o", "scores.json", "--report", "page.html"]
    assert main(command) == 1
    printed = capsys.readouterr()
    assert "missing: Zoë, \\x1b[31m" in printed.err
    assert "only 1 of 2 files" in printed.out
    with open("scores.csv", encoding="utf-8-sig", newline="") as file:
        first, second = csv.DictReader(file)
    assert [first[key] for key in ("id", "kind", "snr", "si_sdr")] == ["'=1+1", "'@a", "-5", "-3.0"]
    assert (second["id"], second["state"], second["si_sdr"]) == (names[1], "missing", "")
    text = (tmp_path / "scores.json").read_text("utf-8")
    document = json.loads(text, parse_constant=pytest.fail)
    assert [file["id"] for file in document["files"]] == names
    assert (document["version"], document["summary"]["missing"]) == (1, 1)
    assert [group["group"] for group in document["groups"]] == [{"kind": "@a"}, {"kind": "b"}]

    soundfile.write(tmp_path / "out" / f"{names[1]}.flac", speech[0], RATE)
    assert main(command) == 0  # and its own files are replaced


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--group-by", "room"], "no field 'room'. It has 'id'"),
        (["--metrics", "snr"], "unknown metric"),
        (["-o", "a.xlsx"], ".csv or .json"),
        (["-o", "mine.csv"], "not written by torchive"),
        (["-o", "list.json", "--overwrite"], "is the manifest"),
        (["--report", "mine.html"], "not written by torchive"),
        (["--report", "mixture.wav"], "must end in .html"),
    ],
)
def test_mistakes_are_refused_and_nothing_is_lost(
    corpus, tmp_path, capsys, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    corpus({"a": None})[0].rename("list.json")
    for name in ("mine.csv", "mine.html"):
        (tmp_path / name).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    assert main(["evaluate", "list.json", "out", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*.*")}
