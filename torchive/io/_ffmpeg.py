"""Compressed audio and the audio of videos, decoded by FFmpeg."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from av.stream import Disposition

from torchive.io._decoders import Chunks, Decoder, Track, check_track
from torchive.io._errors import InputError, warn
from torchive.io._headers import is_truncated
from torchive.io._ogg import warn_of_opus_order

# These are seconds. Matroska rounds times to milliseconds, and a lost packet lasts 20 ms or more.
_SHORTEST_LEAD, _SHORTEST_GAP, _LONGEST_GAP = 0.002, 0.015, 3600
_LONGEST_OVERLAP = 0.1
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class FFmpegDecoder(Decoder):
    """A track on its container's clock: a late start and gaps are filled with silence."""

    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self.stream = path, stream.index
        self.sample_rate, self.channels = stream.rate, stream.layout.nb_channels
        self.frames = None
        container = stream.container
        kind = container.format.name.split(",")[0]
        self._exact = kind in ("mov", "flac") and bool(stream.duration)
        self._origin = start_of(container)
        covers = Disposition.attached_pic
        self.in_film = any(not video.disposition & covers for video in container.streams.video)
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
        with open_container(self.path) as container:
            try:
                for packet in container.demux(container.streams[self.stream]):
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
                        for piece in chain(self._silence(late, done), [_samples(frame)]):
                            if held is not None:
                                yield held
                            held = piece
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
            yield np.zeros((self.channels, min(self.sample_rate, frames - start)), np.float32)

    def _check_unchanged(self, frame: Any, done: int) -> None:
        if (frame.sample_rate, frame.layout.nb_channels) != (self.sample_rate, self.channels):
            raise InputError(
                f"{self.path} changes its sample rate or number of channels at "
                f"{done / self.sample_rate:.2f} s. Split it there, or convert it to WAV."
            )


def open_tracks(path: Path, track: Track) -> list[Decoder]:
    """Return the sound tracks to read as microphones: the chosen ones, or the likeliest."""
    with open_container(path) as container:
        streams = container.streams.audio
        if not streams:
            raise InputError(f"{path} has no audio track.")
        check_track(path, track, len(streams))
        readable = {n: s for n, s in enumerate(streams) if s.codec_context and s.rate}
        if not readable:
            raise _not_audio(path)
        if isinstance(track, int):
            if track not in readable:
                raise InputError(f"{path}: FFmpeg cannot decode track {track}. Choose another.")
            return [FFmpegDecoder(path, readable[track])]
        rates = {stream.rate for stream in readable.values()}
        if track == "all" and len(rates) > 1:
            raise InputError(
                f"the tracks of {path} have different sample rates, {sorted(rates)} Hz, so they "
                "cannot be joined. Choose one with --track N."
            )
        # Professional cameras store each microphone as a mono track.
        widths = {number: stream.layout.nb_channels for number, stream in readable.items()}
        if track == "all" or (len(rates) == 1 and set(widths.values()) == {1}):
            return [FFmpegDecoder(path, stream) for stream in readable.values()]
        widest = max(widths, key=widths.__getitem__)
        if len(readable) > 1:
            warn(
                f"{path} has {len(streams)} audio tracks, counted from 0. Track {widest}, with "
                f"{widths[widest]} channel{'s' * (widths[widest] > 1)}, is used. Choose another "
                "with --track N, or join them as microphones with --track all."
            )
        return [FFmpegDecoder(path, readable[widest])]


def open_container(path: Path, *, copy: bool = False) -> Any:
    """Open a file to read. To ``copy`` its packets, times that it lacks are filled in."""
    # A playlist under an audio file's name must not make FFmpeg go to the network.
    options = {"protocol_whitelist": "file"} | ({"fflags": "+genpts"} if copy else {})
    try:
        return av.open(
            f"file:{path.absolute()}", container_options=options, metadata_errors="ignore"
        )
    except av.FFmpegError as error:
        raise _not_audio(path) from error


def sound_streams(path: Path) -> list[int]:
    """Return the indices of the audio streams that FFmpeg can decode, and so can copy."""
    with open_container(path) as container:
        return [stream.index for stream in container.streams.audio if stream.codec_context]


def start_of(container: Any) -> float:
    """Return the time at which the earliest picture or sound starts, in seconds."""
    tracks = (*container.streams.audio, *container.streams.video)
    return min((_start(track) for track in tracks if track.start_time is not None), default=0.0)


def default_layout(channels: int) -> str:
    return f"{channels}c" if channels <= 8 else f"{channels} channels"


def as_frames(blocks: Iterable[np.ndarray], rate: int, start: int = 0) -> Iterator[Any]:
    """Turn ``(time, channel)`` float32 blocks into FFmpeg's frames, timed from sample ``start``."""
    for block in blocks:
        layout = default_layout(block.shape[1])
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "flt", layout)
        frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), start
        start += len(block)
        yield frame


def decode(file: IO[bytes]) -> Iterator[Any]:
    """Yield the audio frames of a file that was just written."""
    file.seek(0)
    with av.open(file, "r") as container:
        yield from container.decode(audio=0)


def _samples(frame: Any) -> np.ndarray:
    """Return a frame as ``(channel, time)`` float32. FFmpeg's converter stops at 64 channels."""
    dtype, planes = np.dtype(_SAMPLE_TYPES[frame.format.packed.name]), frame.planes
    count = frame.samples * frame.layout.nb_channels // len(planes)
    samples = np.array([np.frombuffer(plane, dtype, count) for plane in planes], np.float32)
    if dtype.kind != "f":
        samples = samples / 2.0 ** (8 * dtype.itemsize - 1) - (dtype.kind == "u")
    return samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T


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
