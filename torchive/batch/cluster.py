"""The same jobs on a Dask cluster whose workers see the same files.

Each thread of a Dask worker hands its jobs to a worker process of ours, as a local run does.
So a file that crashes its decoder costs no Dask worker, and threads do not mix their warnings.
"""

import pickle
import queue
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchive import __version__
from torchive._extras import require
from torchive.batch.processes import Finished, OnAdvance, Worker
from torchive.batch.sending import store
from torchive.batch.task import Job, Outcome, SetupError, Work, explain, failure

_SECONDS_BETWEEN_EVENTS = 1.0
_SECONDS_FOR_SHARED_FOLDER = 60.0  # NFS may cache a folder's listing for this long.

# A Dask worker keeps its idle processes here, with torch and the model already loaded.
_idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()


def run_on_cluster(
    scheduler: str, work: Work, jobs: Sequence[Job], staging: Path, on_advance: OnAdvance
) -> Finished:
    """Do the jobs on the cluster at ``scheduler``, and yield them as they finish."""
    distributed = require("distributed", "cluster")
    work = store(work, staging)
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(f"no Dask scheduler answers at {scheduler}: {explain(error)}") from error

    def on_event(event: tuple[float, Any]) -> None:
        index, done, total = event[1]
        on_advance(jobs[index], done, total)

    with client:
        if not client.nthreads():
            warnings.warn(f"{scheduler} has no workers yet: waiting for them", stacklevel=2)
        client.subscribe_topic(staging.name, on_event)
        # Jobs are sent as bytes, so that Dask does not search them for its own objects.
        orders = [pickle.dumps((work, job, staging)) for job in jobs]
        indices = range(len(jobs))
        futures = client.map(_run, indices, orders, version=__version__, pure=False)
        job_of = {future.key: job for future, job in zip(futures, jobs, strict=True)}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    outcomes = future.result()
                except distributed.KilledWorker:
                    outcomes = failure(job_of[future.key], "every Dask worker that tried it died")
                except SetupError:
                    raise
                except Exception as error:
                    raise SetupError(
                        f"the cluster at {scheduler} failed ({explain(error)}). Its scheduler and "
                        "workers must be running, with torchive installed. The same command will "
                        "do the rest."
                    ) from error
                future.release()  # Otherwise Dask would repeat the job if its worker died.
                yield job_of[future.key], outcomes
        finally:
            if client.status == "running":
                with suppress(Exception):
                    client.cancel(futures)
                    client.run(_close_idle, on_error="ignore")


def _run(index: int, order: bytes, version: str) -> list[Outcome]:
    if version != __version__:
        raise SetupError(f"a Dask worker has torchive {__version__}: install {version} there too")
    work, job, staging = pickle.loads(order)
    _wait_for(staging)
    host = require("distributed", "cluster").get_worker()
    told = time.monotonic()

    def advance(done: float, total: float | None) -> None:
        nonlocal told
        if time.monotonic() - told > _SECONDS_BETWEEN_EVENTS:
            told = time.monotonic()
            host.log_event(staging.name, [index, done, total])

    try:
        worker = _idle.get_nowait()
    except queue.Empty:
        worker = Worker(threads=1)
    try:
        return worker.run(work, job, staging, advance)
    finally:
        if staging.is_dir():
            _idle.put(worker)
        else:  # The run was stopped, so nothing else will close this process.
            worker.close()


def _wait_for(staging: Path) -> None:
    deadline = time.monotonic() + _SECONDS_FOR_SHARED_FOLDER
    while not staging.is_dir():
        if time.monotonic() > deadline:
            raise SetupError(
                f"a Dask worker cannot see {staging.parent}. Inputs and outputs must be on a "
                "shared file system, at the same paths on every machine."
            )
        time.sleep(0.5)


def _close_idle() -> None:
    with suppress(queue.Empty):
        while True:
            _idle.get_nowait().close()
