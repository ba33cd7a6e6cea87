"""Time torchive beside its peers, on the same data, precision, iterations and threads.

python benchmarks/speed.py [--device cuda] [--only inference training ...] [--against CHECKOUT]
"""

import argparse
import sys
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from subprocess import check_output

import onnxruntime
import peers
import threadpoolctl
import torch
import torch._inductor.config
import torchiva
from measuring import MICROPHONES, Call, launches_and_bytes, mixture, peak_bytes, seconds, table
from torch import Tensor

import torchive
from torchive import OGIVEExtractor, kernels
from torchive.export import to_onnx

OURS, PLAIN, STRIDED = "torchive", "torchive, plain PyTorch", "torchive, torchaudio's strides"
BEST, LIMIT = "best peer", "the machine's limit"
HEADER = [f"{count} mics" for count in MICROPHONES]


def plainly(call: Call) -> Call:
    return kernels.plain_path()(call)


def use_threads(count: int) -> None:
    threadpoolctl.threadpool_limits(count, user_api="blas")
    torch.set_num_threads(count)


def limit(x: Tensor) -> float:
    """Return the time that the passes over the data need, at the measured rates of the machine."""
    square, data = torch.randn(1024, 1024, device=x.device), torch.view_as_real(x)
    best = seconds({"read": data.sum, "multiply": lambda: square @ square}, 2, x.device)
    _, bins, channels, frames = x.shape
    multiply_add = best["multiply"] / 1024**3 * bins * frames
    covariance = max(best["read"], multiply_add * 2 * channels**2)
    output = max(best["read"], multiply_add * 4 * channels)
    return 2 * best["read"] + (peers.ITERATIONS + 1) * (covariance + output)


def report(
    title: str, results: list[dict[str, float]], unit: float, pairs: list[tuple[str, str]]
) -> None:
    """Print each result, and the ratio of each pair of names."""
    rows = {name: [f"{r[name] / unit:.0f}" for r in results] + [""] for name in results[0]}
    for r in results:
        r[BEST] = min(v for k, v in r.items() if k.startswith(("torchiva", "pyroom")))
    for theirs, ours in pairs:
        ratios = [r[theirs] / r[ours] for r in results]
        cells = [f"{ratio:.1f}×" for ratio in (*ratios, geometric_mean(ratios))]
        rows[f"**{theirs} / {ours}**"] = cells
    table(title, [*HEADER, "geometric mean"], rows)


@torch.no_grad()
def inference(device: torch.device, rounds: int) -> None:
    pairs = [(BEST, OURS), (BEST, STRIDED), ("torchiva FIVE", OURS), (OURS, LIMIT)]
    for threads in (1, 2) if device.type == "cpu" else (2,):
        use_threads(threads)
        results = []
        for channels in MICROPHONES:
            x = mixture(channels, device)
            strided = x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
            ours = partial(OGIVEExtractor(), x)
            calls = {OURS: ours, STRIDED: partial(ours.func, strided)}
            calls |= {PLAIN: plainly(ours), **peers.inference(x)}
            results.append(seconds(calls, rounds, device) | {LIMIT: limit(x)})
        report(f"inference on {threads} thread{'s' * (threads > 1)}, ms", results, 1e-3, pairs)


def training_step(x: Tensor, score: str = "sparse") -> Call:
    pilot = torch.rand(x[:, :, 0].shape, device=x.device).requires_grad_()
    return partial(peers.backward, OGIVEExtractor(score=score), pilot, x, pilot)


