"""What the first stages find in a recording, without extracting anybody."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torchive.stages.recording import Recording, Source, recordings
from torchive.stages.screening import Finding, screen
from torchive.stages.synchronization.devices import Device, cut_short, find_devices, on_one_clock

_FEW = 4  # So many samples can share a channel's peak by chance, without any clipping.


def inspect(readers: Sequence[Source]) -> dict[str, Any]:
    """Return each channel's level and verdict, the clocks, and the findings, ready for JSON."""
    files = recordings(readers)
    devices = find_devices(files, 0)
    screened = screen(on_one_clock(files, devices, 0), 0)
    names = screened.recording.numbers
    findings = list(screened.findings)
    seconds = screened.seconds
    findings[:0] = [_clock_finding(device, names, seconds) for device in devices[1:]]
    channels = []
    for name, levels in zip(names, (row for file in files for row in _levels(file)), strict=True):
        faults = [finding.fault for finding in findings if name in finding.channels]
        faults = faults or ["dead"] * (levels["level_db"] is None)
        channels.append({"channel": name, **levels, "verdict": ", ".join(faults) or "healthy"})
    return {
        "sample_rate": screened.recording.sample_rate,
        "seconds": seconds,
        "channels": channels,
        "one_clock": len(devices) == 1,
        "clocks": [_clock(device, names) for device in devices],
        "findings": [asdict(finding) for finding in findings],
        "remarks": cut_short(files, devices, 0) + screened.remarks(denoised=False),
    }


def _levels(file: Recording) -> list[dict[str, float | None]]:
    """Return each channel's RMS and peak in dB of full scale, and its share of clipped samples."""
    energy = peak = at_peak = np.zeros(1)
    length = 0
    for block in file.blocks(10 * file.sample_rate):
        size, before = np.abs(block), peak
        peak = np.maximum(peak, size.max(1))
        at_peak = at_peak * (before >= 0.9999 * peak) + (size >= 0.9999 * peak[:, None]).sum(1)
        energy, length = energy + np.square(block, dtype=np.float64).sum(1), length + block.shape[1]
    return [
        {
            "level_db": round(10 * float(np.log10(total / length)), 1) if top else None,
            "peak_db": round(20 * float(np.log10(top)), 1) if top else None,
            "clipped": float(count / length) if top and count > _FEW else 0.0,
        }
        for total, top, count in zip(energy, peak, at_peak, strict=True)
    ]


def _clock(device: Device, names: Sequence[int]) -> dict[str, Any]:
    clock = device.clock
    return {
        "channels": sorted(names[channel] for channel in device.channels),
        "offset_seconds": round(float(clock.lag(np.zeros(1))[0]), 5) if clock else 0.0,
        "drift_ppm": round(clock.drift * 1e6, 1) if clock else 0.0,
        "jumps": [[round(time, 1), round(size, 5)] for time, size in clock.jumps] if clock else [],
    }


def _clock_finding(device: Device, names: Sequence[int], seconds: float) -> Finding:
    clock = _clock(device, names)
    numbers = ", ".join(map(str, clock["channels"]))
    who = f"channels {numbers} are" if len(device.channels) > 1 else f"channel {numbers} is"
    jumps = "".join(f", a jump of {1000 * size:+.0f} ms at {at:g} s" for at, size in clock["jumps"])
    message = (
        f"{who} on another clock, with an offset of {clock['offset_seconds']:+.3f} s{jumps} and a "
        f"drift of {clock['drift_ppm']:+g} ppm: pass --sync (sync=True)"
    )
    return Finding(tuple(clock["channels"]), "clock", ((0.0, seconds),), message)
