"""Measure dereverberation, denoising and moving talkers, on scenes and on real recordings.

    python benchmarks/enhance.py --scenes SCENES/scenes.jsonl SITUATIONS/scenes.jsonl
    python benchmarks/enhance.py --recordings FOLDER [--picture FILE.png]
    python benchmarks/enhance.py --speed

The recordings need no reference: DNSMOS predicts their opinion scores, with each signal scaled to
a peak of 0.5. It does not notice lost words, so run recognition.py beside it.
"""

import argparse
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import soxr
import torch
from matplotlib.figure import Figure
from measuring import seconds, table
from simulated import RATE, si_sdr
from tqdm import tqdm

from torchive import Dereverberator, PostFilter, demo, enhance, extract
from torchive.io import AUDIO_SUFFIXES, read_audio, read_manifest
from torchive.io.report.previews import RANGE, spectrograms
from torchive.pipeline import load_extractor

DENOISED = ("noise", "dominant", "babble", "command")
KINDS = (*DENOISED, "walking", "reverberant", "clean")


def on_scenes(manifests: list[Path], options: dict) -> None:
    from pesq import pesq

    entries = [e for m in manifests for e in read_manifest(m) if e.fields["kind"] in KINDS]
    scores = defaultdict(lambda: defaultdict(list))
    for entry in tqdm(entries, disable=None):
        (x, rate), target = read_audio(entry.mixture), read_audio(entry.target)[0][0]
        kind = entry.fields["kind"]
        stages = {"": {}, "denoise": {"denoise": options["denoise"]}}
        if kind == "reverberant":
            stages = {"": {}, "dereverb": {"dereverb": True}}
        for stage, flags in stages.items():
            output = extract(x, rate, model=options["model"], **flags)
            before = 0 if kind == "clean" else si_sdr(x[0], target)
            scores[kind][stage].append(si_sdr(output, target) - before)
            if kind in DENOISED:
                scores[kind][f"pesq {stage}"].append(pesq(rate, target, output, "wb"))

    def mean(values: list[float]) -> str:
        return f"{fmean(values):.2f}" if values else ""

    rows = {
        f"`{kind}`": [
            mean(own[""]),
            f"{min(own['']):.1f}",
            *(mean(own[name]) for name in ("dereverb", "denoise", "pesq ", "pesq denoise")),
        ]
        for kind in KINDS
        if (own := scores[kind])
    }
    header = ["`extract`", "worst scene", "`--dereverb`", "`--denoise`", "PESQ", "with `--denoise`"]
    table("gain in dB", header, rows)


def on_recordings(folder: Path, options: dict, picture: Path | None) -> None:
    from speechmos import dnsmos

    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in AUDIO_SUFFIXES)
    figure = Figure(figsize=(15, 1.9 * len(paths)), layout="constrained")
    scores = {}
    for path, axes in zip(paths, figure.subplots(len(paths), 3, squeeze=False), strict=True):
        x, rate = read_audio(path)
        signals = {
            "first microphone": x[0],
            "`extract`": extract(x, rate, model=options["model"]),
            "`enhance`": enhance(x, rate, **options),
            "`enhance`, first microphone alone": enhance(x[:1], rate, **options),
        }
        signals = {name: soxr.resample(y, rate, RATE) for name, y in signals.items()}
        scores[path.stem] = [
            dnsmos.run(0.5 * y / np.abs(y).max(), RATE)["ovrl_mos"] for y in signals.values()
        ]
        for axis, name, levels in zip(axes, signals, spectrograms(*signals.values()), strict=False):
            axis.imshow(levels, "magma", aspect="auto", origin="lower", vmin=-RANGE, vmax=0)
            axis.set(title=f"{path.stem}: {name}", xticks=[], yticks=[])
    scores["**mean**"] = np.mean(list(scores.values()), 0)
    table("DNSMOS", signals, {name: [f"{s:.2f}" for s in own] for name, own in scores.items()})
    if picture:
        figure.savefig(picture, dpi=90)


@torch.no_grad()
def speed(options: dict) -> None:
    from nara_wpe.wpe import wpe
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    audio, rate = read_audio(demo.MIXTURE)
    rows, cpu = {}, torch.device("cpu")
    for window, taps, delay in (1024, 12, 4), (512, 20, 6):  # ours, and nara_wpe's best
        hann = torch.hann_window(window)
        x = torch.stft(torch.from_numpy(audio), window, window=hann, return_complex=True)
        x = x.transpose(0, 1).contiguous()
        calls = {
            "nara_wpe": partial(wpe, x.numpy(), taps=taps, delay=delay, iterations=3),
            "ours": partial(Dereverberator(taps, delay, 3), x[None]),
        }
        with threadpool_limits(1):
            took = seconds(calls, 3, cpu)
        name = f"`Dereverberator` against nara_wpe, {taps} taps on {1000 * window // rate} ms"
        rows[name] = [f"{took['nara_wpe'] / took['ours']:.1f}×"]
    took = seconds({"enhance": partial(enhance, audio, rate, **options)}, 3, cpu)
    rows["`enhance` against real time"] = [f"{audio.shape[1] / rate / took['enhance']:.0f}×"]
    table("4 microphones, one core", ["speed"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=Path, nargs="+", metavar="MANIFEST")
    parser.add_argument("--recordings", type=Path, metavar="FOLDER")
    parser.add_argument("--picture", type=Path, help="draw the recordings' spectrograms")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--model", help="by default the shipped one")
    parser.add_argument("--postfilter", help="by default the shipped one")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    options = {
        "model": load_extractor(model=args.model),
        "denoise": PostFilter.from_pretrained(args.postfilter),
    }
    if args.scenes:
        on_scenes(args.scenes, options)
    if args.recordings:
        on_recordings(args.recordings, options, args.picture)
    if args.speed:
        speed(options)


if __name__ == "__main__":
    main()
