"""Time ``torchive extract`` on many short files and on a long one, and print a Markdown table.

    python benchmarks/batch.py SCENES/scenes.jsonl

Every figure is of the whole command, start-up included, run once. The short files are the
manifest's mixtures, taken in turn. The long file is its first 8-channel mixture, repeated; an
hour of that takes 1.2 GB in the temporary folder with its output. It needs Linux and two idle
cores.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import soundfile

from torchive.io import open_audio, read_audio, read_manifest

Row = tuple[str, str, str, str]


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure(arguments: Sequence[object], cores: int) -> Cost:
    """Run Python on so many cores, and return its time and its peak resident memory."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    if cores == 1:
        environment["OMP_NUM_THREADS"] = "1"
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: python {' '.join(map(str, arguments))}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6)


def many_files(mixtures: list[Path], count: int, command: list[str], work: Path) -> Iterator[Row]:
    (work / "short").mkdir()
    audio = 0.0
    for number, mixture in zip(range(count), itertools.cycle(mixtures)):
        shutil.copyfile(mixture, work / "short" / f"{number}{mixture.suffix}")
        audio += open_audio(mixture).duration or 0
    one, two = (
        measure([*command, work / "short", "-o", work / f"jobs{jobs}", "--jobs", jobs], jobs)
        for jobs in (1, 2)
    )
    name = f"{count} files of {audio / count:.0f} s"
    yield f"{name}, one core", f"{one.seconds:.1f} s", "", ""
    yield (
        f"{name}, `--jobs 2`",
        f"{two.seconds:.1f} s",
        "",
        f"{one.seconds / two.seconds:.2f} times as fast",
    )


def long_file(
    mixtures: list[Path], minutes: float, idle: Cost, command: list[str], work: Path
) -> Iterator[Row]:
    source = next((path for path in mixtures if open_audio(path).channels == 8), None)
    if source is None:
        sys.exit("the manifest has no mixture with 8 channels")
    samples, rate = read_audio(source)
    costs = []
    for length in (minutes / 10, minutes):
        frames = round(60 * length * rate)
        with soundfile.SoundFile(work / "long.wav", "w", rate, 8, "PCM_16", format="RF64") as file:
            while file.frames < frames:
                file.write(samples.T[: frames - file.frames])
        cost = measure([*command, work / "long.wav", "-o", work / f"{length}.wav"], cores=2)
        costs.append(cost)
        note = f"{cost.megabytes - idle.megabytes:.0f} MB above the import"
        if len(costs) == 2:
            note += (
                f"; {cost.seconds / costs[0].seconds:.1f} times the time and "
                f"{cost.megabytes / costs[0].megabytes:.2f} times the memory"
            )
        name = f"{length:g} minutes, 8 channels at {rate / 1000:g} kHz"
        yield name, f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f} MB", note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--only", choices=["many", "long"])
    parser.add_argument("--files", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=60, help="compared with a tenth of that")
    parser.add_argument("--blind", action="store_true")
    parser.add_argument("--command", choices=["extract", "enhance"], default="extract")
    args = parser.parse_args()
    mixtures = [entry.mixture[0] for entry in read_manifest(args.manifest)]
    command = ["-m", "torchive", args.command, *["--blind"] * args.blind]

    def show(row: Row) -> None:
        print(f"| {' | '.join(row)} |", flush=True)

    show(("run", "time", "peak memory", "compared"))
    show(("---", "---", "---", "---"))
    # This also brings torch into the disk cache, so the first run below is not the slow one.
    idle = measure(["-c", "import torchive.pipeline.order"], cores=2)
    show(("importing the pipeline", f"{idle.seconds:.1f} s", f"{idle.megabytes:.0f} MB", ""))
    with tempfile.TemporaryDirectory() as folder:
        if args.only != "long":
            for row in many_files(mixtures, args.files, command, Path(folder)):
                show(row)
        if args.only != "many":
            for row in long_file(mixtures, args.minutes, idle, command, Path(folder)):
                show(row)


if __name__ == "__main__":
    main()
