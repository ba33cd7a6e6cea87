import re

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

from torchive import demo
from torchive.cli import main
from torchive.evaluation.metrics import si_sdr


def test_the_recording_is_small():
    assert demo.MIXTURE.stat().st_size + demo.TARGET.stat().st_size < 10**6


@pytest.mark.parametrize("flags", [[], ["--blind"]])
def test_the_printed_gain_is_that_of_the_written_files(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "torchive-demo"
    folder.mkdir()
    soundfile.write(folder / "before.wav", soundfile.read(demo.MIXTURE)[0][:, 0], 16000)
    (folder / "after.wav").write_text("from an earlier demo")
    assert main(["demo", *flags]) == 0
    printed = float(re.search(r"Gain: (\S+) dB", capsys.readouterr().out)[1])
    before, after, target = (
        soundfile.read(path)[0]
        for path in (folder / "before.wav", folder / "after.wav", demo.TARGET)
    )
    assert printed == pytest.approx(si_sdr(after, target) - si_sdr(before, target), abs=0.051)
    assert printed > 3
    assert np.std(imread(folder / "spectrograms.png")[..., :3]) > 0.1
    page = (folder / "report.html").read_text("utf-8")
    assert float(re.search(r'"si_sdr_gain":\[([^,]+)', page)[1]) == pytest.approx(
        printed, abs=0.051
    )


def test_other_files_are_not_replaced(tmp_path, capsys):
    (tmp_path / "after.wav").write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 1
    assert "Choose another folder" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
