"""What the pipeline tells of an output reaches its file, the record and the user."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from tests.batch.helpers import RATE, record_lines, replace_pipeline, write_manifest
from tests.io.media import noise, tones
from torchive.batch import extract_files
from torchive.cli import main
from torchive.io import read_audio
from torchive.pipeline.order import Pipeline
from torchive.pipeline.results import Output


def extract(inputs, **options):
    return extract_files(inputs, "out", **{"blind": True, "jobs": 0} | options)


@pytest.fixture
def seen(monkeypatch):
    """In place of the stages, which copy the input and say that two remarks were left out."""
    seen = SimpleNamespace(samples=noise(4, 10 * RATE))
    soundfile.write("m.wav", seen.samples.T, RATE)

    def run(pipeline, samples, guidance):
        seen.microphones, seen.guidance = samples, guidance
        output = Output("", (pipeline.reference,), left_out=[(1, 2), (4, 6)])
        if guidance.array is not None and guidance.direction is None:
            output.azimuth = 123.44
        return [output], [samples if pipeline.settings.keep_channels else samples[0]]

    replace_pipeline(monkeypatch, run)
    return seen


def test_what_was_left_out_is_recorded_and_warned_of(seen):
    for state in "done", "current":
        (result,) = extract("m.wav")
        assert (result.state, result.left_out) == (state, ((1, 2), (4, 6)))
        assert "3.0 s" in result.warnings[0] and "--everyone" in result.warnings[0]
    assert record_lines("out")["m.wav"]["left_out"] == [[1, 2], [4, 6]]


def test_a_segment_gets_its_own_part_in_the_recordings_time(seen):
    row = {"mixture": "m.wav", "offset": 3, "duration": 5}
    (result,) = extract(write_manifest("a.jsonl", row))
    assert result.left_out == ((4, 5), (7, 8)) and "4.0 to 5.0" in result.warnings[0]


def test_speech_that_labels_give_to_another_track_is_not_lost(seen):
    Path("who.txt").write_text("1.1\t2.1\tBo\n3\t5\tBo\n7\t9\tAna\n")
    bo, ana = sorted(extract("m.wav", activity="who.txt", all_speakers=True), key=str)[::-1]
    assert (ana.left_out, bo.left_out) == (((5.25, 6),), ((1, 2), (4, 6))) and ana.warnings
    (chosen,) = extract("m.wav", activity="who.txt", speaker="Ana")
    assert (chosen.left_out, chosen.warnings) == (((1, 2), (4, 6)), ())


def test_an_array_alone_gives_the_azimuth(seen, capsys):
    np.savetxt("array.txt", positions := np.arange(12).reshape(4, 3) / 70)
    assert (
        main(
            [
                "extract",
                "m.wav",
                "-o",
                "out",
                "--blind",
                "--array",
                "array.txt",
                "--channels",
                "3,1",
            ]
        )
        == 0
    )
    assert "azimuth 123°" in capsys.readouterr().out
    assert record_lines("out")["m.wav"]["azimuth"] == 123.4
    np.testing.assert_allclose(seen.guidance.array, positions[[3, 1]])
    assert extract("m.wav", array="array.txt", direction=10)[0].azimuth is None


def test_kept_channels_are_resampled_and_cut_alike(seen):
    soundfile.write("m.wav", tones(3, 3 * RATE, RATE).T, RATE, "FLOAT")
    row = {"audio_filepath": "m.wav", "offset": 1, "duration": 1}
    options = {"keep_channels": True, "channels": [2, 0], "sample_rate": 16000}
    (result,) = extract(write_manifest("a.json", row), **options)
    expected = tones(3, 32000)[[2, 0], 16000:]
    np.testing.assert_allclose(
        read_audio(result.output)[0][:, 200:-200], expected[:, 200:-200], atol=1e-3
    )
    assert record_lines("out")[result.output.name]["channels"] == [2, 0]


@pytest.mark.parametrize("flags", ["--playback 0,2", "--playback 0,2 --sync", "--playback far.wav"])
def test_the_playback_is_a_file_or_channels_that_are_no_microphones(seen, monkeypatch, flags):
    def start(self, readers, settings, models, playback):
        seen.playback = np.hstack(list(playback.blocks(RATE)))
        seen.numbers = [number for reader in readers for number in reader.numbers]
        original(self, readers, replace(settings, sync=False), models)

    original = Pipeline.__init__
    monkeypatch.setattr(Pipeline, "__init__", start)
    soundfile.write("far.wav", seen.samples[[0, 2]].T, RATE)
    assert main(f"extract m.wav -o out --blind {flags}".split()) == 0
    np.testing.assert_array_equal(seen.playback, seen.samples[[0, 2]])
    line, is_file = record_lines("out")["m.wav"], "far" in flags
    assert seen.numbers == ([0, 1, 2, 3] if is_file else [1, 3])
    assert (line["reference_channel"], len(line["inputs"])) == ((0, 2) if is_file else (1, 1))
