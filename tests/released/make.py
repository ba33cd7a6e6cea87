"""Write a release's stored files and its public surface into a new folder.

    python -m tests.released.make tests/released/VERSION

Run it once, on the released commit. What it wrote is never changed afterwards.
"""

import contextlib
import io
import json
import os
import pkgutil
import re
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import safetensors.torch
import soundfile
import torch
from scipy.signal import resample_poly

import torchive
from tests.released import surface
from torchive import STFT, OGIVEExtractor, PostFilter, cli, demo
from torchive.algorithms import experiments
from torchive.pilots.network import PilotNetwork

ROOT = Path(__file__).resolve().parents[2]
RATE = 8000
# What the stored files say in place of the folder that they were made in, and of the package's.
HOME, PACKAGE = "/project", "/package"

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
  postfilter:
    class_path: torchive.PostFilter
    init_args: {blocks: 1, width: 4, band_width: 2}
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
# Between them, these commands use every flag that a record keeps. Each has its own output folder.
RUNS = [
    "extract batch/mixture.flac -o runs/shipped --format opus --report runs/report.html",
    "enhance batch/mixture.flac -o runs/enhanced --format opus",
    "enhance batch/mixture.flac -o runs/own --model model/model.safetensors --sync --no-dereverb "
    "--postfilter model/postfilter.safetensors --max-attenuation 12 --bits 16 --sample-rate 4000",
    "extract batch/mixture.flac -o runs/guided --format opus --model pilot-1 --direction 30,5 "
    "--array runs/array.txt --pilot batch/target.flac --reference-channel best",
    "extract runs/meeting.flac -o runs/found --format opus --all-speakers --speakers 2",
    "extract runs/meeting.flac -o runs/everyone --format opus --everyone --blind",
    "extract runs/meeting.flac -o runs/corrected --format opus --all-speakers --speakers 2",
    "extract runs/meeting.flac -o runs/corrected --format opus --all-speakers --blind "
    "--activity runs/corrected/meeting.rttm --jobs 0",
    "extract runs/kaldi -o runs/segments --blind --sample-rate 4000 --jobs 0",
]
KALDI = {
    "wav.scp": "meeting runs/meeting.flac\n",
    "segments": "a meeting 0.5 1.0\nb meeting 4.5 5.0\n",
    "utt2spk": "a Ann\nb Bo\n",
}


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


def make_model():
    torch.manual_seed(0)
    network, stft = PilotNetwork(bands=8, width=8, band_width=4), STFT(RATE)
    extractor = OGIVEExtractor(
        4,
        pilot_network=network,
        pilot_period=2,
        wiener=True,
        learn_step_size=True,
        stft=stft,
        adaptations=1,
    )
    with torch.no_grad():
        for parameter in extractor.parameters():  # so that none is left at zero
            parameter += 0.1 * torch.randn_like(parameter)
        extractor.eval().save_pretrained("model/model.safetensors")
        waveform = torch.from_numpy(soundfile.read("batch/mixture.flac", dtype="float32")[0].T)
        mixture = torch.stft(
            waveform[:2, :8192], 2048, 2048, window=torch.hann_window(2048), return_complex=True
        )
        mixture = mixture.transpose(0, 1)[None].contiguous()
        pilot = torch.rand(1, mixture.shape[-1])
        tensors = {"mixture": mixture, "output": extractor(mixture)}
        tensors["guided_output"] = extractor(mixture, pilot)
    tensors = {name: torch.view_as_real(value.contiguous()) for name, value in tensors.items()}
    safetensors.torch.save_file(tensors | {"pilot": pilot}, "model/example.safetensors")


def make_postfilter():
    torch.manual_seed(0)
    postfilter = PostFilter(blocks=1, width=4, band_width=2).eval()
    with torch.no_grad():
        for parameter in postfilter.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        postfilter.save_pretrained("model/postfilter.safetensors")
        tensors = {name: 0.1 * torch.randn(1, RATE // 4) for name in ("output", "removed")}
        tensors["denoised"] = postfilter(**tensors, sample_rate=RATE).contiguous()
    safetensors.torch.save_file(tensors, "model/postfilter-example.safetensors")


def make_runs():
    Path("runs/kaldi").mkdir(parents=True)
    for name, text in KALDI.items():
        Path("runs/kaldi", name).write_text(text)
    Path("runs/array.txt").write_text("0 0 0\n0.1 0 0\n0 0.1 0\n")
    # The demo's clean talker speaks from one place, and then from another.
    samples, rate = soundfile.read(demo.TARGET)
    first, second = np.array_split(resample_poly(samples, RATE, rate), 2)
    meeting = np.vstack([np.outer(first, [1, 0.2]), np.outer(second, [0.2, 1])])
    noise = 1e-4 * np.random.default_rng(0).normal(size=meeting.shape)
    soundfile.write("runs/meeting.flac", meeting + noise, RATE)
    rttm = Path("runs/corrected/meeting.rttm")
    for line in RUNS:
        if str(rttm) in line:
            rttm.write_text(rttm.read_text().replace("speaker2", "Bo"))
        command(line)
    # The command whose RTTM was corrected afterwards cannot be repeated.
    lines = [line for line in RUNS if "runs/corrected" not in line or str(rttm) in line]
    Path("runs/commands.txt").write_text("\n".join(lines) + "\n")
    with contextlib.redirect_stdout(io.StringIO()) as text:
        command("inspect batch/mixture.flac --json")
    Path("runs/inspection.json").write_text(text.getvalue())


def hide_folders():
    Path("runs/segments/wav.scp").unlink()  # Its digest covers the paths in it.
    for path in Path().rglob("torchive-record.jsonl"):
        text = path.read_text().replace(os.path.realpath("."), HOME)
        path.write_text(text.replace(os.path.realpath(torchive.__path__[0]), PACKAGE))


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
    public = (info.name for info in found if not re.search(r"\._|^torchive\.stages", info.name))
    modules = [torchive, *map(import_module, public)]
    names = [f"{m.__name__}.{name}" for m in modules for name in getattr(m, "__all__", ())]
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("configs/*.yaml")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    commands = ["torchive", *(f"torchive {c}" for c in cli._COMMANDS)]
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
        make_batch(), make_model(), make_postfilter(), make_runs()
        make_training(), make_experiment(), hide_folders()
        for name in ("batch", "model", "runs", "training", "experiment"):
            shutil.copytree(name, folder / name)
        os.chdir(ROOT)


if __name__ == "__main__":
    main(sys.argv[1])
