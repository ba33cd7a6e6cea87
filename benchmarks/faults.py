"""Measure what faulty microphones and separate clocks cost, and what screening costs.

    python benchmarks/faults.py FAULTS/scenes.jsonl [--devices SITUATIONS/scenes.jsonl]

Each row of the first manifest has a `mixture`, its `healthy` twin, a `target` and a `kind`. The
second one's `devices` rows have the same recording on one clock as `synchronous`.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from measuring import seconds, table
from scipy.signal import butter, lfilter
from simulated import si_sdr
from tqdm import tqdm

from torchive import extract, screen
from torchive.io import Entry, read_audio, read_manifest
from torchive.pipeline import load_extractor

SCORED = 9.5  # seconds, at the end


def twin(manifest: Path, entry: Entry, name: str) -> np.ndarray:
    return read_audio(manifest.parent / entry.fields[name])[0]


def losses(manifest: Path) -> None:
    models = [load_extractor(), load_extractor(blind=True)]
    found = defaultdict(list)
    for entry in tqdm(read_manifest(manifest), disable=None):
        (faulty, rate), healthy = read_audio(entry.mixture), twin(manifest, entry, "healthy")
        target = read_audio(entry.target)[0][0, -round(SCORED * rate) :]
        scores = [
            [si_sdr(extract(x, rate, model=m)[-len(target) :], target) for x in (healthy, faulty)]
            for m in models
        ]
        found[entry.fields["kind"]].append([good - bad for good, bad in scores])
    rows = {
        f"`{kind}`": [f"{f(column):z.1f}" for column in np.transpose(lost) for f in (fmean, max)]
        for kind, lost in found.items()
    }
    table("dB lost", ["network", "worst scene", "blind", "worst scene"], rows)


def mishaps(rng: np.random.Generator, x: np.ndarray, rate: int) -> dict[str, np.ndarray]:
    """Return sounds to add to a recording: bangs 15 dB above its peak, and wind 10 dB above it."""

    def noise(corner: float) -> np.ndarray:
        return lfilter(*butter(2, corner, fs=rate), rng.standard_normal(x.shape))

    def bangs(count: int, decay: float, corner: float) -> np.ndarray:
        since = np.arange(x.shape[1]) / rate - rng.uniform(1, 9, (count, 1))
        sound = noise(corner) * (np.exp(-np.abs(since) / decay) * (since > 0)).sum(0)
        return sound * 10 ** (15 / 20) * np.abs(x).max() / np.abs(sound).max()

    wind = noise(150) * np.abs(noise(1))
    return {
        "a slam": bangs(1, 0.06, 1000),
        "four claps": bangs(4, 0.03, 5000),
        "gusts throughout": wind * 10 ** (10 / 20) * x.std() / wind.std(),
    }


def everywhere(manifest: Path) -> None:
    """Add what hits all microphones at once, so that none can stand in for another."""
    model, rng, lost = load_extractor(), np.random.default_rng(0), defaultdict(list)
    for entry in tqdm(read_manifest(manifest)[:12], disable=None):
        healthy, ((target,), rate) = twin(manifest, entry, "healthy"), read_audio(entry.target)
        best = si_sdr(extract(healthy, rate, model=model), target)
        for name, sound in mishaps(rng, healthy, rate).items():
            output = extract((healthy + sound).astype(np.float32), rate, model=model)
            lost[name].append(best - si_sdr(output, target))
    rows = {name: [f"{fmean(own):z.1f}", f"{max(own):z.1f}"] for name, own in lost.items()}
    table("on all microphones, dB lost", ["mean", "worst scene"], rows)


def clocks(manifest: Path) -> None:
    model, gains = load_extractor(), defaultdict(list)
    entries = [entry for entry in read_manifest(manifest) if entry.fields["kind"] == "devices"]
    for entry in tqdm(entries, disable=None):
        (apart, rate), target = read_audio(entry.mixture), read_audio(entry.target)[0][0]
        for name, x, sync in (
            ("without `--sync`", apart, False),
            ("with `--sync`", apart, True),
            ("on one clock", twin(manifest, entry, "synchronous"), False),
        ):
            output = extract(x, rate, model=model, sync=sync)
            gains[name].append(si_sdr(output, target) - si_sdr(x[0], target))
    rows = {name: [f"{fmean(own):z.1f}", f"{min(own):z.1f}"] for name, own in gains.items()}
    table("gain in dB", ["mean", "worst scene"], rows)


def cost(manifest: Path) -> None:
    model, twins = load_extractor(), {}
    for entry in read_manifest(manifest)[:12]:
        healthy = twin(manifest, entry, "healthy")
        twins[len(healthy)] = healthy, read_audio(entry.target)[1]
    cells = []
    for x, rate in twins.values():
        calls = {
            "screen": lambda x=x, rate=rate: screen(x, rate),
            "extract": lambda x=x, rate=rate: extract(x, rate, model=model),
        }
        took = seconds(calls, 3, torch.device("cpu"))
        cells.append(f"{took['screen'] / (took['extract'] - took['screen']):.0%}")
    table("microphones", twins, {"time that screening adds to `extract`": cells})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--devices", type=Path, metavar="MANIFEST")
    parser.add_argument("--only", choices=["losses", "everywhere", "cost"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in (losses, everywhere, cost):
        if args.only in (None, part.__name__):
            part(args.manifest)
    if args.devices:
        clocks(args.devices)


if __name__ == "__main__":
    main()
