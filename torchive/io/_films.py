"""Write new sound into a container, beside a film's other streams, which are copied unchanged."""

import heapq
import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from av.stream import Discard, Disposition

from torchive.io._errors import InputError, warn
from torchive.io._ffmpeg import as_frames, default_layout, open_container, start_of

_TEXT_CODECS = {"matroska": "srt", "webm": "webvtt", "mp4": "mov_text", "mov": "mov_text"}
_BITS_PER_SECOND = {"aac": 192_000, "libopus": 128_000}  # for each channel
_TRACK_TAGS = ("language", "title", "name", "handler_name")  # The others describe the old sound.


class Muxer:
    """Writes one sound track, in the place of some tracks of ``source`` if that is given.

    Args:
        path: the output's name, for messages.
        format, codec: FFmpeg's names of the container and of the sound's encoder.
        replaced: the indices of the streams of ``source`` that the new sound was made from.
    """

    def __init__(
        self,
        path: Path,
        format: str,
        codec: str,
        source: Path | None = None,
        replaced: Iterable[int] = (),
    ) -> None:
        self._path, self._format, self._codec = path, format, codec
        self._source, self._replaced = source, sorted(replaced)
        self._copied: set[int] = set()
        self._converted: set[int] = set()
        self._losses: list[str] = []
        if source:
            with open_container(source) as film:
                for stream in film.streams:
                    self._plan(stream)

    def check(self, rate: int, channels: int) -> None:
        """Raise ``InputError`` if the container's header cannot be written."""
        with self._started(None, rate, channels):
            pass

    def write(
        self, file: IO[bytes], blocks: Iterable[np.ndarray], rate: int, channels: int
    ) -> None:
        """Write the whole container. ``blocks`` are ``(time, channel)``."""
        with self._started(file, rate, channels) as (film, sound, targets):
            # The reader's first sample lies at the film's start, so the new sound begins there.
            frames = as_frames(blocks, rate, round(start_of(film) * rate) if film else 0)
            new = (packet for frame in chain(frames, [None]) for packet in sound.encode(frame))
            # Merging in order of time keeps the muxer from holding packets in memory.
            for packet in heapq.merge(self._packets(film, targets), new, key=_time):
                sound.container.mux(packet)
        for loss in self._losses:
            warn(loss)

    @contextmanager
    def _started(
        self, file: IO[bytes] | None, rate: int, channels: int
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Write the header. Yield the source, the new sound, and the other streams by old index."""
        try:
            with ExitStack() as stack:
                film = self._source and stack.enter_context(open_container(self._source, copy=True))
                output = stack.enter_context(self._open(file, rate))
                if film:
                    targets = self._add_streams(film, output, rate, channels)
                    sound = targets.pop(self._replaced[0])
                else:
                    sound, targets = self._add_sound(output, rate, channels), {}
                output.start_encoding()
                yield film, sound, targets
        except av.FFmpegError as error:
            raise InputError(
                f"cannot write {self._path}: FFmpeg cannot put {channels}-channel audio at {rate} "
                f"Hz{f' and the streams of {self._source}' if self._source else ''} in that "
                f"container ({error.strerror}). Write .mkv, .mov or .wav instead."
            ) from None

    @contextmanager
    def _open(self, file: IO[bytes] | None, rate: int) -> Iterator[Any]:
        """Yield the output. Without a file it is a trial of the header, which may fail to end."""
        # Without "bitexact", Matroska gets random ids, and equal outputs are not equal files.
        # MP4 would round the sound's start and length to milliseconds.
        options = {"fflags": "+bitexact", "movie_timescale": str(rate)}
        output = av.open(file or io.BytesIO(), "w", self._format, container_options=options)
        try:
            yield output
            if file:
                output.close()
        finally:
            with suppress(av.FFmpegError, OSError):
                output.close()

    def _plan(self, stream: Any) -> None:
        """Decide whether a stream is copied, converted or left out, or refuse the container."""
        # The muxer makes QuickTime's timecode and chapter tracks anew. Demuxers discard the latter.
        is_remade = stream.discard == Discard.all or "timecode" in stream.metadata
        if stream.index in self._replaced or (stream.type == "data" and is_remade):
            return
        codec = stream.codec_context and stream.codec_context.codec
        what = f"the {codec.canonical_name + ' ' if codec else ''}{stream.type} stream"
        what += f" {stream.index} of {self._source}"
        if self._holds(stream):
            self._copied.add(stream.index)
        elif codec and codec.text_sub and self._format in _TEXT_CODECS:
            self._converted.add(stream.index)
        elif codec and not stream.disposition & Disposition.attached_pic:
            raise InputError(
                f"cannot write {self._path}: that container does not hold {what}, which is copied "
                "and never encoded again. Use --format same, or write .mkv."
            )
        else:
            self._losses.append(f"{self._path} lacks {what}, which cannot be copied into it.")

    def _holds(self, stream: Any) -> bool:
        if stream.type == "data" and not stream.name:  # FFmpeg would write an unreadable track.
            return False
        try:
            with self._open(None, 48000) as output:
                self._add_copy(output, stream)
                self._add_sound(output, 48000, 1)
                output.start_encoding()
        except (av.FFmpegError, ValueError):
            return False
        return True

    def _add_streams(self, film: Any, output: Any, rate: int, channels: int) -> dict[int, Any]:
        output.metadata.update(film.metadata)
        output.set_chapters(film.chapters())
        targets = {}
        for stream in film.streams:
            if stream.index == self._replaced[0]:
                target = self._add_sound(output, rate, channels)
            elif stream.index in self._copied:
                target = self._add_copy(output, stream)
            elif stream.index in self._converted:
                target = self._add_subtitles(output, stream)
            else:
                continue
            targets[stream.index], target.disposition = target, stream.disposition
            for tag, value in stream.metadata.items():
                if stream.index in self._copied or tag.lower() in _TRACK_TAGS:
                    target.metadata["title" if tag == "name" else tag] = value
            if stream.type == "video":  # The muxer takes the timecode and reel from the picture.
                for data in film.streams.data:
                    tags = data.metadata.keys() & {"timecode", "reel_name"}
                    target.metadata.update({tag: data.metadata[tag] for tag in tags})
        return targets

    def _packets(self, film: Any, targets: dict[int, Any]) -> Iterator[Any]:
        """Yield the packets of the film that go into the output."""
        for packet in film.demux() if targets else ():
            index = packet.stream.index
            if index in self._converted and packet.size:
                packet = _converted(packet, targets[index])
            if index in targets and packet.size:
                packet.stream = targets[index]
                yield packet

    def _add_sound(self, output: Any, rate: int, channels: int) -> Any:
        rates = av.Codec(self._codec, "w").audio_rates or [rate]
        rate = min((allowed for allowed in rates if allowed >= rate), default=max(rates))
        sound = output.add_stream(self._codec, rate, layout=default_layout(channels))
        if self._codec in _BITS_PER_SECOND:
            sound.bit_rate = channels * min(_BITS_PER_SECOND[self._codec], 4 * rate)
        if self._codec == "libopus" and channels > 2:
            sound.options = {"mapping_family": "255"}  # Keep the channels apart and in order.
        return sound

    def _add_copy(self, output: Any, stream: Any) -> Any:
        copy = output.add_stream_from_template(stream, opaque=True)
        if stream.type == "video":
            # A timecode needs the frame rate, and Apple's players need tags such as "hvc1".
            copy.codec_context.framerate = stream.average_rate or stream.guessed_rate or 0
            copy.codec_context.sample_aspect_ratio = stream.sample_aspect_ratio or 0
            is_quicktime = self._format in ("mp4", "mov") and "mov" in stream.container.format.name
            if is_quicktime and stream.codec_tag.isalnum():
                copy.codec_tag = stream.codec_tag
        return copy

    def _add_subtitles(self, output: Any, stream: Any) -> Any:
        subtitles = output.add_stream(_TEXT_CODECS[self._format], time_base=Fraction(1, 1000))
        stream.codec_context.open(strict=False)
        subtitles.codec_context.subtitle_header = stream.codec_context.subtitle_header
        return subtitles


def _converted(packet: Any, target: Any) -> Any:
    """Return a subtitle in the target's text format, or an empty packet if it has no text."""
    if not (subtitle := packet.stream.codec_context.decode2(packet)):
        return av.Packet()
    new = target.codec_context.encode_subtitle(subtitle)
    new.pts = new.dts = packet.pts
    new.duration, new.time_base = packet.duration, packet.time_base
    return new


def _time(packet: Any) -> Fraction:
    return Fraction((packet.dts or packet.pts or 0) * packet.time_base)
