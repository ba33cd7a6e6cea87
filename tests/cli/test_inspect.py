import json

import numpy as np
import pytest
import soundfile

from tests.stages.test_screening import FAULTS, HEALTHY, RATE
from torchive.cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("good.wav", HEALTHY.T / 20, RATE)
    soundfile.write("bad.wav", FAULTS["clipping"][0].T / 20, RATE)


def test_levels_clipping_and_verdicts(capsys):
    assert main(["inspect", "good.wav", "missing.wav", "bad.wav", "--json"]) == 1
    printed, errors = capsys.readouterr()
    good, missing, bad = json.loads(printed)["recordings"]
    assert "missing.wav" in missing["error"] and "missing.wav" in errors
    assert good["one_clock"] and good["findings"] == []
    levels = [row["level_db"] for row in good["channels"]]
    assert levels == pytest.approx(20 * np.log10(HEALTHY.std(1) / 20), abs=0.06)
    assert [row["verdict"] for row in bad["channels"]] == [*["healthy"] * 2, "clipping", "healthy"]
    clipped = (np.abs(FAULTS["clipping"][0]) == 20).mean(1)
    assert [row["clipped"] for row in bad["channels"]] == pytest.approx(clipped, abs=1e-3)


def test_the_same_line_is_in_the_terminal_the_record_and_the_page(tmp_path, capsys):
    assert main(["inspect", "bad.wav"]) == 0
    line = capsys.readouterr().out.splitlines()[-1].strip()
    assert line.startswith("channel 2 clips")
    flags = ["--blind", "--channels", "3,2,1", "--report", "page.html"]
    assert main(["extract", "bad.wav", "-o", "out.wav", *flags]) == 0
    assert line in capsys.readouterr().err
    for name in "torchive-record.jsonl", "page.html":
        assert line in (tmp_path / name).read_text(encoding="utf-8")
