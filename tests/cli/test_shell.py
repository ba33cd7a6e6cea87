"""Pipes, and what a new user types first."""

import io
import os
import re
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import torchive
from tests.batch.helpers import RATE, ROOT, malloc_setting, record_file
from torchive.batch.processes import Worker
from torchive.cli import main


@pytest.fixture(autouse=True)
def mixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return soundfile.read(record_file("m.wav", channels=3, seconds=2), dtype="float32")[0].T


@pytest.fixture
def pipe(monkeypatch, capsysbinary):
    def pipe(data, line):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        status = main(["extract", "--blind", *line.split()])
        out, err = capsysbinary.readouterr()
        return status, out, err.decode()

    return pipe


# What FFmpeg and SoX put in place of the sizes, which they cannot know in a pipe.
@pytest.mark.parametrize("size", [b"\xff\xff\xff\xff", b"\x00\xf0\xff\x7f"])
def test_a_pipe_carries_only_audio_and_leaves_nothing(mixture, pipe, size):
    data = Path("m.wav").read_bytes()
    status, out, err = pipe(data[:4] + size + data[8:40] + size + data[44:], "- -o - --bits 16")
    assert (status, err, os.listdir()) == (0, "", ["m.wav"])
    with wave.open(io.BytesIO(out)) as file:
        samples = np.frombuffer(file.readframes(10**6), "<i2") / 32768
    assert len(out) == 44 + 2 * len(samples)
    np.testing.assert_allclose(samples, torchive.extract(mixture, RATE, blind=True), atol=1e-4)


def test_another_rate_is_another_setting(pipe):
    assert pipe(b"", "m.wav -o a.wav")[0] == 0
    expected = resample_poly(soundfile.read("a.wav")[0], 2, 1)
    assert pipe(b"", "m.wav -o a.wav --sample-rate 16000")[0] == 0
    samples, rate = soundfile.read("a.wav")
    assert (rate, len(samples)) == (16000, 32000)
    assert np.corrcoef(samples, expected)[0, 1] > 0.97  # The filters differ near 4 kHz.


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("- -o -", "error: standard input is empty"),
        ("- m.wav -o out", "cannot go with other inputs"),
        ("m.wav absent.wav -o -", "cannot all be written to standard output"),
        ("m.wav -o a.flac --bits 32", "no 32-bit samples"),
        ("m.wav -o a.mp3 --bits 16", "no 16-bit samples"),
        ("m.wav -o a.opus --sample-rate 44100", "does not hold"),
        ("m.wav -o a.wav --sample-rate 16", "in hertz"),
    ],
)
def test_refusals(pipe, line, message):
    status, out, err = pipe(b"", line)
    assert (status, out, os.listdir()) == (1, b"", ["m.wav"])
    assert message in err


def test_the_version_does_not_wait_for_torch():
    from torchive.kernels import describe

    if not describe().startswith("compiled"):
        pytest.skip("torch is asked why there are no kernels")
    script = (
        "import sys, torchive.cli as c; c.main(['--version']); sys.exit('torch' in sys.modules)"
    )
    assert describe() in subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, text=True
    )


def test_train_lists_real_settings_first(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    texts = []
    for line in "--help", "--data.help torchive.training.MixingDataModule":
        with pytest.raises(SystemExit):
            main(["train", *line.split()])
        texts.append(capsys.readouterr().out)
    first, _, rest = "".join(texts).replace("init_args.", "").partition("usage:")
    flags = re.findall(r"^ +(--\S+)", first, re.MULTILINE)
    assert len(flags) == 13 and [flag for flag in flags if f"{flag} " not in rest] == []


def test_a_worker_does_not_inherit_dasks_trimming(monkeypatch, tmp_path):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    worker = Worker(1)
    try:
        assert worker.run(malloc_setting, None, tmp_path, print) == ["unset"]
    finally:
        worker.close()
