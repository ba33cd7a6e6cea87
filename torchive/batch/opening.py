"""A task's microphones and guidance, read from its files."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchive.batch.settings import Settings
from torchive.batch.task import Task
from torchive.io import AudioReader, InputError, open_audio, read_array, read_labels
from torchive.io.excerpts import Reader, Span
from torchive.io.reading import open_devices

_FOREVER = 1e9  # seconds; the end of a segment that lasts as long as its recording


class Devices:
    """Files from several devices on the clock of channel ``reference``, to be read like one."""

    seeks = False

    def __init__(self, files: list[AudioReader], reference: int) -> None:
        from torchive.stages.clocks.devices import synchronized
        from torchive.stages.recording import recordings

        self.files, self.numbers = files, tuple(n for file in files for n in file.numbers)
        if reference not in self.numbers:
            raise InputError(
                f"the reference channel is {reference}, but the recording's channels are 0 to "
                f"{len(self.numbers) - 1}"
            )
        self.channels, self.reference = len(self.numbers), self.numbers.index(reference)
        timer = next(file for file in files if reference in file.numbers)
        self.sample_rate, self.frames, self.duration = (
            timer.sample_rate,
            timer.frames,
            timer.duration,
        )
        self.recording = synchronized(recordings(files), self.reference)

    def blocks(self, frames: int, *, start: int = 0) -> Iterator[np.ndarray]:
        from torchive.stages.recording import Buffer

        buffer = Buffer(self.recording)
        while (block := buffer.read(start, start := start + frames)).size:
            yield block

    def close(self) -> None:
        for file in self.files:
            file.close()


def open_microphones(task: Task, settings: Settings) -> tuple[Reader, list[int] | None, int]:
    """Return a reader of the channels to use, their numbers unless they are all, and the place of
    the reference among them.
    """
    used = list(task.channels or settings.channels or ()) or None
    if task.channels and settings.channels:
        if max(settings.channels) >= len(task.channels):
            raise InputError(
                f"the cut has no channel {max(settings.channels)}: --channels counts among its "
                f"{len(task.channels)}, from 0"
            )
        used = [task.channels[channel] for channel in settings.channels]
    reference = settings.reference_index
    if settings.sync:
        files = open_devices(task.mixture, used)
        devices = Devices(files, used[reference] if used else reference)
        return devices, list(devices.numbers) if used else None, devices.reference
    reader = open_audio(task.mixture, channels=used)
    if reader.lfe and not settings.channels and reference not in reader.lfe:
        reference -= sum(channel < reference for channel in reader.lfe)
        used = [c for i, c in enumerate(used or range(reader.channels)) if i not in reader.lfe]
        reader = open_audio(task.mixture, channels=used)
    return reader, used, reference


def read_guidance(task: Task, channels: list[int] | None) -> dict[str, Any]:
    """Return the arguments of the pipeline's ``Guidance``, which opens audio files itself."""
    guidance, context = task.guidance.given, task.context
    speaker = guidance.pop("speaker", None)
    if task.guidance.activity or context.speaker:
        if path := task.guidance.activity:
            spans, others = read_labels(path, recording=task.recording).select(speaker)
        else:
            spans = [(a, b) for a, b, name in context.turns if name == context.speaker]
            others = [(a, b) for a, b, name in context.turns if name not in (context.speaker, "")]
        if task.span:
            spans, others = _within(spans, context.window), _within(others, context.window)
            if not spans:
                raise InputError(f"according to {path}, the talker is silent round this segment")
        guidance |= {"activity": spans, "other_activity": others or None}
    if path := task.guidance.array:
        guidance["array"] = array = read_array(path)
        if channels:
            count = sum(file.channels for file in open_devices(task.mixture))
            listed = list(task.channels or range(count))
            if len(array) == count:
                guidance["array"] = array[channels]
            elif len(array) == len(listed):  # Otherwise it lists only those that are used.
                guidance["array"] = array[[listed.index(channel) for channel in channels]]
    return guidance


def _within(spans: list[Span], window: Span) -> list[Span]:
    """Return what lies in the window, in seconds from its start."""
    start, end = window[0], min(window[1], _FOREVER)
    return [(max(a - start, 0), min(b, end) - start) for a, b in spans if a < end and b > start]
