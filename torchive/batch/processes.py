"""Worker processes, each of which can crash without harm to the others.

They are fresh interpreters on pipes. Unlike multiprocessing's, they do not run the caller's
script again, a crash is pinned on the file that caused it, and they end when their parent is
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

from torchive.batch.task import Advance, Outcome, SetupError, Task, Work

# Ctrl-C reaches the whole process group, and it is the parent that decides what happens.
# Rarer garbage collection takes about a tenth off the import of torch.
_BOOTSTRAP = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN);"
    "import gc; gc.set_threshold(50_000);"
    "import sys; sys.path[:] = sys.argv[1:];"
    "from torchive.batch.processes import serve; serve()"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_ATTEMPTS = 2  # The first death may be the machine's doing and not the file's.

Finished = Generator[tuple[Task, Outcome], None, None]
OnAdvance = Callable[[Task, float, float | None], None]


def run_locally(
    work: Work, tasks: Sequence[Task], staging: Path, on_advance: OnAdvance, *, jobs: int
) -> Finished:
    """Do the tasks in ``jobs`` processes that share the cores, and yield them as they finish."""
    if jobs == 0 or len(tasks) == 1:  # A lone task has no others to protect from a crash.
        for task in tasks:
            yield task, work(task, staging, partial(on_advance, task))
        return

    jobs = min(jobs, len(tasks))
    workers = [Worker(max(1, _cores() // jobs) if jobs > 1 else None) for _ in range(jobs)]
    idle = list(workers)

    def run(task: Task) -> tuple[Task, Outcome]:
        worker = idle.pop()  # There are as many as threads.
        try:
            return task, worker.run(work, task, staging, partial(on_advance, task))
        finally:
            idle.append(worker)

    threads = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([threads.submit(run, task) for task in tasks]):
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
        # Dask sets this for its workers. It makes glibc give back, and fetch again, each tensor.
        self._environment.pop("MALLOC_TRIM_THRESHOLD_", None)
        if threads:
            for name in _THREAD_VARIABLES:
                asked = os.environ.get(name) or os.environ.get("OMP_NUM_THREADS", "")
                limit = int(asked) if asked.isdecimal() else 0
                self._environment[name] = str(min(threads, limit or threads))
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def run(self, work: Work, task: Task, staging: Path, advance: Advance) -> Outcome:
        for _ in range(_ATTEMPTS):
            process = self._start()
            assert process.stdin and process.stdout
            try:
                _send(process.stdin, (work, task, staging))
                while isinstance(message := pickle.load(process.stdout), tuple):
                    advance(*message)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                _end(process)
                continue
            if isinstance(message, SetupError):
                raise message
            return message
        return Outcome(error=_cause_of_death(process.returncode))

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
    # Libraries print, so the pipes move out of their way.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    orders: queue.SimpleQueue[tuple[Work, Task, Path]] = queue.SimpleQueue()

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
            work, task, staging = orders.get()
            try:
                reply(work(task, staging, lambda *seconds: reply(seconds)))
            except SetupError as error:
                reply(error)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # A normal exit would wait for the listener's hold on its pipe.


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
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
