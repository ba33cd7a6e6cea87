import io
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from tests.live.parts import RATE, Smoother, aligned, decibels, scene
from torchive import LiveEnhancer
from torchive.cli import main
from torchive.io import InputError
from torchive.io.pipes import PipeReader
from torchive.live import LiveModel

RECIPE = Path(__file__).resolve().parents[2] / "recipes" / "run_live_onnx.py"


class Trickle(io.BytesIO):
    """A pipe that gives an odd number of bytes at a time, and calls back before each read."""

    def read1(self, size):
        getattr(self, "before", lambda: None)()
        return super().read1(min(size, 997))

    def isatty(self):
        return False


def wav(x, subtype="PCM_16", format="WAV"):
    soundfile.write(file := io.BytesIO(), x.T, RATE, subtype, format=format)
    return file.getvalue()


@pytest.fixture
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.rint(scene(0.5)[0][:3] * 32768) / 32768
    Path("in.wav").write_bytes(wav(x))
    Path("two.wav").write_bytes(wav(x[:2]))
    Path("played.wav").write_bytes(wav(x[2:, :5000]))
    return x


def pipe_in(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Trickle(data), isatty=lambda: False))
    return sys.stdin.buffer


@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_a_pipe_is_read_as_libsndfile_reads_it(subtype, format):
    data = wav(np.random.default_rng(0).uniform(-1, 1, (3, 400)), subtype, format)
    reader = PipeReader(Trickle(data + b"LIST\4\0\0\0INFO" * (format != "RF64")))
    expected = soundfile.read(io.BytesIO(data), dtype="float32")[0].T
    np.testing.assert_array_equal(np.concatenate(list(reader.blocks(64)), 1), expected)


def test_a_bad_header_is_named():
    good = wav(np.zeros((1, 9)))
    for data in b"", b"fLaC" * 9, good[:30], wav(np.zeros((1, 9)), "ULAW"), good[:12] + good[36:]:
        with pytest.raises(InputError, match="standard input"):
            PipeReader(Trickle(data))


def test_a_file_is_aligned_and_takes_its_playback_from_a_file_or_a_channel(x):
    for name, playback, played in (
        ("in", "2", x[2:]),
        ("two", "played.wav", x[2:] * (np.arange(8000) < 5000)),
    ):
        assert main(["live", f"{name}.wav", "-o", f"{name}.caf", "--playback", playback]) == 0
        expected = aligned(LiveEnhancer(2, playback_channels=1), x[:2], played)
        np.testing.assert_allclose(soundfile.read(f"{name}.caf")[0], expected, atol=1e-5)


@pytest.mark.parametrize("raw", [False, True])
def test_a_pipe_is_written_as_it_is_read(x, monkeypatch, raw):
    source, sink, sent = pipe_in(monkeypatch, wav(x)[44 * raw :]), io.BytesIO(), []
    source.before = lambda: sent.append(sink.tell() / 2 - source.tell() / 6)
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=sink, isatty=lambda: False))
    assert main(["live", "-", "-o", "-", "--one-talker", *["--raw", "16000,3"] * raw]) == 0
    assert min(sent) >= -513
    output = np.frombuffer(sink.getvalue(), "<i2") / 32768
    output = output if raw else soundfile.read(io.BytesIO(sink.getvalue()))[0]
    np.testing.assert_allclose(output, aligned(LiveEnhancer(3, one_talker=True), x), atol=2e-5)


def test_ctrl_c_keeps_what_was_recorded(x, monkeypatch):
    def interrupt():
        if source.tell() > 20000:
            raise KeyboardInterrupt

    source = pipe_in(monkeypatch, wav(x))
    source.before = interrupt
    assert main(["live", "-", "-o", "out.wav"]) == 0
    assert soundfile.info("out.wav").frames == (source.tell() - 44) // 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("live in.wav -o in.wav --overwrite", "it is an input"),
        ("live in.wav -o two.wav", "--overwrite"),
        ("live in.wav -o out.wav --playback 3", "no channel 3"),
        ("live two.wav -o out.wav --playback 0,1", "no microphone"),
        ("live two.wav -o out.wav --playback in.wav", "mono or stereo"),
        ("live in.wav -o out.wav --raw 16000,3", "standard input"),
        ("export --channels 2 -o out.wav --one-talker", "need --live"),
    ],
)
def test_mistakes_are_named(x, capsys, line, message):
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("out.wav").exists()


@pytest.mark.parametrize("own", [False, True])
def test_the_exported_step_runs_from_the_recipe(x, own):
    pytest.importorskip("onnxruntime")
    model, flags, more = (
        LiveModel.from_pretrained(),
        "--playback-channels 1",
        ["--playback=played.wav"],
    )
    if own:
        (model := LiveModel(Smoother())).save_pretrained("mine.safetensors")
        flags, more = "--model mine.safetensors --pilot-network tests.live.parts.Smoother", []
    assert main(f"export --live --channels 2 -o live.onnx {flags}".split()) == 0
    runpy.run_path(str(RECIPE))["main"](["live.onnx", "two.wav", "out.wav", *more])
    played = None if own else x[2:] * (np.arange(8000) < 5000)
    expected = aligned(LiveEnhancer(2, playback_channels=int(not own), model=model), x[:2], played)
    assert decibels(soundfile.read("out.wav")[0] - expected, expected) < -35
