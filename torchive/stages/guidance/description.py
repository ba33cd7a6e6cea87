"""What a user knows about the talker they want."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchive.segments import Span
from torchive.stages.embedding import Encoder
from torchive.stages.recording import ArrayRecording, Source

Signal = tuple[Any, int] | str | os.PathLike[str] | Source

_LARGEST_ARRAY = 3.0  # metres; beyond it, microphones see a talker in different directions
_SMALLEST_ARRAY = 0.002


@dataclass(frozen=True, eq=False, kw_only=True)
class Guidance:
    """Says which talker to extract. Give any of the fields, alone or together.

    Args:
        activity: ``(start, end)`` spans in seconds in which the talker speaks
        other_activity: the spans in which other people speak
        enrollment: a sample of the voice, as ``(samples, sample_rate)`` or a path. The samples
            are ``(time,)`` or ``(channel, time)``.
        direction: ``azimuth`` or ``(azimuth, elevation)`` in degrees. Azimuth turns from the x
            axis towards the y axis, and elevation rises towards the z axis.
        array: the microphones' positions in metres, ``(channel, 3)`` or ``(channel, 2)``
        pilot: a related signal such as a close-talk microphone, which need not start with the
            recording: ``(samples, sample_rate)``, a path, or an open ``AudioReader``
        encoder: turns a 16 kHz waveform ``(time,)`` into a speaker embedding ``(dim,)``. Its
            optional ``threshold`` is the cosine similarity below which a voice counts as absent.
    """

    activity: Sequence[Span] | None = None
    other_activity: Sequence[Span] | None = None
    enrollment: Signal | None = None
    direction: float | Sequence[float] | None = None
    array: Any = None
    pilot: Signal | None = None
    encoder: Encoder | None = None

    def __post_init__(self) -> None:
        if self.activity is not None and not len(check_spans(self.activity, "activity")):
            raise ValueError("activity has no span of any length: say when the talker speaks")
        if self.other_activity is not None:
            check_spans(self.other_activity, "other_activity")
        if self.direction is not None:
            check_direction(self.direction)
            if self.array is None:
                raise ValueError(
                    "a direction needs the array too: give the microphones' positions in metres"
                )
            check_array(self.array)


def check_spans(spans: Sequence[Span] | None, name: str) -> np.ndarray:
    """Return ``(span, 2)`` seconds, without the spans of no length."""
    table = _numbers([] if spans is None else spans)
    if table is not None and table.size == 0:
        return np.zeros((0, 2))
    if table is None or table.ndim != 2 or table.shape[1] != 2 or np.isnan(table).any():
        raise ValueError(
            f"{name} must be (start, end) pairs in seconds, such as [(0.5, 2.0), (3.1, 4.0)]. "
            "torchive.io.read_labels reads them from a file."
        )
    for start, end in table[table[:, 1] < table[:, 0]][:1]:
        raise ValueError(f"{name} has a span that ends at {end:g} s, before its start, {start:g} s")
    return table[table[:, 1] > table[:, 0]]


def check_direction(direction: float | Sequence[float]) -> tuple[float, float | None]:
    """Return the azimuth and the elevation, if there is one."""
    angles = _numbers(direction)
    if angles is None or angles.size not in (1, 2) or not np.isfinite(angles).all():
        raise ValueError(
            f"direction must be an azimuth or (azimuth, elevation) in degrees, not {direction!r}"
        )
    azimuth, *elevation = angles.ravel().tolist()
    if elevation and abs(elevation[0]) > 90:
        raise ValueError(
            f"the elevation must be from -90 to 90 degrees, not {elevation[0]:g}. "
            "The azimuth comes first."
        )
    return azimuth, elevation[0] if elevation else None


def check_array(array: Any, channels: int | None = None) -> np.ndarray:
    """Return ``(channel, 3)`` positions around their centre."""
    table = _numbers(array)
    if table is None or table.ndim != 2 or table.shape[1] not in (2, 3) or len(table) < 2:
        raise ValueError(
            "array must have a row of x, y and optionally z for each of two or more microphones"
            + ("" if table is None else f", but its shape is {table.shape}")
        )
    if channels not in (None, len(table)):
        raise ValueError(
            f"the array has {len(table)} microphones, but the recording has {channels} channels. "
            "Give one position for each channel, in the same order."
        )
    if not np.isfinite(table).all():
        raise ValueError("array has a position that is not a finite number")
    width = np.linalg.norm(table[:, None] - table, axis=-1).max()
    if not _SMALLEST_ARRAY <= width <= _LARGEST_ARRAY:
        raise ValueError(
            f"the array is {width:g} m across, and a direction needs {_SMALLEST_ARRAY} to "
            f"{_LARGEST_ARRAY:g} m. Positions must be in metres, not centimetres or millimetres."
        )
    return np.pad(table - table.mean(0), ((0, 0), (0, 3 - table.shape[1])))


def check_rate(sample_rate: Any, name: str = "sample_rate") -> int:
    """Return a sample rate as a whole number."""
    rate = _numbers(sample_rate)
    if rate is None or rate.ndim or not 1 <= rate < math.inf or rate % 1:
        raise ValueError(f"{name} must be a positive whole number of hertz, not {sample_rate!r}")
    return int(rate)


def check_signal(signal: Any, name: str) -> Source:
    """Return ``(samples, sample_rate)``, or a reader, as a source."""
    if isinstance(signal, Source):
        return signal
    if not isinstance(signal, tuple | list) or len(signal) != 2 or np.ndim(signal[1]):
        raise ValueError(f"{name} must be a pair (samples, sample_rate), or the path of a file")
    samples = _numbers(signal[0], np.float32)
    if samples is None or samples.ndim not in (1, 2) or not samples.size:
        raise ValueError(f"the samples of {name} must be (time,) or (channel, time), and not empty")
    if not np.isfinite(samples).all():
        raise ValueError(f"{name} has samples that are NaN or infinite")
    samples = np.atleast_2d(samples)
    if len(samples) > samples.shape[1]:  # soundfile's order
        samples = samples.T
    return ArrayRecording(samples, check_rate(signal[1], f"the sample rate of {name}"))


def _numbers(value: Any, dtype: type = np.float64) -> np.ndarray | None:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError):
        return None
