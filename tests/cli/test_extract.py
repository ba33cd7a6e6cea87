"""The command, with the real extractor behind it."""

import argparse
import inspect
import runpy
import struct
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

import torchive
from tests.batch.helpers import RATE, ROOT, listing, record_file, record_lines
from tests.io.media import encode, noise
from torchive.batch import extract_files
from torchive.cli import extract, main
from torchive.io import read_audio


@pytest.fixture(autouse=True)
def mixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return soundfile.read(record_file("m.wav", channels=3, seconds=2), dtype="float32")[0].T


def command(line):
    return main(["extract", *line.split()])


def assert_holds(path, expected):
    samples, rate = soundfile.read(path)
    assert rate == RATE
    np.testing.assert_allclose(samples, expected, atol=1e-4 * np.abs(np.asarray(expected)).max())


def test_help_does_not_import_torch():
    script = (
        "import contextlib, sys, torchive.cli\n"
        "for command in [], ['extract'], ['evaluate'], ['demo']:\n"
        "    with contextlib.suppress(SystemExit): torchive.cli.main([*command, '--help'])\n"
        "sys.exit('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: torchive") == 4


def test_version_names_the_cpu_path(capsys):
    from torchive.kernels import describe

    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"torchive {torchive.__version__}\n{describe()}\n"


def test_each_flag_is_an_argument_of_the_python_call_and_is_documented():
    parser = argparse.ArgumentParser()
    extract.add_arguments(parser)
    flags = set(vars(parser.parse_args(["in", "-o", "out"])))
    assert flags == set(inspect.signature(extract_files).parameters) - {"progress"}
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    assert [flag for flag in flags - {"inputs"} if f"`--{flag.replace('_', '-')}" not in page] == []


def test_one_file_twice(mixture, capsys):
    assert command("m.wav -o talker.wav --blind") == 0
    assert command("m.wav -o talker.wav --blind") == 0
    assert capsys.readouterr() == ("Wrote talker.wav (2.0 s)\ntalker.wav is up to date\n", "")
    assert listing(".") == ["m.wav", "talker.wav"]
    assert_holds("talker.wav", torchive.extract(mixture, RATE, blind=True))


def test_the_shipped_model_is_the_default(mixture):
    assert command("m.wav -o talker.wav") == 0
    assert_holds("talker.wav", torchive.extract(mixture, RATE))


def test_a_saved_model(mixture):
    model = torchive.OGIVEExtractor(iterations=1)
    model.save_pretrained("mine.safetensors")
    assert command("m.wav -o talker.wav --model mine.safetensors") == 0
    assert_holds("talker.wav", torchive.extract(mixture, RATE, model=model))


def test_merged_microphones_are_taken_in_numerical_order(mixture):
    for number, channel in zip((1, 2, 10), mixture, strict=True):
        soundfile.write(f"mic{number}.wav", channel, RATE)
    assert command("mic1.wav mic10.wav --merge -o t.flac mic2.wav --blind --channels 0,1") == 0
    assert soundfile.info("t.flac").format == "FLAC"
    assert_holds("t.flac", torchive.extract(mixture[:2], RATE, blind=True))


@pytest.mark.filterwarnings("ignore:nobody seems to speak")
def test_a_negative_direction_with_chosen_channels_and_reference(mixture):
    array = np.array([[0, 0, 0], [0.1, 0, 0], [0, 0.15, 0.05]])
    np.savetxt("array.txt", array, fmt="%.2f")
    flags = "--direction -30,-10 --array array.txt --channels 2,0 --reference-channel 0"
    assert command(f"m.wav -o t.wav --blind {flags}") == 0
    options = {"direction": (-30, -10), "array": array[[2, 0]], "reference_channel": 1}
    assert_holds("t.wav", torchive.extract(mixture[[2, 0]], RATE, blind=True, **options))


def test_all_speakers_of_this_recording_in_an_rttm(mixture):
    turns = [("m", 0, "Ann"), ("m", 1, "Bo"), ("another", 0, "Cy")]
    lines = [f"SPEAKER {r} 1 {start} 1.0 <NA> <NA> {who} <NA> <NA>\n" for r, start, who in turns]
    Path("all.rttm").write_text("".join(lines))
    assert command("m.wav -o out --blind --activity all.rttm --all-speakers --jobs 0") == 0
    assert listing("out") == ["m-Ann.wav", "m-Bo.wav"]
    spans = {"activity": [(1, 2)], "other_activity": [(0, 1)]}
    assert_holds("out/m-Bo.wav", torchive.extract(mixture, RATE, blind=True, **spans))


def test_a_related_signal(mixture):
    soundfile.write("lapel.wav", mixture[2], RATE)
    assert command("m.wav -o t.wav --blind --pilot lapel.wav") == 0
    assert_holds("t.wav", torchive.extract(mixture, RATE, blind=True, pilot=(mixture[2], RATE)))


