import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.batch.helpers import ROOT, gated_extraction, listing, record_file, states, wait_until
from torchive.batch import extract_files

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler on loopback, and its two workers by process id."""
    scheduler = distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    options = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --no-nanny"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    command += [*options.split(), "--nthreads", "1", "--local-directory", tmp_path / "dask"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    with scheduler:
        workers = [subprocess.Popen(command, env=environment) for _ in range(2)]
        yield scheduler.scheduler_address, {worker.pid: worker for worker in workers}
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.filterwarnings("ignore:.*has no workers yet")
def test_a_cluster_that_loses_a_worker_matches_a_local_run(cluster, monkeypatch):
    address, workers = cluster
    for seed, name in enumerate("abcdef"):
        record_file(f"in/{name}.wav", seed, channels=1 if name == "e" else 3)
    local = extract_files("in", "local", blind=True, jobs=0)

    monkeypatch.setattr("torchive.batch.run.run_job", gated_extraction)
    Path("in/c.gate").touch()

    def kill_the_worker_of_c():
        try:
            wait_until(Path("in/c.waiting").exists)
            workers[int(Path("in/c.waiting").read_text().split()[1])].kill()
        finally:
            Path("in/c.gate").unlink()

    with ThreadPoolExecutor(1) as pool:
        killer = pool.submit(kill_the_worker_of_c)
        results = extract_files("in", "out", blind=True, scheduler=address)
        killer.result()

    assert {worker.poll() for worker in workers.values()} == {None, -signal.SIGKILL}
    assert states(results) == ["done"] * 4 + ["failed", "done"]
    assert [result.error for result in results] == [result.error for result in local]
    assert listing("out") == listing("local")
    for name in listing("local"):
        ours, theirs = (soundfile.read(Path(folder, name))[0] for folder in ("out", "local"))
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_an_absent_scheduler_is_named():
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"no Dask scheduler answers at {address}"):
            extract_files(record_file("a.wav"), "out", blind=True, scheduler=address)