def training(device: torch.device, rounds: int) -> None:
    times, peaks = [], []
    for channels in MICROPHONES:
        x = mixture(channels, device, batch=4)
        calls = {OURS: training_step(x), f"{OURS}, laplace": training_step(x, "laplace")}
        calls[PLAIN] = plainly(calls[OURS])
        calls |= peers.training(x, torch.rand(x[:, :, 0].shape, device=device) + 0.01)
        peaks.append({name: peak_bytes(call, device) for name, call in calls.items()})
        times.append(seconds(calls, max(rounds - 2, 1), device))
    pairs = [(BEST, OURS), ("torchiva FIVE, laplace", f"{OURS}, laplace")]
    pairs.append(("torchiva T_ISS, checkpointed", OURS))
    report("forward and backward, batch of 4, ms", times, 1e-3, pairs)
    report("its peak memory above the input, MB", peaks, 1e6, pairs)


def scaling(device: torch.device, rounds: int) -> None:
    rows = defaultdict(list)
    for channels in MICROPHONES:
        base = mixture(channels, device)
        inputs = {
            "base": base,
            "frames": base.repeat(1, 1, 1, 10),
            "batch": base.repeat(10, 1, 1, 1),
        }
        for task, make in {
            "inference": lambda x: partial(OGIVEExtractor(), x),
            "training": training_step,
        }.items():
            calls = {name: make(x) for name, x in inputs.items()}
            time = seconds(calls, rounds, device)
            peak = {name: peak_bytes(call, device) for name, call in calls.items()}
            for name in ("frames", "batch"):
                ratios = (values[name] / values["base"] for values in (time, peak))
                rows[f"{task}, ten times the {name}"].append("{:.1f}× / {:.1f}×".format(*ratios))
    table("time / memory", HEADER, rows)


def shapes(device: torch.device, rounds: int) -> None:
    extractor, four = OGIVEExtractor(), mixture(4, device)
    cases = {f"{n} mics": partial(extractor, mixture(n, device)) for n in (3, 6, 16, 32)}
    cases["4 mics, 1001 bins"] = partial(extractor, four[:, :1001].contiguous())
    cases["4 mics, every other frame"] = partial(extractor, four[..., ::2])
    cases["4 mics, `lengths`"] = partial(extractor, four, None, torch.tensor([100]))
    rows = {}
    for name, call in cases.items():
        best = seconds({OURS: call, PLAIN: plainly(call)}, max(rounds - 1, 1), device)
        rows[name] = [f"{1e3 * time:.0f}" for time in best.values()]
    table("other inputs, ms", [OURS, PLAIN], rows)


@torch.no_grad()
def waveform(device: torch.device, rounds: int) -> None:
    audio = torch.randn(1, 4, 160000, device=device) * torch.rand(160000, device=device)
    five, stft = peers.torchiva_modules()["torchiva FIVE"], torchiva.STFT(4096, 1024).to(device)
    calls = {
        "`torchive.extract`, loading the model included": partial(torchive.extract, audio, 16000),
        "`WaveformExtractor`": partial(torchive.WaveformExtractor().to(device), audio),
        "`torchive.extract(blind=True)`": partial(torchive.extract, audio, 16000, blind=True),
        "torchiva FIVE": lambda: stft.inv(five(stft(audio))),
    }
    best = seconds(calls, rounds, device)
    rows = {k: [f"{1e3 * v:.0f}", f"{best['torchiva FIVE'] / v:.1f}×"] for k, v in best.items()}
    table("10 s of 4 mics, waveform to waveform", ["ms", "FIVE / this"], rows)


@torch.no_grad()
def operators(device: torch.device, rounds: int) -> None:
    """Count on the CPU, with the plain twins that a GPU runs: two iterations less one."""
    x = mixture(4, torch.device("cpu"))
    theirs, model = x.transpose(1, 2).contiguous(), torchiva.GaussModel()
    makers = {
        OURS: lambda n: (OGIVEExtractor(n), x),
        "torchiva FIVE": lambda n: (torchiva.FIVE(n, model=model), theirs),
        "torchiva T_ISS": lambda n: (torchiva.T_ISS(n, n_src=1, model=model), theirs),
    }
    rows = defaultdict(list)
    marked = torch._inductor.config.patch({"cpp.enable_kernel_profile": True})
    with kernels.plain_path(), marked:
        for name, make in makers.items():
            for wrap in (lambda module: module, torch.compile):
                torch.compiler.reset()
                one, two = (launches_and_bytes(partial(wrap(m), v)) for m, v in map(make, (1, 2)))
                rows[name] += [str(two[0] - one[0]), f"{(two[1] - one[1]) / 1e6:.0f}"]
    header = ["operators, eager", "MB, eager", "operators, compiled", "MB, compiled"]
    table("one iteration, 4 mics", header, rows)


