import json
import sys

import pytest
import safetensors
import safetensors.torch
import soundfile
import torch

import torchive
from tests.extractor.mixtures import KINDS, Masker, Student, known, snr
from torchive import OGIVEExtractor, demo
from torchive.weights import saving

SHIPPED = saving.locate(None, "pilot")


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, tmp_path):
    extractor, x = KINDS[kind](), known(dtype=torch.cfloat)[0]
    with torch.no_grad():
        for parameter in extractor.parameters():
            parameter.mul_(1.1)
    extractor.save_pretrained(tmp_path / "model.safetensors")
    own = {"own network": {"pilot_network": Masker()}, "own score": {"score": Student()}}
    loaded = OGIVEExtractor.from_pretrained(tmp_path, **own.get(kind, {}))
    torch.testing.assert_close(loaded(x), extractor(x), atol=0, rtol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["model.safetensors"]


OWN = """
import torch
class Network(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.rand(width))
    def forward(self, mixture, estimate):
        return estimate.abs() ** self.gains.mean()
"""


@pytest.fixture
def own_class(tmp_path, monkeypatch):
    """A user's network in the current folder, whose module is not imported."""
    (tmp_path / "own_pilot.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    namespace = {"__name__": "own_pilot"}
    exec(OWN, namespace)
    yield namespace["Network"]
    sys.modules.pop("own_pilot", None)


def test_a_named_network_is_rebuilt_from_its_saved_arguments(own_class):
    extractor, x = OGIVEExtractor(2, pilot_network=own_class(5)), known(dtype=torch.cfloat)[0]
    extractor.pilot_network.arguments = {"width": 5}
    extractor.save_pretrained("model")
    with pytest.raises(ValueError, match="--pilot-network"):
        OGIVEExtractor.from_pretrained("model")
    assert "own_pilot" not in sys.modules
    for _ in range(2):
        loaded = OGIVEExtractor.from_pretrained("model", pilot_network="own_pilot.Network")
        assert torch.equal(loaded(x), extractor(x))
        loaded.save_pretrained("model")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Network", None, "module.Class"),
        ("absent.Network", None, "No module named 'absent'"),
        ("own_pilot.Other", None, "no attribute 'Other'"),
        ("own_pilot.torch", None, "not a subclass"),
        ("own_pilot.Network", None, r"arguments \(none\).*width"),
        ("own_pilot.Network", {"depth": 2}, r"arguments \(none\)"),
        ("own_pilot.Network", {"width": torch.ones(1)}, r"arguments \(none\)"),
        ("own_pilot.Network", {"width": {"class_path": "a.B"}}, r"arguments \(none\)"),
    ],
)
def test_a_network_that_cannot_be_rebuilt_is_explained(own_class, name, arguments, message):
    extractor = OGIVEExtractor(pilot_network=own_class(5))
    extractor.pilot_network.arguments = arguments
    extractor.save_pretrained("model")
    with pytest.raises(ValueError, match=message):
        OGIVEExtractor.from_pretrained("model", pilot_network=name)


def rewritten(path, change):
    with safetensors.safe_open(SHIPPED, "pt") as file:
        description = json.loads(file.metadata()["torchive"])
    tensors = safetensors.torch.load_file(SHIPPED)
    change(description, tensors)
    safetensors.torch.save_file(tensors, path, {"torchive": json.dumps(description)})
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: d.update(format_version=99), "version 99.*Upgrade"),
        (lambda d, t: d.update(pilot_network={"custom": "mine.Net"}), "mine.Net.*never imports"),
        (lambda d, t: d.pop("options"), "cannot load"),
        (lambda d, t: t.pop("log_step_size"), "log_step_size"),
        (lambda d, t: t["log_step_size"].fill_(torch.nan), "not finite"),
    ],
)
def test_a_bad_model_is_refused(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        OGIVEExtractor.from_pretrained(rewritten(tmp_path / "bad.safetensors", change))


def test_other_files_are_refused(tmp_path):
    torch.save({}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="not a torchive model"):
        OGIVEExtractor.from_pretrained(tmp_path / "last.ckpt")
    with pytest.raises(FileNotFoundError, match="missing"):
        OGIVEExtractor.from_pretrained(tmp_path / "missing")


def test_the_shipped_model_is_small_and_knows_its_stft():
    assert SHIPPED.stat().st_size < 5e6
    x = torch.randn(1, 1025, 2, 8, dtype=torch.cfloat)
    with pytest.raises(ValueError, match=r"n_fft=4096.*at_rate"):
        OGIVEExtractor.from_pretrained()(x)
    assert OGIVEExtractor.from_pretrained(sample_rate=8000)(x).isfinite().all()


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_the_shipped_model_cleans_speech_at_any_rate(rate, device):
    import torchaudio

    mixture, target = (
        torchaudio.functional.resample(
            torch.from_numpy(soundfile.read(path, dtype="float32")[0].T), 16000, rate
        ).to(device)
        for path in (demo.MIXTURE, demo.TARGET)
    )
    assert snr(torchive.extract(mixture, rate), target) > snr(mixture[0], target) + 3


@pytest.mark.parametrize("case", ["silence", "dead", "rank one", "faint", "loud"])
def test_the_shipped_model_has_finite_gradients(case):
    x = torch.randn(1, 1025, 3, 6, dtype=torch.cfloat)
    x = {
        "silence": 0 * x,
        "dead": x * torch.arange(3)[:, None],
        "rank one": x[:, :, :1] * x[..., :1],
        "faint": 1e-8 * x,
        "loud": 1e8 * x,
    }[case].requires_grad_()
    extractor = OGIVEExtractor.from_pretrained(sample_rate=8000)
    extractor(x).real.sum().backward()
    assert all(v.grad.isfinite().all() for v in (x, *extractor.parameters()))
