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
from torchive.batch.task import FileResult, Task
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

    def __init__(self, tasks: Sequence[Task], *, show: bool) -> None:
        show = show and sys.stderr.isatty()
        self._lengths = _estimate_lengths(tasks) if show else {}
        self._done = dict.fromkeys(self._lengths, 0.0)
        self._files = len(tasks)
        self._lock = threading.Lock()
        total = sum(self._lengths.values())
        self._bar = tqdm(
            desc=_audio_time(0, total),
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

    def advance(self, task: Task, done: float, length: float | None) -> None:
        with self._lock:
            if task.output in self._done:  # A cluster's news can arrive after the result.
                self._move(task, done, max(done, length or self._lengths[task.output]))

    def finish(self, task: Task, seconds: float | None) -> None:
        """Count a file as done. One that failed (``seconds`` is None) leaves the total."""
        with self._lock:
            if task.output in self._done:
                done = self._done[task.output] if seconds is None else seconds
                if self._files > 1:
                    finished = self._files - len(self._done) + 1
                    self._bar.set_postfix_str(f"{finished}/{self._files} files", refresh=False)
                self._move(task, done, done)
                del self._done[task.output]

    def close(self) -> None:
        self._bar.close()

    def _move(self, task: Task, done: float, length: float) -> None:
        bar, step = self._bar, done - self._done[task.output]
        total = (bar.total or 0) + length - self._lengths[task.output]
        bar.total = total = max(total, bar.n + step)  # Rounding must not pass 100%.
        self._lengths[task.output], self._done[task.output] = length, done
        bar.set_description_str(_audio_time(bar.n + step, total), refresh=False)
        bar.update(step)


def _audio_time(done: float, total: float) -> str:
    return "/".join(tqdm.format_interval(max(0, time)) for time in (done, total)) + " of audio"


def _terminal_has_size() -> bool:
    """tqdm draws nothing on a terminal that reports no size, as those of containers may."""
    try:
        return all(os.get_terminal_size(sys.stderr.fileno()))
    except OSError:
        return False


def _estimate_lengths(tasks: Sequence[Task]) -> dict[str, float]:
    """Read headers for a moment, and judge the rest by size. Workers correct the guesses."""
    deadline = time.monotonic() + _SECONDS_FOR_HEADERS
    sizes, lengths = {}, {}
    for task in tasks:
        sizes[task.output] = 0
        with suppress(OSError, ValueError, RuntimeError, IndexError):
            sizes[task.output] = size = os.path.getsize(task.mixture[0])
            if size and time.monotonic() < deadline:
                header = soundfile.info(os.fsencode(task.mixture[0]))
                if header.frames < 2**62:  # What libsndfile says when it does not know.
                    lengths[task.output] = header.duration
    seconds = sum(lengths.values())
    rate = sum(sizes[name] for name in lengths) / seconds if seconds else _USUAL_BYTES_A_SECOND
    return {name: lengths.get(name, size / rate) for name, size in sizes.items()}
