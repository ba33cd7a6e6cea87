"""Small recordings, and stand-ins for the extraction that workers load without torch."""

import json
import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import soundfile

from torchive.batch.task import Outcome, SetupError, explain, failure
from torchive.batch.work import run_job
from torchive.io import AudioWriter, read_audio
from torchive.io.record import sha256_of

ROOT = Path(__file__).resolve().parents[2]
RATE = 8000


def record_file(path, seed=0, channels=2, seconds=0.5):
    """Write bursts of noise, mixed onto some microphones, and return the path."""
    rng = np.random.default_rng(seed)
    samples = int(seconds * RATE)
    envelope = np.repeat(rng.random((channels, samples // 400 + 1)) ** 3, 400, 1)[:, :samples]
    mixture = rng.normal(size=(channels, channels)) @ (envelope * rng.normal(size=envelope.shape))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.03 * mixture.T, RATE)
    return Path(path)


def first_channel(settings, job, staging, advance):
    """Copy the first channel, unless the file's name asks for an accident."""
    (task,) = job
    name = task.inputs[0].stem
    if name == "unusable-model":
        raise SetupError("the model does not load")
    if name == "segfault":
        os.kill(os.getpid(), signal.SIGSEGV)
    if name == "killed-once" and not (staging / "died").exists():
        (staging / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    if name == "threads":
        return failure(job, os.environ["OMP_NUM_THREADS"])
    if name == "chatty":
        os.write(1, b"a library that prints\n")
    staged = staging / f"{uuid.uuid4().hex}{Path(task.output).suffix}"
    try:
        samples, rate = read_audio(task.utterance.mixture, channels=settings.channels)
        with AudioWriter(staged, rate) as writer:
            writer.write(samples[0])
            advance(0.1, samples.shape[1] / rate)
            _wait_at_gate(task)
    except (ValueError, OSError) as error:
        return failure(job, explain(error))
    return [Outcome(task, staged, sha256_of(staged), {"seconds": samples.shape[1] / rate})]


def malloc_setting(job, staging, advance):
    return [os.environ.get("MALLOC_TRIM_THRESHOLD_", "unset")]


def gated_extraction(settings, job, staging, advance):
    """The real thing, but a file with a gate stops midway."""

    def advance_and_wait(done, length):
        advance(done, length)
        if done:
            _wait_at_gate(job[0])

    return run_job(settings, job, staging, advance_and_wait)


def _wait_at_gate(task):
    """While NAME.gate lies beside the input, wait, and say in NAME.waiting who does."""
    gate = task.inputs[0].with_suffix(".gate")
    if gate.exists():
        gate.with_suffix(".tmp").write_text(f"{os.getpid()} {os.getppid()}")
        gate.with_suffix(".tmp").replace(gate.with_suffix(".waiting"))
        wait_until(lambda: not gate.exists())


def replace_pipeline(monkeypatch, run):
    """Put ``run(pipeline, samples, guidance)`` in place of the stages.

    It returns the outputs, and a track for each.
    """
    from torchive.pipeline.results import Block, Result

    def stand_in(pipeline, guidance, window):
        samples = np.hstack(list(pipeline.excerpts.cut(window).blocks(RATE)))
        outputs, tracks = run(pipeline, samples, guidance)
        rows = list(zip(*(np.array_split(track, 7, -1) for track in tracks), strict=True))
        return Result(outputs, lambda: ([Block(x, np.ones(1)) for x in row] for row in rows))

    monkeypatch.setattr("torchive.pipeline.order.Pipeline.run", stand_in)


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def start_command(*arguments, before="", **options):
    """Start ``torchive extract`` in a process group of its own, with the stand-in."""
    script = (
        "import signal, sys, torchive.batch.run, torchive.cli, tests.batch.helpers as helpers\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"torchive.batch.run.run_job = helpers.first_channel\n{before}\n"
        "sys.exit(torchive.cli.main())"
    )
    return subprocess.Popen(
        [sys.executable, "-c", script, "extract", "--blind", *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        start_new_session=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options},
    )


def states(results):
    return [result.state for result in results]


def record_lines(folder):
    text = (Path(folder) / "torchive-record.jsonl").read_text(encoding="utf-8")
    return {line["output"]: line for line in map(json.loads, text.rstrip("\n").split("\n"))}


def listing(folder):
    """Return everything in a folder but the record, hidden things and empty folders included."""
    found = [p for p in Path(folder).rglob("*") if not p.is_dir() or not any(p.iterdir())]
    return sorted(
        path.relative_to(folder).as_posix()
        for path in found
        if path.name != "torchive-record.jsonl"
    )


def write_manifest(path, *rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return Path(path)
