"""Write a release's stored files and its public surface into a new folder.

    python -m tests.released.make tests/released/VERSION

Run it once, on the released commit. What it wrote is never changed afterwards.
"""

import json
import os
import pkgutil
import re
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import safetensors.torch
import soundfile
import torch
from scipy.signal import resample_poly

import torchive
from tests.released import surface
from torchive import STFT, OGIVEExtractor, cli, demo
from torchive.algorithms import experiments
from torchive.pilots.network import PilotNetwork

ROOT = Path(__file__).resolve().parents[2]
RATE = 8000
HOME = "/corpus"  # stands in the record for the folder in which it was made

TRAINING = """\
version: 1
trainer: {default_root_dir: training, accelerator: cpu, max_steps: 2, logger: false}
model:
  extractor:
    class_path: torchive.OGIVEExtractor
    init_args:
      iterations: 2
      pilot_network:
        class_path: torchive.pilots.network.PilotNetwork
        init_args: {bands: 8, width: 8, band_width: 4}
      stft: {sample_rate: 8000}
  warmup_steps: 1
data:
  class_path: torchive.training.MixingDataModule
  init_args:
    seconds: 1.0
    batch_size: 1
    sample_rates: {8000: 1}
    microphones: {2: 1}
    rooms: {count: 2, t60: [0.2, 0.3]}
    validation_batches: 1
    cache_dir: rooms
"""
EXPERIMENT = """\
version: 1
trials: 4
block: 2
mixtures: 2
channels: 3
samples: 100
errors: [0.01, 1]
methods:
  MPDR: {algorithm: mpdr}
  OGIVE_s: {algorithm: ogive, variant: s, iterations: 10, piloted: true}
"""


def command(line):
    assert cli.main(line.split()) == 0, line


def make_batch():
    Path("batch").mkdir()
    for name, source in ("mixture", demo.MIXTURE), ("target", demo.TARGET):
        samples, rate = soundfile.read(source, start=16000, frames=32000, always_2d=True)
        soundfile.write(f"batch/{name}.flac", resample_poly(samples[:, :3], RATE, rate), RATE)
    Path("batch/turns.txt").write_text("0.0\t1.5\tAnn\n1.5\t2.0\tBo\n")
    row = {"id": "talk", "mixture": "mixture.flac", "target": "target.flac", "kind": "demo"}
    row |= {"activity": "turns.txt", "speaker": "Ann"}
    Path("batch/manifest.jsonl").write_text(json.dumps(row) + "\n")
    command("extract batch/manifest.jsonl -o batch/out --blind --channels 2,0,1 --format flac")
    command(
        "evaluate batch/manifest.jsonl batch/out --metrics stoi --group-by kind "
        "-o batch/scores.json -o batch/scores.csv"
    )
    record = Path("batch/out/torchive-record.jsonl")
    record.write_text(record.read_text().replace(os.path.realpath("batch"), HOME))


def make_model():
    torch.manual_seed(0)
    network, stft = PilotNetwork(bands=8, width=8, band_width=4), STFT(RATE)
    extractor = OGIVEExtractor(
        4, pilot_network=network, pilot_period=2, wiener=True, learn_step_size=True, stft=stft
    )
    with torch.no_grad():
        for parameter in extractor.parameters():  # so that none is left at zero
            parameter += 0.1 * torch.randn_like(parameter)
        extractor.eval().save_pretrained("model/model.safetensors")
        waveform = torch.from_numpy(soundfile.read("batch/mixture.flac", dtype="float32")[0].T)
        mixture = torch.stft(
            waveform[:2], 2048, 2048, window=torch.hann_window(2048), return_complex=True
        )
        mixture = mixture.transpose(0, 1)[None].contiguous()
        pilot = torch.rand(1, mixture.shape[-1])
        tensors = {"mixture": mixture, "output": extractor(mixture)}
        tensors["guided_output"] = extractor(mixture, pilot)
    tensors = {name: torch.view_as_real(value.contiguous()) for name, value in tensors.items()}
    safetensors.torch.save_file(tensors | {"pilot": pilot}, "model/example.safetensors")


def make_training():
    Path("first.yaml").write_text(TRAINING)
    command("train --config first.yaml")


def make_experiment():
    Path("experiment").mkdir()
    Path("experiment/config.yaml").write_text(EXPERIMENT)
    config = experiments.load_config("experiment/config.yaml")
    outcomes = experiments.run(config, "experiment", progress=False)
    experiments.write_summary("experiment/summary.json", config, outcomes)


def describe_surface():
    found = pkgutil.walk_packages(torchive.__path__, "torchive.")
    modules = [torchive, *(import_module(info.name) for info in found if "._" not in info.name)]
    names = [f"{m.__name__}.{name}" for m in modules for name in getattr(m, "__all__", ())]
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("configs/*.yaml")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    commands = ["torchive", *(f"torchive {c}" for c in ("extract", "evaluate", "train", "demo"))]
    return {
        "names": {name: surface.describe(surface.resolve(name)) for name in names},
        "class_paths": sorted(set(re.findall(r"class_path: (torchive[\w.]+)", text))),
        "flags": {name: surface.flags(name) for name in commands},
    }


def main(folder):
    folder = Path(folder).absolute()
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(describe_surface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        make_batch(), make_model(), make_training(), make_experiment()
        for name in ("batch", "model", "training", "experiment"):
            shutil.copytree(name, folder / name)
        os.chdir(ROOT)


if __name__ == "__main__":
    main(sys.argv[1])
