"""Short files go through the extractor together on a device that gains from batches."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from torchive import OGIVEExtractor, demo
from torchive.batch import extract_files, grouping
from torchive.io import read_audio


@pytest.fixture
def batches(monkeypatch):
    """The batch size of each call of the extractor, on a folder of unlike files."""
    samples, rate = read_audio(demo.MIXTURE)
    Path("in").mkdir()
    dead = samples[:, rate : 4 * rate] * np.arange(len(samples)).astype(bool)[:, None]
    parts = [samples[:, : 2 * rate], 1e-3 * samples[:, 3 * rate : 6 * rate - 77], dead]
    for name, part in zip("abc", parts, strict=True):
        soundfile.write(f"in/{name}.wav", part.T, rate, "FLOAT")
    soundfile.write("in/fewer.wav", samples[:2, : 2 * rate].T, rate)
    soundfile.write("in/silent.wav", 0 * parts[0].T, rate)
    soundfile.write("in/spoilt.wav", np.nan * parts[0].T, rate, "FLOAT")
    Path("in/text.wav").write_text("no audio")
    sizes, solve = [], OGIVEExtractor.solve

    def counted(self, x, *args, **options):
        sizes.append(len(x))
        return solve(self, x, *args, **options)

    monkeypatch.setattr(OGIVEExtractor, "solve", counted)
    return sizes


@pytest.mark.parametrize("options", [{"blind": True}, {"dereverb": True, "denoise": True}])
def test_a_group_gives_what_its_files_give_one_by_one(batches, monkeypatch, options):
    alone = extract_files("in", "alone", jobs=0, **options)
    calls, _ = list(batches), batches.clear()
    monkeypatch.setattr(grouping, "gains_from_batches", lambda _: True)
    together = extract_files("in", "together", jobs=0, **options)

    assert set(calls) == {1}
    assert max(batches) > 1 and sum(batches) == sum(calls)
    assert [result.state for result in alone].count("done") >= 5
    for first, second in zip(alone, together, strict=True):
        assert (first.state, first.error) == (second.state, second.error)
        assert (first.warnings, first.left_out) == (second.warnings, second.left_out)
        if first.state == "done":
            expected, found = (read_audio(result.output)[0] for result in (first, second))
            assert np.linalg.norm(found - expected) <= 3e-3 * np.linalg.norm(expected)


def test_a_group_is_bounded_and_a_long_file_stays_alone(batches, monkeypatch):
    monkeypatch.setattr(grouping, "gains_from_batches", lambda _: True)
    monkeypatch.setattr(grouping, "_SHORT", 2.5)
    extract_files("in", "short", jobs=0, blind=True)
    assert set(batches) == {1}
    monkeypatch.setattr(grouping, "_SHORT", 30)
    monkeypatch.setattr(grouping, "_MOST_SAMPLES", 1)
    extract_files("in", "small", jobs=0, blind=True)
    assert set(batches) == {1}


def test_only_a_cpu_takes_files_one_by_one():
    assert [grouping.gains_from_batches(d) for d in ("cpu", "cuda:1", "mps")] == [False, True, True]
