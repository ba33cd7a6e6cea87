"""A user's own networks in batches: by name or as instances, in workers, and on resuming."""

import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import torchive
from tests.batch.helpers import RATE, listing, record_file, record_lines, states
from torchive import OGIVEExtractor, PostFilter
from torchive.batch import extract_files
from torchive.batch.sending import store
from torchive.cli import main
from torchive.io import read_audio

NETWORK = """\
import torch

class Network(torch.nn.Module):
    def __init__(self, power=1.0):
        super().__init__()
        self.arguments, self.scale = {"power": power}, torch.nn.Parameter(torch.ones(()))

    def forward(self, mixture, estimate):
        return (self.scale * estimate.abs() ** self.arguments["power"]).tanh()
"""


@pytest.fixture
def model(monkeypatch):
    """An extractor whose network's class is in ``own.py``, in the current folder."""
    Path("own.py").write_text(NETWORK)
    monkeypatch.syspath_prepend(Path.cwd())
    yield OGIVEExtractor(3, pilot_network=__import__("own").Network(2.0))
    del sys.modules["own"]


def assert_made_by(name, **options):
    expected = torchive.extract(read_audio(name)[0], RATE, **options)
    found = read_audio(f"out/{name}")[0][0]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_a_worker_gets_instances_of_classes_that_it_cannot_import():
    class Local(torch.nn.Module):
        def forward(self, mixture, estimate):
            return estimate.abs().tanh()

    model, postfilter = OGIVEExtractor(3, pilot_network=Local()), PostFilter(1, 4, 2)
    inputs = [record_file("a.wav", seconds=2), record_file("b.wav", 1, seconds=2)]
    options = {"model": model, "denoise": True, "postfilter": postfilter, "jobs": 1}
    assert states(extract_files(inputs, "out", **options)) == ["done"] * 2
    assert_made_by("b.wav", model=model, denoise=postfilter)
    assert model.training and record_lines("out")["a.wav"]["settings"]["model"] == "Local"
    assert states(extract_files(inputs, "out", **options)) == ["current"] * 2


def test_a_named_class_is_built_with_its_saved_arguments(model, capsys):
    model.save_pretrained("own.safetensors")
    line = ["extract", str(record_file("a.wav", seconds=2)), "-o", "out"]
    line += ["--model", "own.safetensors"]
    assert main(line) == 1 and "--pilot-network" in capsys.readouterr().err
    assert main([*line, "--pilot-network", "own.Network"]) == 0
    assert_made_by("a.wav", model=model)
    assert record_lines("out")["a.wav"]["settings"]["pilot_network"] == "own.Network"


def test_an_output_is_made_again_when_the_instance_changes(run, model):
    def redone():
        calls = (run(record, "out", blind=False, model=model) for _ in range(2))
        return [result.state for (result,) in calls] == ["done", "current"]

    record = record_file("a.wav")
    assert redone()
    model.pilot_network.scale.data += 1
    assert redone()
    model.iterations += 1
    assert redone()
    model.pilot_network.arguments["power"] = 3
    assert redone()
    Path("own.py").write_text(NETWORK.replace("tanh", "sigmoid"))
    assert redone()


def test_a_model_that_is_saved_again_is_loaded_again():
    for iterations in 1, 4:
        OGIVEExtractor(iterations).save_pretrained("m.safetensors")
        extract_files(record_file("a.wav", seconds=2), "out", model="m.safetensors")
        assert_made_by("a.wav", model="m.safetensors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": torch.nn.Identity()}, r"OGIVEExtractor\(pilot_network="),
        ({"postfilter": OGIVEExtractor(), "denoise": True}, "torchive.PostFilter"),
        ({"pilot_network": "own.Network"}, "add --model"),
        ({"model": "pilot-2", "pilot_network": "absent.Network"}, "cannot import"),
    ],
)
def test_a_network_that_cannot_be_used_is_refused_before_any_writing(options, message):
    with pytest.raises(ValueError, match=message):
        extract_files(record_file("a.wav"), "out", **options)
    assert listing(".") == ["a.wav"]


def test_an_instance_that_cannot_be_sent_names_the_way_out(model):
    model.pilot_network.lock = threading.Lock()
    with pytest.raises(ValueError, match="jobs=0"):
        extract_files([record_file("a.wav"), record_file("b.wav")], "out", model=model)


def test_a_worker_refuses_work_that_was_changed_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    stored = store(print, tmp_path)
    store(max, tmp_path)
    with pytest.raises(ValueError, match="was changed"):
        stored([], tmp_path, print)


def test_a_device_without_a_complex_solver_is_refused_before_any_file(monkeypatch):
    def solve(*_, **__):
        raise NotImplementedError("linalg.solve has no complex kernel. See the tracker.")

    monkeypatch.setattr(OGIVEExtractor, "forward", solve)
    with pytest.raises(ValueError, match=r"cannot use --device cpu:0 .*no complex kernel\)"):
        extract_files(record_file("a.wav"), "out", blind=True, device="cpu:0")
