"""Sort channels by their clocks, and resample them onto the reference's."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import soxr
import torch

from torchive.functional.frames import ShortFrames
from torchive.stages.recording import Buffer, Recording
from torchive.stages.synchronization.tracking import Clock, measure

_PIECE = 10  # seconds that are resampled at a time
_CUT = 0.5  # seconds of another file that may be missing from the output without a warning


class Device(NamedTuple):
    """Channels that share a clock, counted across all files. The reference's clock is None."""

    channels: list[int]
    clock: Clock | None


def synchronized(files: Sequence[Recording], reference: int) -> Recording:
    """Return the channels of all files with the rate, length and timing of channel ``reference``.

    A channel is zero while its device does not record. A lone file on one clock stays as it is.
    """
    devices = find_devices(files, reference)
    for line in cut_short(files, devices, reference):
        warnings.warn(line, stacklevel=2)
    return on_one_clock(files, devices, reference)


def cut_short(files: Sequence[Recording], devices: list[Device], reference: int) -> list[str]:
    """Return a line for each device that records before the reference's file starts, or after."""
    origins, lines = _origins(files), []
    base = origins[reference][0]
    for channels, clock in devices:
        for file in files:
            own = [origins[channel][1] for channel in channels if origins[channel][0] is file]
            if file is base or not own:
                continue
            edges = np.array([0, (base.frames or 0) / base.sample_rate])
            start, end = edges + (clock.lag(edges) if clock else 0)
            after = file.frames / file.sample_rate - end if file.frames and base.frames else 0
            parts = [
                f"{side} {n:.1f} s" for side, n in (("first", start), ("last", after)) if n > _CUT
            ]
            if parts:
                number = file.numbers[own[0]]
                lines.append(
                    f"the output is as long as the reference channel's file, so it lacks the "
                    f"{' and the '.join(parts)} of the file with channel {number}. To keep that, "
                    f"give that file first, or pass --reference-channel {number}."
                )
    return lines


def on_one_clock(files: Sequence[Recording], devices: list[Device], reference: int) -> Recording:
    """Do what :func:`synchronized` does, for devices that have been found."""
    origins = _origins(files)
    base = origins[reference][0]
    if len(files) == 1 and len(devices) == 1:
        return base
    clocks = {channel: clock for channels, clock in devices for channel in channels}
    rate, timer = base.sample_rate, at_rate(base, [0], base.sample_rate)
    # The channels of one file and one clock are read together.
    parts: dict[tuple[int, int], list[int]] = {}
    for channel, (file, _) in enumerate(origins):
        parts.setdefault((id(file), id(clocks[channel])), []).append(channel)

    def pieces() -> Iterator[np.ndarray]:
        buffers = [
            Buffer(at_rate(origins[part[0]][0], [origins[c][1] for c in part], rate))
            for part in parts.values()
        ]
        start = 0
        for block in timer.blocks(_PIECE * rate):
            piece = np.empty((len(origins), block.shape[1]), np.float32)
            for part, buffer in zip(parts.values(), buffers, strict=True):
                piece[part] = _retimed(buffer, clocks[part[0]], start, block.shape[1])
            start += block.shape[1]
            yield piece

    numbers = tuple(number for file in files for number in file.numbers)
    return Recording(pieces, rate, numbers, base.frames, cached=True)


def find_devices(files: Sequence[Recording], reference: int) -> list[Device]:
    """Return the reference's device, and then the others.

    A channel that shares no sound with the rest stays with its neighbour, for screening to name.
    """
    origins = _origins(files)
    rate = origins[reference][0].sample_rate
    mono = [at_rate(file, [channel], rate) for file, channel in origins]
    others = [channel for channel in range(len(mono)) if channel != reference]
    # If the reference shares no sound with any channel, the next one of its file stands in for it.
    spares = [c for c in others if origins[c][0] is origins[reference][0]][:1]
    for anchor in [reference, *spares]:
        devices = [Device(sorted({reference, anchor}, key=lambda c: c != anchor), None)]
        latest, matched = devices[0], False
        for channel in (c for c in others if c != anchor):
            clock = measure(mono[channel], mono[latest.channels[0]])
            if latest is not devices[0] and not (clock and clock.shared):
                clock = measure(mono[channel], mono[anchor])
                latest = devices[0] if clock else latest
            if clock and not clock.shared:
                devices.append(latest := Device([], clock))
            latest.channels.append(channel)
            matched = matched or clock is not None
        if matched:
            break
    return devices


def _origins(files: Sequence[Recording]) -> list[tuple[Recording, int]]:
    return [(file, channel) for file in files for channel in range(file.channels)]


def at_rate(file: Recording, channels: list[int], rate: int) -> Recording:
    """Return some of a file's channels, resampled from its nominal rate."""

    def pieces() -> Iterator[np.ndarray]:
        blocks = (block[channels].astype(np.float32) for block in file.blocks(file.sample_rate))
        if file.sample_rate == rate:
            yield from blocks
            return
        stream = soxr.ResampleStream(file.sample_rate, rate, len(channels))
        for block in blocks:
            yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
        yield stream.resample_chunk(np.zeros((0, len(channels)), np.float32), last=True).T

    return Recording(pieces, rate, tuple(channels), cached=True)


def _retimed(buffer: Buffer, clock: Clock | None, start: int, count: int) -> np.ndarray:
    """Return what a device recorded during some of the reference's samples.

    Each short frame is cut at the nearest sample, and a phase ramp delays it by the fraction.
    """
    if clock is None:
        return buffer.padded(start, start + count)
    rate = buffer.source.sample_rate
    frames = ShortFrames(rate, 2)
    centres = start + frames.hop * np.arange(frames.count(count))
    exact = centres - frames.hop + rate * clock.lag(centres / rate)
    firsts, size = np.round(exact).astype(np.int64), 2 * frames.hop
    cut = []
    # After a long jump, the samples between its two sides are not read.
    for run in np.split(firsts, np.flatnonzero(np.abs(np.diff(firsts)) > rate) + 1):
        low = int(run.min()) - rate // 10  # The next piece's first frame overlaps this one.
        samples = torch.from_numpy(buffer.padded(low, int(run.max()) + size))
        cut.append(samples.unfold(1, size, 1)[:, run - low])
    pieces = torch.cat(cut, 1)
    spectra = torch.fft.rfft(pieces * frames.window(pieces).flatten())
    turn = torch.outer(torch.from_numpy(exact - firsts).float(), torch.fft.rfftfreq(size))
    spectra *= torch.polar(torch.ones_like(turn), 2 * math.pi * turn)
    return frames.synthesize(spectra, count).numpy()
