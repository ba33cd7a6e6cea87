import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import soundfile
import torch

from tests.extractor.mixtures import small_network, snr
from torchive import STFT, OGIVEExtractor, PostFilter, WaveformExtractor, cli, demo, export
from torchive.export import real_arithmetic
from torchive.kernels.split import joined, split

RECIPE = Path(__file__).parents[2] / "recipes" / "run_onnx.py"
RATE = 22050  # Its window is no whole number of hops, and it has bins above 8 kHz.


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A small model of the shipped kind with a post-filter, and its graph from the command."""
    folder = tmp_path_factory.mktemp("export")
    torch.manual_seed(0)
    extractor = OGIVEExtractor(
        1, score="gauss", pilot_network=small_network(), wiener=True, stft=STFT(), adaptations=2
    )
    postfilter = PostFilter(1, 8, 4)
    extractor.save_pretrained(folder / "pilot")
    postfilter.save_pretrained(folder / "post")
    options = f"--model {folder}/pilot --denoise {folder}/post --sample-rate {RATE} --channels 3"
    assert cli.main(["export", *options.split(), "-o", str(folder / "model.onnx")]) == 0
    module = WaveformExtractor(extractor, RATE, denoise=postfilter).requires_grad_(False)
    return module, folder / "model.onnx"


@pytest.fixture(scope="module")
def session(exported):
    return onnxruntime.InferenceSession(exported[1])


def speech(samples):
    return soundfile.read(demo.MIXTURE, samples, 8000, dtype="float32")[0].T[None, :3]


def test_the_recipe_agrees_in_a_process_without_torch(exported, tmp_path):
    module, path = exported
    soundfile.write(tmp_path / "in.wav", speech(50000)[0].T, RATE, "FLOAT")
    program = (
        "import runpy, sys; sys.modules.update(torch=None, torchive=None); "
        f"runpy.run_path({str(RECIPE)!r}, run_name='__main__')"
    )
    subprocess.run(
        [sys.executable, "-c", program, path, "in.wav", "out.wav"], check=True, cwd=tmp_path
    )
    output = torch.from_numpy(soundfile.read(tmp_path / "out.wav")[0])
    assert snr(output, module(torch.from_numpy(speech(50000)))[0]) > 40


@pytest.mark.parametrize("samples", [1, 700, 16 * 1411 - 1, 16 * 1411, 30001])
def test_any_length(exported, session, samples):
    (output,) = session.run(None, {"waveform": speech(samples)})
    assert output.shape == (1, samples) and np.isfinite(output).all()
    if samples > RATE:
        assert snr(torch.from_numpy(output), exported[0](torch.from_numpy(speech(samples)))) > 40


def test_silence_and_a_dead_reference(exported, session):
    waveform = speech(30000) * np.float32([[0, 0, 0], [0, 1, 1]])[..., None]
    (output,) = session.run(None, {"waveform": waveform})
    assert not output[0].any()
    assert snr(torch.from_numpy(output[1]), exported[0](torch.from_numpy(waveform))[1]) > 40


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch, capsys):
    OGIVEExtractor(0).save_pretrained(tmp_path / "model")
    monkeypatch.setitem(
        real_arithmetic._SUBSTITUTES, torch.fft.irfft, lambda *a: 1.1 * real_arithmetic._irfft(*a)
    )
    arguments = ["--channels=2", f"--model={tmp_path}/model", f"--output={tmp_path}/model.onnx"]
    assert cli.main(["export", *arguments]) == 1
    assert "only 20 dB" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_only_our_own_file_is_replaced(exported, tmp_path, capsys):
    (tmp_path / "notes").write_text("mine")
    for path, message in (tmp_path / "notes", "--overwrite"), (exported[1], "channels"):
        assert cli.main(["export", "--channels=1", f"--output={path}"]) == 1
        assert message in capsys.readouterr().err


class Own(torch.nn.Module):
    """Uses what users' networks do with complex tensors, and returns a complex pilot."""

    def __init__(self, width):
        super().__init__()
        self.arguments = {"width": width}
        self.points, self.frames = torch.nn.Conv2d(7, width, 1), torch.nn.GRU(width, 1)

    def forward(self, mixture, estimate):
        pair = torch.stack([estimate, mixture[:, :, 0] - estimate], dim=1)
        pair = pair / (abs(pair).mean(-1, keepdim=True) + 1e-6)
        beam = torch.einsum("bfct,bft->bft", mixture, estimate.conj()) / mixture.size(2)
        parts = torch.view_as_real(-pair.mean(1)).movedim(-1, 1).abs()
        phase = torch.angle(beam).unsqueeze(1)
        features = [torch.abs(pair).log1p(), parts.log1p(), phase.cos(), phase.sin(), 0 * phase]
        hidden = self.points(torch.cat(features, 1))
        gate = self.frames(hidden.mean(2).permute(2, 0, 1))[0].permute(1, 2, 0)
        return (hidden[:, 0] + gate).sigmoid() * torch.complex(estimate.real, estimate.imag)


class Unusual(torch.nn.Module):
    def forward(self, mixture, estimate):
        return estimate.exp()


def test_an_own_network_at_a_rate_whose_window_ends_with_a_short_hop(tmp_path):
    extractor = OGIVEExtractor(1, score="gauss", pilot_network=Own(3), wiener=True)
    extractor.save_pretrained(tmp_path / "model")
    options = f"--model {tmp_path}/model --pilot-network {__name__}.Own --sample-rate 11025"
    assert cli.main(["export", *options.split(), "--channels=3", f"-o{tmp_path}/own.onnx"]) == 0
    waveform = speech(20000)
    (output,) = onnxruntime.InferenceSession(tmp_path / "own.onnx").run(
        None, {"waveform": waveform}
    )
    expected = WaveformExtractor(extractor, 11025)(torch.from_numpy(waveform))
    assert snr(torch.from_numpy(output), expected) > 40


@pytest.mark.parametrize("size", [256, 2822, 2 * 1031, 11290])
def test_the_dft_of_any_size_is_numpys(size):
    x = torch.randn(2, size, dtype=torch.cfloat)
    expected = torch.from_numpy(np.fft.fft(x.numpy()))
    assert snr(joined(real_arithmetic._dft(split(x), size)), expected) > 100


def test_an_absurd_rate_is_refused_before_a_model_is_loaded(tmp_path, capsys):
    options = ["--channels=2", "--model=absent", "--sample-rate=100000000", f"-o{tmp_path}/a.onnx"]
    assert cli.main(["export", *options]) == 1
    assert "768000, not 100000000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "channels", "message"),
    [
        (lambda: WaveformExtractor(OGIVEExtractor()), 33, "up to 32"),
        (lambda: WaveformExtractor(OGIVEExtractor(), dereverb=True), 2, "dereverberator"),
        (
            lambda: WaveformExtractor(OGIVEExtractor(pilot_network=Unusual())),
            2,
            "no attribute 'exp'",
        ),
        (lambda: WaveformExtractor(OGIVEExtractor(), 10**6), 2, "sample rate"),
        (lambda: WaveformExtractor(OGIVEExtractor()).double(), 2, "float32"),
    ],
)
def test_what_cannot_be_exported_is_explained(module, channels, message):
    with pytest.raises(ValueError, match=message):
        export.to_onnx(module(), channels)
