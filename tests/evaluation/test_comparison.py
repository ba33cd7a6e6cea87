import csv
import json

import numpy as np
import pytest
from scipy.stats import ttest_rel

from tests.evaluation.test_evaluate import at_sdr
from torchive.cli import main
from torchive.evaluation.comparison import paired_interval


def test_differences_are_paired_overall_and_by_group(corpus, speech, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old, new = [0, 10, 20, 5, 30], [1, 12, 24, 4]
    for name, decibels in ("old", old), ("new", new):
        outputs = {f"f{i}": at_sdr(speech[0], value) for i, value in enumerate(decibels)}
        corpus({f"f{i}": None for i in range(5)} | outputs, system="aaabb")[1].rename(name)
    command = "evaluate list.jsonl old ./new/ old --metrics lost --group-by system"
    for _ in range(2):  # The second run replaces the files of the first.
        assert main([*command.split(), "-o", "s.json", "-o", "s.csv"]) == 1
    printed = capsys.readouterr()
    assert "missing: new: f4" in printed.err
    low, high = ttest_rel(new, old[:4]).confidence_interval()
    assert f"13.00 10.25 +1.50 ({low:+.2f} to {high:+.2f}) 13.00" in " ".join(printed.out.split())

    document = json.loads((tmp_path / "s.json").read_text())
    assert [system["name"] for system in document["systems"]] == ["old", "new", "old (3)"]
    rows = [row for row in document["differences"] if row["system"] == "new"]
    assert [row["group"] for row in rows] == [{}, {"system": "a"}, {"system": "b"}]
    low, high = ttest_rel(new[:3], old[:3]).confidence_interval()
    expected = {"mean": 7 / 3, "low": low, "high": high, "pairs": 3}
    assert rows[1]["si_sdr"] == pytest.approx(expected, abs=1e-3)
    assert (rows[2]["si_sdr"]["pairs"], rows[2]["si_sdr"]["low"]) == (1, None)
    with open("s.csv", encoding="utf-8-sig", newline="") as file:
        row = list(csv.DictReader(file))[7]
    assert [row[key] for key in ("system", "id", "manifest_system")] == ["new", "f2", "a"]
    assert float(row["si_sdr"]) == pytest.approx(24, abs=1e-3)


def test_the_interval_of_a_pooled_rate_covers_the_truth():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(400):
        words = rng.integers(3, 40, 40)
        interval = paired_interval(
            (rng.binomial(words, 0.2) - rng.binomial(words, 0.3)) / words, words
        )
        covered += interval["low"] < -0.1 < interval["high"]
    assert 0.92 < covered / 400 < 0.98
