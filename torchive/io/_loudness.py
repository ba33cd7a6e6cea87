"""Bring audio to a loudness (ITU-R BS.1770), with FFmpeg's meter and limiter."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from torchive.io._errors import warn
from torchive.io._ffmpeg import as_frames

Blocks = Iterable[np.ndarray]  # each (time, channel)

_MAX_TRUE_PEAK = -1.2  # dBTP. The promise is -1, and meters differ a little.
_TOLERANCE, _PROMISED = 0.2, 0.5  # LU from the target that end the search, and that get a warning
_GATE = -70.0  # LUFS; BS.1770 counts anything fainter as silence
# Sound under this loudness whose loudest 400 ms exceed it by less than this is only room tone.
_ROOM_TONE_LUFS, _ROOM_TONE_LU = -50.0, 1.0
_MAX_EXTRA_GAIN = 30.0  # dB that may be added to make up for the limiter
# Speech reaches a loudness above this only if the limiter lets go fast, which sounds rougher.
_LOUD_LUFS, _RELEASE_MS, _LOUD_RELEASE_MS = -13.0, 50, 10
_ATTEMPTS = 12


class Level(NamedTuple):
    loudness: float  # integrated, in LUFS
    momentary: float  # of the loudest 400 ms, in LUFS
    true_peak: float  # in dBTP


def normalized(
    read: Callable[[], Blocks],
    rate: int,
    target: float,
    path: Path,
    decoded: Callable[[Blocks], Iterable[Any]],
) -> Blocks:
    """Return the audio at ``target`` LUFS, by one gain for all of it and a limiter on its peaks.

    Limiting lowers the loudness, and a lossy codec raises the peaks. So the result is measured,
    and the gain and the limiter's ceiling are corrected until both are right.

    Args:
        read: starts a pass over the audio.
        path: the output's name, for messages.
        decoded: gives the frames that a player would get from the output, were it these blocks.
    """
    level = measure(as_frames(read(), rate), rate)
    is_steady = level.momentary - level.loudness < _ROOM_TONE_LU
    if level.loudness <= _GATE or (level.loudness < min(_ROOM_TONE_LUFS, target) and is_steady):
        warn(f"{path} holds only silence or faint steady noise, so its loudness is not raised.")
        return read()
    gain, ceiling, slope = target - level.loudness, _MAX_TRUE_PEAK - 0.1, 1.0
    release = _LOUD_RELEASE_MS if target > _LOUD_LUFS else _RELEASE_MS
    most = gain + _MAX_EXTRA_GAIN
    # If every attempt peaks too high, a gain that leaves 6 dB of room for the codec is used.
    safe = min(gain, -6 - level.true_peak)
    best, last = (gain - safe, safe, ceiling), None
    for _ in range(_ATTEMPTS):
        level = measure(decoded(_limited(read(), rate, gain, ceiling, release)), rate)
        miss, excess = target - level.loudness, level.true_peak - _MAX_TRUE_PEAK
        if excess > 0:
            ceiling -= excess + 0.2
        else:
            best = min(best, (abs(miss), gain, ceiling))
            if abs(miss) < _TOLERANCE or (gain == most and miss > 0):
                break
        if last and abs(gain - last[0]) > _TOLERANCE:  # This is the secant method.
            slope = min(max((level.loudness - last[1]) / (gain - last[0]), 0.15), 1.0)
        last, gain = (gain, level.loudness), min(gain + miss / slope, most)
    miss, gain, ceiling = best
    if miss > _PROMISED:
        warn(
            f"{path} is {miss:.1f} LU short of {target:g} LUFS, because limiting its peaks any "
            "further would distort it. Ask for a lower loudness."
        )
    return _limited(read(), rate, gain, ceiling, release)


def measure(frames: Iterable[Any], rate: int) -> Level:
    """Measure audio frames. A clip under 400 ms, the meter's window, is padded with silence."""
    # BS.1770 defines its filters at 48 kHz. The padding flushes the last peaks out of the meter.
    filters = [
        ("aresample", str(max(rate, 48000))),
        ("apad", "pad_dur=0.4"),
        ("ebur128", "metadata=1:peak=true"),
    ]
    integrated, momentary, peak = [], -math.inf, 0.0
    for frame in _filtered(frames, filters):
        if "lavfi.r128.I" in (values := frame.metadata):  # There is a reading every 100 ms.
            integrated.append(float(values["lavfi.r128.I"]))
            momentary = max(momentary, float(values["lavfi.r128.M"]))
            peak = float(values["lavfi.r128.true_peak"])
    before_padding = integrated[max(len(integrated) - 5, 3)]
    return Level(before_padding, momentary, 20 * math.log10(peak + 1e-3))


def _limited(
    blocks: Blocks, rate: int, gain: float, ceiling: float, release: int
) -> Iterator[np.ndarray]:
    """Apply ``gain``, and hold the samples under ``ceiling`` without delaying them. Both are dB."""
    limit = max(10 ** (ceiling / 20), 1 / 16)  # The filter allows no lower one.
    limiter = ("alimiter", f"limit={limit}:attack=5:release={release}:level=0:latency=1")
    frames = as_frames((block * np.float32(10 ** (gain / 20)) for block in blocks), rate)
    for frame in _filtered(frames, [limiter, ("aformat", "flt")]):
        yield frame.to_ndarray().reshape(frame.samples, -1)


def _filtered(frames: Iterable[Any], filters: list[tuple[str, str]]) -> Iterator[Any]:
    graph = av.filter.Graph()
    for frame in frames:
        if not graph.configured:
            source = graph.add_abuffer(
                format=frame.format.name, sample_rate=frame.rate, layout=frame.layout.name
            )
            chain = (graph.add(*filter) for filter in [*filters, ("abuffersink",)])
            graph.link_nodes(source, *chain).configure()
        graph.push(frame)
        yield from _drained(graph)
    graph.push(None)
    yield from _drained(graph)


def _drained(graph: Any) -> Iterator[Any]:
    try:
        while True:
            yield graph.pull()
    except (BlockingIOError, EOFError):
        return
