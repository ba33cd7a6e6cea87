"""Worker processes, each of which can crash without harm to the others.

They are fresh interpreters on pipes. Unlike multiprocessing's, they do not run the caller's
script again, a crash is traced to the file that caused it, and they end when their parent is
killed.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from torchive.batch.sending import store
from torchive.batch.task import Advance, Job, Outcome, SetupError, Work, failure

# Ctrl-C reaches the whole process group, and it is the parent that decides what happens.
# Rarer garbage collection takes about a tenth off the import of torch.
_BOOTSTRAP = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN);"
    "import gc; gc.set_threshold(50_000);"
    "import sys; sys.path[:] = sys.argv[1:];"
    "from torchive.batch.processes import serve; serve()"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_ATTEMPTS = 2  # A first crash may be caused by the machine, so the file gets a second try.

Finished = Generator[tuple[Job, list[Outcome]], None, None]
OnAdvance = Callable[[Job, float, float | None], None]
Runner = Callable[[Work, Sequence[Job], Path, OnAdvance], Finished]


def run_locally(
    processes: int, work: Work, jobs: Sequence[Job], staging: Path, on_advance: OnAdvance
) -> Finished:
    """Do the jobs in processes that share the cores, and yield them as they finish."""
    if processes == 0 or len(jobs) == 1:  # A single job has no others to protect from a crash.
        for job in jobs:
            yield job, work(job, staging, partial(on_advance, job))
        return

    work, count = store(work, staging), min(processes, len(jobs))
    workers = [Worker(max(1, _cores() // count) if count > 1 else None) for _ in range(count)]
    idle = list(workers)

    def run(job: Job) -> tuple[Job, list[Outcome]]:
        worker = idle.pop()  # There is one worker for each thread.
        try:
            return job, worker.run(work, job, staging, partial(on_advance, job))
        finally:
            idle.append(worker)

    threads = ThreadPoolExecutor(count)
    try:
        for future in as_completed([threads.submit(run, job) for job in jobs]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


class Worker:
    """One process, started when needed and replaced when it dies.

    Args:
        threads: the most it may use; ``OMP_NUM_THREADS`` can lower it. ``None`` leaves it to torch.
    """

    def __init__(self, threads: int | None) -> None:
        self._environment = dict(os.environ)
        # Dask sets this for its workers. It makes glibc unmap every freed tensor, which is slow.
        self._environment.pop("MALLOC_TRIM_THRESHOLD_", None)
        if threads:
            for name in _THREAD_VARIABLES:
                asked = os.environ.get(name) or os.environ.get("OMP_NUM_THREADS", "")
                limit = int(asked) if asked.isdecimal() else 0
                self._environment[name] = str(min(threads, limit or threads))
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def run(self, work: Work, job: Job, staging: Path, advance: Advance) -> list[Outcome]:
        for _ in range(_ATTEMPTS):
            process = self._start()
            assert process.stdin and process.stdout
            try:
                _send(process.stdin, (work, job, staging))
                while isinstance(message := pickle.load(process.stdout), tuple):
                    advance(*message)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                _end(process)
                continue
            if isinstance(message, SetupError):
                raise message
            return message
        return failure(job, _cause_of_death(process.returncode))

    def close(self) -> None:
        """End the process at once, from any thread. It holds nothing that must be saved."""
        with self._lock:
            self._closed = True
            if self._process:
                _end(self._process)

    def _start(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise SetupError("the run was stopped")
            if self._process is None or self._process.returncode is not None:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _BOOTSTRAP, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=self._environment,
                )
            return self._process


def serve() -> None:
    """Be a worker: do what arrives on standard input, until the parent closes it or dies."""
    # The pipes move to other descriptors, so that a library's printing cannot corrupt them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    orders: queue.SimpleQueue[tuple[Work, Job, Path]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(requests))
        finally:
            os._exit(1)

    def reply(message: object) -> None:
        try:
            _send(replies, message)
        except OSError:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            work, job, staging = orders.get()
            try:
                reply(work(job, staging, lambda *seconds: reply(seconds)))
            except SetupError as error:
                reply(error)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # A normal exit would hang, because the listener thread holds its pipe.


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            assert pipe
            pipe.close()


def _cause_of_death(status: int) -> str:
    if status == -9:
        return "its worker was killed twice, probably for lack of memory: try fewer jobs"
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"its worker crashed twice ({cause}): the file may be damaged"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
