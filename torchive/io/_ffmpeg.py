"""Compressed audio and the audio of videos, decoded by FFmpeg."""

from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from torchive.io._decoders import Chunks, Decoder
from torchive.io._errors import InputError, warn
from torchive.io._headers import is_truncated
from torchive.io._ogg import warn_of_opus_order

# These are seconds. Matroska rounds times to milliseconds, and a lost packet lasts 20 ms or more.
_SHORTEST_LEAD, _SHORTEST_GAP, _LONGEST_GAP = 0.002, 0.015, 3600
_LONGEST_OVERLAP = 0.1


class FFmpegDecoder(Decoder):
    """A track on its container's clock: a late start and gaps are filled with silence."""

    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self._index = path, stream.index
        self.sample_rate, self.channels = stream.rate, stream.layout.nb_channels
        self.frames = None
        container = stream.container
        kind = container.format.name.split(",")[0]
        self._exact = kind in ("mov", "flac") and bool(stream.duration)
        tracks = (*container.streams.audio, *container.streams.video)
        self._origin = min((_start(s) for s in tracks if s.start_time is not None), default=0.0)
        lead = _start(stream) - self._origin
        length = _duration(stream)
        self.duration = length and length + (lead if lead >= _SHORTEST_LEAD else 0)
        codec, names = stream.codec_context.codec, [c.name for c in stream.layout.channels]
        if "LFE" in names and codec.lossy:
            self.lfe = names.index("LFE")
        if "opus" in codec.name and "FC" in names:
            warn_of_opus_order(path, self.channels)
        # Without a header that counts frames, a raw stream's length is a guess from its bit rate.
        self._trusted = (
            self._exact
            or (kind == "matroska" and (len(container.streams) == 1 or _tag(stream) is not None))
            or (kind == "mp3" and bool(stream.start_time))
        )

    def _read(self, done: int) -> Chunks:
        declared = round((self.duration or 0) * self.sample_rate)
        broken, held, early = False, None, False
        with _open_container(self.path) as container:
            interleave = av.AudioResampler(format="flt")
            try:
                for packet in container.demux(container.streams[self._index]):
                    try:
                        frames = packet.decode()
                    except av.FFmpegError:
                        broken = True  # The file is truncated, or damaged if frames follow.
                        continue
                    for frame in frames:
                        if broken:
                            raise self.damaged(done)
                        self._check_unchanged(frame, done)
                        late = self._lateness(frame, done)
                        early = early or late < -_LONGEST_OVERLAP * self.sample_rate
                        pieces = [flat.to_ndarray() for flat in interleave.resample(frame)]
                        for piece in chain(self._silence(late, done), pieces):
                            if held is not None:
                                yield held
                            held = piece.reshape(-1, self.channels).T
                            done += held.shape[1]
            except av.FFmpegError:
                broken = True
        if held is None:
            raise self.damaged(0)
        padding = done - declared  # AAC pads its last frame.
        yield held[:, :-padding] if self._exact and 0 < padding < held.shape[1] else held
        if early:
            warn(
                f"{self.path} holds more audio than its times allow. All of it is used, so the "
                "output slips against the video."
            )
        short = self._trusted and done < declared - 0.25 * self.sample_rate
        if short or broken or is_truncated(self.path):
            self.warn_truncated(done)

    def _lateness(self, frame: Any, done: int) -> int:
        """Return by how many frames the container puts ``frame`` after those before it."""
        late = 0 if frame.time is None else frame.time - self._origin - done / self.sample_rate
        if late > _LONGEST_GAP:
            raise InputError(
                f"{self.path} has a gap of {late:.0f} s at {done / self.sample_rate:.2f} s, and "
                f"the limit is {_LONGEST_GAP} s. Its times may be damaged: convert it to WAV."
            )
        is_real = abs(late) >= (_SHORTEST_GAP if done else _SHORTEST_LEAD)
        return round(late * self.sample_rate) if is_real else 0

    def _silence(self, frames: int, done: int) -> Chunks:
        if frames > 0 and done:
            length, time = frames / self.sample_rate, done / self.sample_rate
            gap = f"has no audio for {length:.3f} s at {time:.2f} s"
            self.warn_once("gap", f"{gap}. Such gaps are filled with silence.")
        for start in range(0, frames, self.sample_rate):
            yield np.zeros(min(self.sample_rate, frames - start) * self.channels, np.float32)

    def _check_unchanged(self, frame: Any, done: int) -> None:
        if (frame.sample_rate, frame.layout.nb_channels) != (self.sample_rate, self.channels):
            raise InputError(
                f"{self.path} changes its sample rate or number of channels at "
                f"{done / self.sample_rate:.2f} s. Split it there, or convert it to WAV."
            )


def open_tracks(path: Path) -> list[Decoder]:
    with _open_container(path) as container:
        if not container.streams.audio:
            raise InputError(f"{path} has no audio track.")
        streams = [s for s in container.streams.audio if s.codec_context and s.rate]
        if not streams:
            raise _not_audio(path)
        tracks: list[Decoder] = [FFmpegDecoder(path, stream) for stream in streams]
    # Professional cameras store each microphone as a mono track.
    if all((track.channels, track.sample_rate) == (1, tracks[0].sample_rate) for track in tracks):
        return tracks
    widest = max(tracks, key=lambda track: track.channels)
    if len(tracks) > 1:
        warn(
            f"{path} has {len(tracks)} audio tracks. Track {tracks.index(widest) + 1}, with "
            f"{widest.channels} channels, is used."
        )
    return [widest]


def _open_container(path: Path) -> Any:
    try:
        # A playlist under an audio file's name must not make FFmpeg go to the network.
        return av.open(
            f"file:{path.absolute()}",
            container_options={"protocol_whitelist": "file"},
            metadata_errors="ignore",
        )
    except av.FFmpegError as error:
        raise _not_audio(path) from error


def _not_audio(path: Path) -> InputError:
    return InputError(
        f"{path} cannot be read as audio: it is not an audio or video file, or it is truncated "
        "or damaged. Check that it plays."
    )


def _start(stream: Any) -> float:
    return float((stream.start_time or 0) * stream.time_base)


def _duration(stream: Any) -> float | None:
    if stream.duration:
        return float(stream.duration * stream.time_base)
    end = _tag(stream) or (stream.container.duration or 0) / 1e6
    return end - _start(stream) if end else None


def _tag(stream: Any) -> float | None:
    """Return the time at which a Matroska track says that it ends."""
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        return None
    return 3600 * hours + 60 * minutes + seconds