@torch.no_grad()
def compiled(device: torch.device, rounds: int) -> None:
    """Time the plain path with and without the compiler, which takes minutes over each column."""
    rows = defaultdict(list)
    for channels in MICROPHONES:
        torch.compiler.reset()
        x, extractor = mixture(channels, device), OGIVEExtractor()
        modules = {"eager": extractor, "`torch.compile`": torch.compile(extractor, fullgraph=True)}
        best = seconds({k: plainly(partial(m, x)) for k, m in modules.items()}, rounds + 1, device)
        for name, time in best.items():
            rows[name].append(time * 1e3)
        rows["eager / compiled"].append(best["eager"] / best["`torch.compile`"])
    cells = {k: [f"{v:.1f}" for v in (*row, geometric_mean(row))] for k, row in rows.items()}
    table("plain PyTorch, ms", [*HEADER, "geometric mean"], cells)


def exported(device: torch.device, rounds: int) -> None:
    options, rows = onnxruntime.SessionOptions(), defaultdict(list)
    options.intra_op_num_threads = 1
    for name, denoise in ("the shipped model", False), ("with `--denoise`", True):
        for channels in MICROPHONES:
            graph, agreement = to_onnx(torchive.WaveformExtractor(denoise=denoise), channels)
            audio = torch.randn(1, channels, 160000) * torch.rand(160000)
            session = onnxruntime.InferenceSession(graph, options)
            run = partial(session.run, None, {"waveform": audio.numpy()})
            time = seconds({name: run}, rounds, torch.device("cpu"))[name]
            rows[name].append(f"{10 / time:.0f}× / {agreement:.0f} dB")
    table("onnxruntime on one thread, 10 s: real time / agreement", HEADER, rows)


def against(checkout: Path, device: torch.device, rounds: int) -> None:
    """Time this code and another built checkout in turns. Each needs a process of its own."""
    program = Path(__file__).with_name("ten_iterations.py")
    folders = {"this": Path(torchive.__file__).parents[1], "the other": checkout}
    for threads in (1, 2):
        best = dict.fromkeys(folders, torch.tensor(torch.inf))
        for name, folder in [*folders.items()] * rounds:
            command = [sys.executable, program, folder, str(device), str(threads)]
            times = torch.tensor([float(word) for word in check_output(command).split()])
            best[name] = best[name].minimum(1e3 * times)
        best["the other / this"] = best["the other"] / best["this"]
        rows = {k: [f"{v:.2f}" for v in (*t, t.log().mean().exp())] for k, t in best.items()}
        table(f"inference on {threads} of the threads, ms", [*HEADER, "geometric mean"], rows)


def main() -> None:
    usual = inference, training, scaling, shapes, waveform
    parts = {f.__name__: f for f in (*usual, exported, operators, compiled)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--only", nargs="*", choices=parts, default=[f.__name__ for f in usual])
    parser.add_argument("--rounds", type=int, default=3, help="turns that each call gets")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare with this too")
    args = parser.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this torch sees no CUDA device")
    if args.against and not (args.against / "torchive").is_dir():
        parser.error(f"{args.against} is not a checkout of torchive")
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__} on {args.device}; CPU path: {kernels.describe()}")
    for name in args.only:
        use_threads(2)
        parts[name](args.device, args.rounds)
    if args.against:
        against(args.against, args.device, max(args.rounds - 1, 1))


if __name__ == "__main__":
    main()
