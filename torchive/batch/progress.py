"""A progress bar in audio time, and the lines that are printed above it."""

import os
import re
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import soundfile
from tqdm import tqdm

from torchive.batch.streams import STDIN
from torchive.batch.task import FileResult, Job
from torchive.io.names import printable

_SECONDS_FOR_HEADERS = 1.0
_USUAL_BYTES_A_SECOND = 128_000  # Four channels of 16 bits at 16 kHz.


def announce(result: FileResult) -> None:
    """Print a file's warnings and its error, if it has any."""
    notes = [("warning", warning) for warning in result.warnings]
    for kind, note in notes + ([("error", result.error)] if result.error else []):
        # Workers get absolute paths, but the user knows the files as they typed them.
        text = re.sub(rf"(?<!\S){re.escape(os.getcwd() + os.sep)}", "", note)
        is_file = os.path.splitext(result.name)[1] or result.name == STDIN
        if not (is_file and text.startswith(result.name)):
            text = f"{result.name}: {text}"
        tqdm.write(f"torchive: {kind}: {printable(text)}", file=sys.stderr)


class Progress:
    """Counts seconds of audio, from any thread. Only a terminal shows it."""

    def __init__(self, jobs: Sequence[Job], *, show: bool) -> None:
        show = show and sys.stderr.isatty()
        self._lengths = _estimate_lengths(jobs) if show else {}
        self._done = dict.fromkeys(self._lengths, 0.0)
        self._files = len(jobs)
        self._lock = threading.Lock()
        total = sum(self._lengths.values())
        self._bar = tqdm(
            desc=f"00:00/{tqdm.format_interval(total)} of audio",
            total=total,
            bar_format="{percentage:3.0f}%|{bar}| {desc}{postfix} [{elapsed}<{remaining}]",
            dynamic_ncols=show and _terminal_has_size(),
            ncols=80,
            nrows=24,
            miniters=0,
            smoothing=0,
            leave=False,
            disable=not show,
        )

    def advance(self, job: Job, done: float, length: float | None) -> None:
        with self._lock:
            if (key := job[0].output) in self._done:  # A cluster's progress can follow its result.
                self._move(key, done, max(done, length or self._lengths[key]))

    def finish(self, job: Job, *, failed: bool) -> None:
        """Count a job as done. The rest of a failed job is taken out of the total."""
        with self._lock:
            if (key := job[0].output) in self._done:
                done = self._done[key] if failed else self._lengths[key]
                if self._files > 1:
                    finished = self._files - len(self._done) + 1
                    self._bar.set_postfix_str(f"{finished}/{self._files} files", refresh=False)
                self._move(key, done, done)
                del self._done[key]

    def close(self) -> None:
        self._bar.close()

    def _move(self, key: str, done: float, length: float) -> None:
        bar, step = self._bar, done - self._done[key]
        total = (bar.total or 0) + length - self._lengths[key]
        bar.total = total = max(total, bar.n + step)  # Rounding must not pass 100%.
        self._lengths[key], self._done[key] = length, done
        times = (tqdm.format_interval(max(0, seconds)) for seconds in (bar.n + step, total))
        bar.set_description_str("/".join(times) + " of audio", refresh=False)
        bar.update(step)


def _terminal_has_size() -> bool:
    """tqdm draws nothing on a terminal that reports no size, as those of containers may."""
    try:
        return all(os.get_terminal_size(sys.stderr.fileno()))
    except OSError:
        return False


def _estimate_lengths(jobs: Sequence[Job]) -> dict[str, float]:
    """Read headers for one second, and estimate the other lengths from the files' sizes."""
    deadline = time.monotonic() + _SECONDS_FOR_HEADERS
    sizes, lengths = {}, {}
    for task, *_ in jobs:
        sizes[task.output] = 0
        with suppress(OSError, ValueError, RuntimeError, IndexError):
            sizes[task.output] = size = os.path.getsize(task.utterance.mixture[0])
            if size and time.monotonic() < deadline:
                header = soundfile.info(os.fsencode(task.utterance.mixture[0]))
                if header.frames < 2**62:  # libsndfile gives a huge number for an unknown length.
                    lengths[task.output] = header.duration
    seconds = sum(lengths.values())
    rate = sum(sizes[name] for name in lengths) / seconds if seconds else _USUAL_BYTES_A_SECOND
    return {name: lengths.get(name, size / rate) for name, size in sizes.items()}
