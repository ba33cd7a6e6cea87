"""The files that a release stored still open, and work goes on from them. make.py wrote them."""

import dataclasses
import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch

import torchive
from torchive import OGIVEExtractor, PostFilter
from torchive.algorithms import experiments
from torchive.batch import extract_files
from torchive.cli import main
from torchive.pilots.network import PilotNetwork

HERE = Path(__file__).parent
OUTPUT = Path("batch/out/talk.flac")
since_0_2 = pytest.mark.parametrize("release", ["0.2.0"], indirect=True)


@pytest.fixture(autouse=True, params=["0.1.0", "0.2.0"])
def release(request, tmp_path, monkeypatch):
    """Work in a copy of a release's files."""
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    with mock.patch.dict(os.environ):
        yield


def assert_holds(new, old):
    """Everything in ``old`` is in ``new``, which may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == pytest.approx(old, abs=1e-3)


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_model_gives_the_same_output(saved_again):
    model = OGIVEExtractor.from_pretrained("model")
    if saved_again:
        model.save_pretrained("again.safetensors")
        model = OGIVEExtractor.from_pretrained("again.safetensors")
    assert isinstance(model.pilot_network, PilotNetwork)
    example = safetensors.torch.load_file("model/example.safetensors")
    mixture = torch.view_as_complex(example["mixture"])
    for name, pilot in ("output", None), ("guided_output", example["pilot"]):
        expected = torch.view_as_complex(example[name])
        assert (model(mixture, pilot) - expected).norm() < 1e-3 * expected.norm()


def test_a_training_run_resumes():
    before = torch.load("training/last.ckpt")
    assert main(["train", "--config", "training/config.yaml", "--trainer.max_steps=3"]) == 0
    after = torch.load("training/last.ckpt")
    assert (before["global_step"], after["global_step"]) == (2, 3)
    assert max(state["step"] for state in after["optimizer_states"][0]["state"].values()) == 3
    moved = [(after["state_dict"][k] - old).abs().max() for k, old in before["state_dict"].items()]
    assert 0 < max(moved) < 0.01  # one step from the stored weights
    # The optimizer's moments are matched to the weights by their order alone.
    for key, old in before["optimizer_states"][0]["state"].items():
        new = after["optimizer_states"][0]["state"][key]
        assert (new["exp_avg_sq"] >= 0.97 * old["exp_avg_sq"]).all()


def extract(**changes):
    options = {"blind": True, "channels": [2, 0, 1], "format": "flac"} | changes
    (result,) = extract_files("batch/manifest.jsonl", "batch/out", **options)
    return result


def test_a_recorded_output_is_ours_to_replace():
    old = OUTPUT.read_bytes()
    assert extract(channels=[0, 1]).state == "done"
    assert OUTPUT.read_bytes() != old
    assert extract(channels=[0, 1]).state == "current"


def test_a_recorded_output_that_was_edited_is_kept():
    OUTPUT.write_bytes(edited := OUTPUT.read_bytes()[:-1] + b"!")
    assert "was changed since torchive wrote it" in extract().error
    assert OUTPUT.read_bytes() == edited


def move_in():
    """Make the records speak of this folder, and give the inputs the times that they had."""
    folders = {"/corpus": "batch", "/project": ".", "/package": torchive.__path__[0]}
    for record in Path().rglob("torchive-record.jsonl"):
        text = record.read_text()
        for name, folder in folders.items():
            text = text.replace(f'"{name}/', json.dumps(os.path.realpath(folder))[:-1] + "/")
        record.write_text(text)
        for line in map(json.loads, text.splitlines()):
            for file in line["inputs"]:
                os.utime(file["path"], ns=(file["mtime_ns"], file["mtime_ns"]))


def test_a_recorded_output_is_current_while_its_inputs_are_as_they_were():
    move_in()
    result = extract()
    assert (result.state, result.seconds) == ("current", 2.0)


@since_0_2
@pytest.mark.parametrize("line", (HERE / "0.2.0/runs/commands.txt").read_text().splitlines())
def test_a_command_that_was_run_has_nothing_left_to_do(line, capsys):
    move_in()
    assert main(line.split()) == 0
    said = capsys.readouterr().out
    is_retrained = "runs/enhanced" in line  # The default post-filter is a newer one.
    assert ("is up to date" in said, "Wrote" in said) == (not is_retrained, is_retrained)


@since_0_2
def test_a_meetings_tracks_are_ours_to_replace_and_remove():
    options = {"all_speakers": True, "speakers": 1, "blind": True, "format": "opus"}
    results = extract_files("runs/meeting.flac", "runs/found", **options)
    assert {result.state for result in results} == {"done"}
    assert not Path("runs/found/meeting-speaker2.opus").exists()


@since_0_2
def test_a_postfilter_gives_the_same_output():
    PostFilter.from_pretrained("model").save_pretrained("again.safetensors")
    example = safetensors.torch.load_file("model/postfilter-example.safetensors")
    for path in "model", "again.safetensors":
        denoised = PostFilter.from_pretrained(path)(example["output"], example["removed"], 8000)
        assert (denoised - example["denoised"]).norm() < 1e-3 * example["denoised"].norm()


@since_0_2
def test_an_inspection_has_the_fields_that_it_had(capsys):
    assert main(["inspect", "batch/mixture.flac", "--json"]) == 0
    old = json.loads(Path("runs/inspection.json").read_text())
    assert_holds(json.loads(capsys.readouterr().out), old)


def test_scores_are_ours_to_replace_and_come_out_the_same():
    table, document = Path("batch/scores.csv"), Path("batch/scores.json")
    old, header = json.loads(document.read_text()), table.read_text("utf-8-sig").split("\n")[0]
    for path in table, document:
        os.utime(path, (0, 0))
    line = "evaluate batch/manifest.jsonl batch/out --metrics stoi --group-by kind"
    assert main([*line.split(), "-o", str(document), "-o", str(table)]) == 0
    assert table.stat().st_mtime and document.stat().st_mtime
    assert_holds(json.loads(document.read_text()), old)  # gains are from the record's channel, 2
    assert table.read_text("utf-8-sig").startswith(header)


def test_an_experiment_keeps_its_parts_and_adds_to_them():
    config = experiments.load_config("experiment/config.yaml")
    parts = {path: path.stat().st_mtime_ns for path in Path("experiment/parts").iterdir()}
    stored = experiments.run(config, "experiment", progress=False)
    experiments.write_summary("summary.json", config, stored)
    summaries = (Path(folder, "summary.json").read_text() for folder in (".", "experiment"))
    assert_holds(*map(json.loads, summaries))

    longer = dataclasses.replace(config, trials=6)
    resumed = experiments.run(longer, "experiment", progress=False)
    assert {path: path.stat().st_mtime_ns for path in parts} == parts
    assert len(list(Path("experiment/parts").iterdir())) == len(parts) + len(config.methods)
    for name, fresh in experiments.run(longer, "fresh", progress=False).items():
        np.testing.assert_allclose(resumed[name].sir, fresh.sir, atol=0.05)
