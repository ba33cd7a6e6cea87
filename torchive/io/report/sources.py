"""Open an output and its microphone at the track and channel that the record's line names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchive.io.reading import AudioReader, open_audio, open_devices
from torchive.io.writing import written_track


def open_microphone(mixture: Sequence[Path], channel: int, line: Mapping[str, Any]) -> AudioReader:
    return open_devices(mixture, [channel], line.get("settings", {}).get("track"))[0]


def open_output(
    path: Path, mixture: Sequence[Path], channel: int, line: Mapping[str, Any]
) -> AudioReader:
    """Open the channel of an output that belongs to ``channel`` of the mixture, or its first."""
    settings, kept = line.get("settings", {}), line.get("channels", ())
    track = written_track(path, mixture, settings.get("track"), settings.get("channels"))
    return open_audio(path, channels=[kept.index(channel) if channel in kept else 0], track=track)