def test_a_film_keeps_its_picture_and_gets_the_chosen_track_at_a_loudness(mixture):
    Path("in").mkdir(), Path("m.wav").rename("in/m.wav")
    encode(Path("in/film.mkv"), [noise(2), mixture[:2]], "pcm_s16le", RATE, video=True)
    flags = "-o out --blind --format same --loudness -20 --jobs 0"
    assert command(f"in/film.mkv --track 1 {flags}") == command(f"in/m.wav {flags}") == 0
    assert listing("out") == ["film.mkv", "m.wav"]
    with av.open("out/film.mkv") as film:
        assert (len(film.streams.video), len(film.streams.audio)) == (1, 2)
    np.testing.assert_array_equal(read_audio("out/film.mkv", track=0)[0], noise(2))
    (new,), _ = read_audio("out/film.mkv", track=1)
    expected = torchive.extract(mixture[:2], RATE, blind=True)
    assert np.corrcoef(new, expected)[0, 1] > 0.99
    meter = pytest.importorskip("pyloudnorm").Meter(RATE)
    for samples in new, soundfile.read("out/m.wav")[0]:
        assert meter.integrated_loudness(samples) == pytest.approx(-20, abs=0.5)


def test_a_film_is_refused_before_the_work_and_never_replaced(mixture, capsys, monkeypatch):
    before = encode(Path("f.mkv"), [mixture[:2]], "pcm_s16le", RATE, video=True).read_bytes()
    monkeypatch.setattr("torchive.pipeline.order.Pipeline.run", None)
    assert command("f.mkv -o . --blind --format same --overwrite") == 1
    assert command("f.mkv -o f.webm --blind") == 1
    same, webm = capsys.readouterr().err.splitlines()
    assert "is an input" in same and "cannot write f.webm: that container" in webm
    assert (listing("."), Path("f.mkv").read_bytes()) == (["f.mkv", "m.wav"], before)


def test_a_segment_of_a_broadcast_wav_keeps_its_place_on_the_timeline(mixture):
    data, bext = Path("m.wav").read_bytes(), bytes(338) + struct.pack("<Q", 5 * RATE) + bytes(256)
    body = b"WAVEbext" + struct.pack("<I", len(bext)) + bext + data[12:]
    Path("m.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    Path("a.jsonl").write_text('{"id": "late", "mixture": "m.wav", "offset": 0.5}')
    assert command("a.jsonl -o out --blind --sample-rate 16000") == 0
    with av.open("out/late.wav") as file:
        assert file.metadata["time_reference"] == str(int(5.5 * 16000))


def test_failures_and_warnings_are_named_recorded_and_reported(mixture, capsys):
    record_file("in/good.wav", seconds=2), record_file("in/mono.wav", channels=1)
    soundfile.write("in/twins.wav", mixture[[0, 0]].T, RATE)
    Path("in/bad\x1b[2J.wav").write_text("not audio")
    for written in ("2 written", "0 written, 2 up to date"):
        assert command("in -o out --blind --jobs 0 --report page.html") == 1
        printed, errors = capsys.readouterr()
        assert f"4 files: {written}, 2 failed. 1 with warnings." in printed
        assert "torchive: error: in/mono.wav" in errors
        assert "torchive: error: in/bad\\x1b[2J.wav" in errors
        assert "\x1b" not in errors
        assert "mono.wav" in Path("page.html").read_text(encoding="utf-8")
    lines = record_lines("out")
    assert "identical" in lines["twins.wav"]["warnings"][0]
    assert "microphone" in lines["mono.wav"]["error"]


@pytest.mark.parametrize("flags", ["--model m.wav", "--blind --device nonsense"])
def test_an_unusable_model_or_device_is_one_error(flags, capsys):
    assert command(f"m.wav {record_file('n.wav')} -o out --jobs 0 {flags}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert flags.split()[-1] in line


@pytest.mark.parametrize(
    "flag",
    ["--channels 3-1", "--channels a", "--direction 1,2,3", "--direction nan", "--direction 0,91"],
)
def test_malformed_values_are_usage_errors(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        command(f"m.wav -o t.wav {flag}")
    assert f"argument {flag.split()[0]}" in capsys.readouterr().err


def test_the_recipe_lists_what_it_made():
    record_file("in/a.wav"), record_file("in/mono.wav", channels=1)
    recipe = runpy.run_path(str(ROOT / "recipes" / "extract_corpus.py"))
    assert recipe["main"](Path("in"), Path("out"), jobs=0) == 1
    assert Path("out/extracted.txt").read_text() == f"{Path('out/a.flac').resolve()}\n"
