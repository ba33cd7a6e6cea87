"""pip is given a folder of wheels as its only source, so nothing here uses the network."""

import hashlib
import io
import os
import zipfile

import pytest
import torch

from torchive.weights import resemblyzer


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The user's folder, where nothing is installed and the index holds a small stand-in."""
    torch.save({"model_state": {"weight": torch.ones(2)}}, data := io.BytesIO())
    info = "resemblyzer-0.1.4.dist-info"
    with zipfile.ZipFile(tmp_path / "resemblyzer-0.1.4-py3-none-any.whl", "w") as wheel:
        wheel.writestr("resemblyzer/pretrained.pt", data.getvalue())
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        wheel.writestr(
            f"{info}/METADATA",
            "Metadata-Version: 2.1\nName: resemblyzer\nVersion: 0.1.4\nRequires-Dist: webrtcvad\n",
        )
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("TORCHIVE_ENCODER_DIR", str(tmp_path / "encoder"))
    monkeypatch.setattr(resemblyzer, "find_spec", lambda name: None)
    monkeypatch.setattr(resemblyzer, "_SHA256", hashlib.sha256(data.getvalue()).hexdigest())
    return tmp_path / "encoder"


def test_the_file_is_fetched_without_dependencies_and_then_found(folder):
    assert resemblyzer.find() is None
    assert resemblyzer.fetch() == resemblyzer.find() == folder / "pretrained.pt"
    assert os.listdir(folder) == ["pretrained.pt"]
    assert resemblyzer.read(resemblyzer.find())["weight"].tolist() == [1, 1]


@pytest.mark.parametrize("fault", ["offline", "another file"])
def test_a_failed_fetch_names_the_ways_out_and_leaves_nothing(folder, monkeypatch, fault):
    if fault == "offline":
        monkeypatch.delenv("PIP_FIND_LINKS")
    monkeypatch.setattr(resemblyzer, "_SHA256", "0" * 64)
    with pytest.raises(ImportError, match=r"\[enrollment\].*TORCHIVE_ENCODER_DIR"):
        resemblyzer.fetch()
    assert os.listdir(folder) == []


def test_no_other_file_is_unpickled(tmp_path, monkeypatch):
    torch.save({"model_state": {}}, other := tmp_path / "pretrained.pt")
    monkeypatch.delattr(torch, "load")
    with pytest.raises(ValueError, match="not the file that Resemblyzer"):
        resemblyzer.read(other)
