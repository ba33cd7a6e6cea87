"""Measure what faulty microphones and separate clocks cost, and what screening costs.

    python benchmarks/faults.py FAULTS/scenes.jsonl [--rooms ROOMS] [--devices MANIFEST]
        [--healthy MANIFEST...]

Each row of the first manifest has a `mixture`, its `healthy` twin, a `target` and a `kind`. ROOMS
has a folder of responses for each row's `room`. The `devices` rows of `--devices` have the same
recording on one clock as `synchronous`.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from measuring import seconds, table
from scipy.signal import butter, fftconvolve, lfilter
from simulated import si_sdr
from tqdm import tqdm

from torchive import extract, screen
from torchive.io import Entry, read_audio, read_manifest
from torchive.pipeline import load_extractor

SCORED = 9.5  # seconds, at the end


def twin(manifest: Path, entry: Entry, name: str) -> np.ndarray:
    return read_audio(manifest.parent / entry.fields[name])[0]


def losses(manifest: Path) -> None:
    model, found = load_extractor(), defaultdict(list)
    for entry in tqdm(read_manifest(manifest), disable=None):
        (faulty, rate), healthy = read_audio(entry.mixture), twin(manifest, entry, "healthy")
        target = read_audio(entry.target)[0][0, -round(SCORED * rate) :]
        outputs = (extract(x, rate, model=model)[-len(target) :] for x in (healthy, faulty))
        good, bad = (si_sdr(output, target) for output in outputs)
        found[entry.fields["kind"]].append(good - bad)
    rows = {f"`{k}`": [f"{f(lost):z.1f}" for f in (fmean, max)] for k, lost in found.items()}
    table("dB lost", ["mean", "worst scene"], rows)


def in_the_room(
    rng: np.random.Generator, x: np.ndarray, rate: int, room: Path
) -> dict[str, np.ndarray]:
    """Return a recording with bangs 15 dB above its peak, from one seat, or with wind."""
    time = np.arange(x.shape[1]) / rate
    response = read_audio(rng.choice(sorted(room.iterdir())))[0]
    response = response[:: len(response) // len(x)][: len(x)]

    def noise(corner: float, shape: tuple[int, ...] = time.shape) -> np.ndarray:
        return lfilter(*butter(2, corner, fs=rate), rng.standard_normal(shape))

    def bangs(sound: np.ndarray, count: int, decay: float) -> np.ndarray:
        since = time - rng.uniform(1, 9, (count, 1))
        dry = sound * (np.exp(-np.abs(since) / decay) * (since > 0)).sum(0)
        wet = fftconvolve(dry[None], response, axes=1)[:, : len(time)]
        return x + wet * 10 ** (15 / 20) * np.abs(x).max() / np.abs(wet).max()

    wind = noise(150, x.shape) * np.abs(noise(1, x.shape))
    return {
        "a slam": bangs(noise(1000), 1, 0.06),
        "a clap": bangs(noise(5000), 1, 0.01),
        "four claps": bangs(noise(5000), 4, 0.01),
        "a chime": bangs(np.sin(2 * np.pi * 1000 * time), 1, 0.1),
        "gusts throughout": x + wind * 10 ** (10 / 20) * x.std() / wind.std(),
    }


def on_one_input(
    rng: np.random.Generator, x: np.ndarray, rate: int, voice: np.ndarray
) -> dict[str, np.ndarray]:
    """Return a recording with faults of its last input that screening was not designed on."""
    time, last, buffer = np.arange(x.shape[1]) / rate, x[-1], rate // 50
    stuck = last.copy()
    for start in rng.integers(0, len(last) - 15 * buffer, 6):
        stuck[start : start + 15 * buffer] = np.tile(last[start : start + buffer], 15)
    pulses = (time * 217 % 1 < 1 / 8) - 1 / 8
    faulty = {
        "its buffer sticks six times for 0.3 s": stuck,
        "a phone buzzes into it for a third of the time": last
        + 10 * last.std() * pulses * (time % 3 < 1),
        "a radio voice breaks into it for 3 s": last
        + 2 * voice * last.std() / voice.std() * (abs(time - 5) < 1.5),
        "its polarity flips halfway": np.where(time < 5, last, -last),
        "its converter keeps only three bits": np.round(last / last.std()).clip(-4, 3) * last.std(),
    }
    return {name: np.vstack([x[:-1], signal]) for name, signal in faulty.items()}


def added(manifest: Path, rooms: Path) -> None:
    """Put further faults into the first twelve healthy twins."""
    model, rng, lost = load_extractor(), np.random.default_rng(0), defaultdict(list)
    entries = read_manifest(manifest)
    for entry, other in zip(tqdm(entries[:12], disable=None), entries[12:], strict=False):
        healthy, ((target,), rate) = twin(manifest, entry, "healthy"), read_audio(entry.target)
        best = si_sdr(extract(healthy, rate, model=model), target)
        faulty = in_the_room(rng, healthy, rate, rooms / entry.fields["room"])
        faulty |= on_one_input(rng, healthy, rate, read_audio(other.target)[0][0])
        for name, x in faulty.items():
            lost[name].append(best - si_sdr(extract(x.astype("f4"), rate, model=model), target))
    rows = {name: [f"{f(own):z.1f}" for f in (fmean, max)] for name, own in lost.items()}
    table("dB lost", ["mean", "worst scene"], rows)


def false_alarms(manifests: list[Path]) -> None:
    """Count the healthy recordings that get a finding."""
    entries = [entry for manifest in manifests for entry in read_manifest(manifest)]
    entries = [entry for entry in entries if entry.fields["kind"] != "devices"]
    found = [screen(*read_audio(entry.mixture)).findings for entry in tqdm(entries, disable=None)]
    print(f"{sum(map(bool, found))} of {len(found)} healthy recordings get a finding")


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
    parser.add_argument("--rooms", type=Path, help="measure bangs and further faults too")
    parser.add_argument("--healthy", type=Path, nargs="+", metavar="MANIFEST")
    parser.add_argument("--skip", nargs="+", choices=["losses", "cost"], default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in (losses, cost):
        if part.__name__ not in args.skip:
            part(args.manifest)
    if args.rooms:
        added(args.manifest, args.rooms)
    if args.healthy:
        false_alarms(args.healthy)
    if args.devices:
        clocks(args.devices)


if __name__ == "__main__":
    main()
