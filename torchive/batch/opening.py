"""A task's microphones and guidance, read from its files."""

from pathlib import Path
from typing import Any

from torchive.batch.settings import BatchSettings
from torchive.batch.task import Task
from torchive.io import AudioReader, InputError, open_audio, read_array, read_labels
from torchive.io.reading import open_devices
from torchive.segments import Span

_FOREVER = 1e9  # Seconds. It stands for the end of a window that lasts as long as its recording.


def open_microphones(task: Task, settings: BatchSettings) -> tuple[list[AudioReader], int]:
    """Return readers of the channels to use, and the place of the reference among those."""
    files, chosen = task.utterance.mixture, settings.channels
    if settings.loopback and not chosen:
        present = range(len(task.utterance.channels or range(_channel_count(task, settings))))
        chosen = tuple(channel for channel in present if channel not in settings.loopback)
        if not chosen:
            raise InputError("--playback names all its channels, so no microphone is left")
    used, place = _in_cut(task, chosen), settings.reference(task)
    if chosen:
        if place not in chosen:
            raise InputError(f"the reference channel is {place}, but its microphones are {chosen}")
        place = chosen.index(place)
    if settings.sync:
        readers = open_devices(files, used, settings.track)  # The channels keep the files' order.
        numbers = [number for reader in readers for number in reader.numbers]
        return readers, numbers.index(used[place]) if used and place < len(used) else place
    reader = open_audio(files, channels=used, track=settings.track)
    if reader.lfe and not chosen and place not in reader.lfe:
        place -= sum(channel < place for channel in reader.lfe)
        used = [number for k, number in enumerate(reader.numbers) if k not in reader.lfe]
        reader = open_audio(files, channels=used, track=settings.track)
    if task.corpus and reader.channels == 1 and not settings.denoise:
        raise InputError(
            f"{task.corpus} gives it one channel, and extraction needs at least two microphones. "
            "List them all in that file. `enhance` denoises a single one."
        )
    return [reader], place


def open_playback(task: Task, settings: BatchSettings) -> AudioReader | None:
    """Return a reader of what the loudspeaker played, if that is given."""
    if isinstance(settings.playback, Path):
        return open_audio(settings.playback)
    if not settings.loopback:
        return None
    files, channels = task.utterance.mixture, _in_cut(task, settings.loopback)
    if not settings.sync:
        return open_audio(files, channels=channels, track=settings.track)
    first, *others = open_devices(files, channels, settings.track)
    if others:
        raise InputError("with --sync, the channels of --playback must all be in one file")
    return first


def _in_cut(task: Task, chosen: tuple[int, ...] | None) -> list[int] | None:
    """Return the files' numbers for channels that are counted among those of a corpus's cut."""
    cut = task.utterance.channels
    if not (cut and chosen):
        return list(cut or chosen or ()) or None
    if max(chosen) >= len(cut):
        raise InputError(f"the cut has no channel {max(chosen)}: its {len(cut)} count from 0")
    return [cut[channel] for channel in chosen]


def _channel_count(task: Task, settings: BatchSettings) -> int:
    return sum(file.channels for file in open_devices(task.utterance.mixture, None, settings.track))


def read_guidance(task: Task, settings: BatchSettings, numbers: tuple[int, ...]) -> dict[str, Any]:
    """Return the arguments of the pipeline's ``Guidance``, for the channels with ``numbers``."""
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
        # The file lists all the recording's microphones, those of the cut, or those in use.
        guidance["array"] = array = read_array(path)
        for listed in (range(_channel_count(task, settings)), task.utterance.channels or ()):
            if len(array) == len(listed):
                return guidance | {"array": array[[listed.index(number) for number in numbers]]}
    return guidance


def _within(spans: list[Span], window: Span) -> list[Span]:
    """Return what lies in the window, in seconds from its start."""
    start, end = window[0], min(window[1], _FOREVER)
    return [(max(a - start, 0), min(b, end) - start) for a, b in spans if a < end and b > start]
