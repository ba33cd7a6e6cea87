"""Recordings, from one file or from one file for each microphone."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Self
from weakref import WeakSet

import numpy as np
import soundfile

from torchive.io._decoders import (
    Chunks,
    Decoder,
    SoundfileDecoder,
    Track,
    UncountedDecoder,
    check_track,
)
from torchive.io._errors import InputError, reading, warn
from torchive.io._headers import uncounted_audio
from torchive.io._kinds import expecting
from torchive.io._ogg import OggDecoder, chain

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

AUDIO_SUFFIXES = frozenset(
    ".3gp .aac .ac3 .aif .aifc .aiff .amb .ape .au .avi .bwf .caf .eac3 .flac .m2ts .m4a .m4b "  # noqa: SIM905
    ".m4v .mka .mkv .mov .mp2 .mp3 .mp4 .mpeg .mpg .mts .mxf .nist .oga .ogg .ogv .opus .rf64 "
    ".sph .w64 .wav .wave .webm .wma .wmv .wv".split()
)
"""The lower-case suffixes that mark a file in a folder as a recording."""

MAX_CHANNELS = 128
MIN_RATE, MAX_RATE = 1_000, 768_000
# Merged files may differ in length by the larger of these two.
_MAX_PADDING_SECONDS, _MAX_PADDING_SHARE = 1.0, 0.01
# A channel is low-passed if it has less than this share of the others' treble, over some seconds.
_LEAST_TREBLE, _TREBLE_SECONDS = 0.01, 5


class AudioReader:
    """A recording that is read in blocks, in constant memory. :func:`open_audio` makes one.

    Attributes:
        paths: the files, in the order of their channels.
        sample_rate: in hertz.
        channels: how many channels each block has.
        numbers: their numbers in the files, counted through from 0.
        frames: the exact length, or ``None`` if only decoding can tell.
        duration: the length in seconds, which may be an estimate or ``None``.
        seeks: whether reading from a later start skips what lies before it undecoded.
        lfe: the channels that a lossy surround codec has low-passed. They are not microphones.
    """

    def __init__(
        self, paths: Paths, *, channels: Sequence[int] | None = None, track: Track = None
    ) -> None:
        single = isinstance(paths, str | os.PathLike)
        self.paths = tuple(map(Path, [paths] if single else paths))  # type: ignore[arg-type]
        if not self.paths:
            raise InputError("no audio file was given.")
        track = valid_track(track)
        self._name = str(self.paths[0])
        if len(self.paths) > 1:
            self._name += f" (merged with {len(self.paths) - 1} more)"
        self._all = decoders = [d for path in self.paths for d in _open_decoders(path, track)]
        self.sample_rate = _common_rate(decoders)
        origins = [(decoder, i) for decoder in decoders for i in range(decoder.channels)]
        self.numbers = tuple(self._chosen(channels, len(origins)))
        self._origins = [origins[i] for i in self.numbers]
        self._decoders = list(dict.fromkeys(decoder for decoder, _ in self._origins))
        self._passes: WeakSet[Chunks] = WeakSet()
        self.channels = len(self._origins)
        self.frames = _common_length(self._decoders)
        self.duration = self.frames / self.sample_rate if self.frames else decoders[0].duration
        self.seeks = all(decoder.seeks for decoder in self._decoders)
        self.lfe = tuple(i for i, origin in enumerate(self._origins) if _is_low_passed(*origin))

    def blocks(self, frames: int, *, start: int = 0) -> Iterator[np.ndarray]:
        """Yield ``(channel, frames)`` float32 arrays from ``start``. The last may be shorter."""
        if frames < 1:
            raise ValueError(f"a block must have at least one frame, not {frames}.")
        if start < 0:
            raise ValueError(f"start counts frames from 0, so it cannot be {start}.")
        blocks = self._blocks(frames, start)
        self._passes.add(blocks)
        return blocks

    def _container(self) -> tuple[Decoder, list[int]]:
        """Return a stream of the film among the files, or else of the first, and those used."""
        main = next((decoder for decoder in self._all if decoder.in_film), self._decoders[0])
        used = [decoder for decoder in self._decoders if decoder.path == main.path] or [main]
        return main, [decoder.stream for decoder in used if decoder.stream is not None]

    def close(self) -> None:
        """Close the files of any pass that did not reach the end."""
        for blocks in list(self._passes):
            blocks.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _blocks(self, frames: int, done: int) -> Chunks:
        streams = {d: _in_blocks(d.chunks(done), frames) for d in self._decoders}
        try:
            while (block := self._next_block(streams)).size:
                self._check_finite(block, done)
                done += block.shape[1]
                yield block
        finally:
            for stream in streams.values():
                stream.close()
        if not done:
            raise _no_samples(self.paths[0])

    def _next_block(self, streams: dict[Decoder, Chunks]) -> np.ndarray:
        parts = {decoder: next(stream, None) for decoder, stream in streams.items()}
        length = max(0 if part is None else part.shape[1] for part in parts.values())
        block = np.zeros((self.channels, length), np.float32)
        for row, (decoder, channel) in zip(block, self._origins, strict=True):
            if (part := parts[decoder]) is not None:
                row[: part.shape[1]] = part[channel]
        return block

    def _chosen(self, channels: Sequence[int] | None, present: int) -> Sequence[int]:
        chosen = range(present) if channels is None else list(channels)
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"channels must name each wanted channel once, but is {chosen}.")
        _check_channels(self._name, chosen, present)
        if len(chosen) > MAX_CHANNELS:
            raise InputError(
                f"{self._name} has {len(chosen)} channels, and the limit is {MAX_CHANNELS}. "
                "Choose some with --channels."
            )
        return chosen

    def _check_finite(self, block: np.ndarray, start: int) -> None:
        finite = np.isfinite(block)
        if not finite.all():
            frame = int(finite.all(0).argmin())
            decoder, channel = self._origins[int(finite[:, frame].argmin())]
            raise InputError(
                f"{decoder.path} has NaN or infinite samples, first in channel {channel} at "
                f"{(start + frame) / self.sample_rate:.3f} s. Export it again, or leave that "
                "channel out with --channels."
            )


def open_audio(
    paths: Paths, *, channels: Sequence[int] | None = None, track: Track = None
) -> AudioReader:
    """Open a recording, to read it in blocks.

    Args:
        paths: an audio or video file, or the files of several microphones. They are merged in
            the order given: sort them with :func:`natural_key` if they come from a folder.
        channels: the channels to keep, numbered from 0 across all the files.
        track: the sound track of each file, counted from 0, or ``"all"`` to join the tracks as
            microphones. By default mono tracks are joined, and otherwise the widest is used.
    """
    return AudioReader(paths, channels=channels, track=track)


def open_devices(
    paths: Sequence[Path], channels: Sequence[int] | None = None, track: Track = None
) -> list[AudioReader]:
    """Open each file alone, for files that may differ in rate, length and start.

    ``channels`` and the readers' ``numbers`` count through all the files. A file with none of
    the channels is left out.
    """
    readers, first = [], 0
    for path in paths:
        reader = AudioReader(path, track=track)
        own = range(first, first := first + reader.channels)
        if chosen := [channel for channel in channels or own if channel in own]:
            if chosen != list(own):
                within = [channel - own.start for channel in chosen]
                reader = AudioReader(path, channels=within, track=track)
            reader.numbers = tuple(chosen)
            readers.append(reader)
    _check_channels(paths[0], channels or (), first)
    return readers


def valid_track(track: object) -> Track:
    """Return a choice of track as an ``int``, ``"all"`` or ``None``, or raise ``ValueError``."""
    if isinstance(track, Integral) and not isinstance(track, bool) and int(track) >= 0:
        return int(track)
    if track not in (None, "all"):
        raise ValueError(f"--track is a number from 0 up, or 'all', not {track!r}.")
    return None if track is None else "all"


def _check_channels(name: str | Path, channels: Iterable[int], present: int) -> None:
    for channel in channels:
        if not 0 <= channel < present:
            raise InputError(
                f"{name} has no channel {channel}: it has {present}, numbered from 0 to "
                f"{present - 1}."
            )


def read_audio(
    paths: Paths, *, channels: Sequence[int] | None = None, track: Track = None
) -> tuple[np.ndarray, int]:
    """Return a whole recording as ``(channel, time)`` float32, and its sample rate.

    The arguments are those of :func:`open_audio`.
    """
    with open_audio(paths, channels=channels, track=track) as reader:
        blocks = list(reader.blocks(reader.frames or 2**20))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1), reader.sample_rate


def _open_decoders(path: Path, track: Track) -> list[Decoder]:
    """Return the streams that make up the recording in ``path``: nearly always one."""
    with expecting("audio", path), reading(path):
        path.stat()
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the audio to a file first.")
        with path.open("rb") as file:
            head = file.read(4)
        if not head:
            raise InputError(f"{path} is empty (0 bytes).")
        # libsndfile reads MP3 too, but stops at its estimate of the length and prints to stderr.
        if not (head.startswith(b"ID3") or head[0] == 0xFF or path.suffix.lower() == ".mp3"):
            decoder: Decoder | None = None
            with suppress(soundfile.SoundFileError, TypeError):  # A name in .raw is a TypeError.
                if head != b"OggS":
                    audio = uncounted_audio(path)
                    decoder = UncountedDecoder(path, audio) if audio else SoundfileDecoder(path)
                elif links := chain(path):
                    decoder = OggDecoder(path, links)
            if decoder:
                check_track(path, track, 1)
                return [decoder]
        from torchive.io._ffmpeg import open_tracks  # FFmpeg is slow to import.

        return open_tracks(path, track)


def _is_low_passed(decoder: Decoder, channel: int) -> bool:
    """Measure the treble of a channel marked as LFE, since some encoders do not low-pass it."""
    if channel != decoder.lfe:
        return False
    with closing(_in_blocks(decoder.chunks(), decoder.sample_rate)) as seconds:
        sounding = islice(filter(np.any, seconds), _TREBLE_SECONDS)
        energies = (np.square(np.diff(x, 2), dtype=np.float64).sum(1) for x in sounding)
        treble = sum(energies, np.zeros(decoder.channels))
    if treble[channel] >= _LEAST_TREBLE * np.median(treble):
        return False
    warn(
        f"channel {channel} of {decoder.path} is a lossy surround file's LFE channel: it is "
        "low-passed, so it is no microphone. The commands leave it out unless --channels names it."
    )
    return True


def _in_blocks(chunks: Chunks, frames: int) -> Chunks:
    """Cut and join ``chunks`` into blocks of ``frames``."""
    pending: list[np.ndarray] = []
    missing = frames

    def take() -> np.ndarray:
        block = np.concatenate(pending, 1)
        pending.clear()
        return block

    with closing(chunks):
        for chunk in chunks:
            while chunk.shape[1] >= missing:
                pending.append(chunk[:, :missing])
                chunk, missing = chunk[:, missing:], frames
                yield take()
            pending.append(chunk)
            missing -= chunk.shape[1]
    if missing < frames:
        yield take()


def _common_rate(decoders: list[Decoder]) -> int:
    first = decoders[0]
    for decoder in decoders:
        if not MIN_RATE <= decoder.sample_rate <= MAX_RATE:
            raise InputError(
                f"{decoder.path} has a sample rate of {decoder.sample_rate} Hz, outside the "
                f"limits of {MIN_RATE} to {MAX_RATE} Hz. Resample it, or repair its header."
            )
        if decoder.sample_rate != first.sample_rate:
            raise InputError(
                f"files with different sample rates cannot be merged: {first.path} has "
                f"{first.sample_rate} Hz and {decoder.path} has {decoder.sample_rate} Hz. The "
                "microphones must share one clock: pass --sync for files from several devices."
            )
    return first.sample_rate


def _common_length(decoders: list[Decoder]) -> int | None:
    for decoder in decoders:
        if decoder.frames is None and len(decoders) > 1:
            decoder.frames = sum(chunk.shape[1] for chunk in decoder.chunks())
        if decoder.frames == 0:
            raise _no_samples(decoder.path)
    lengths = {decoder.frames: decoder.path for decoder in decoders if decoder.frames}
    if len(lengths) > 1:
        rate, shortest, longest = decoders[0].sample_rate, min(lengths), max(lengths)
        fact = (
            f"the merged files differ in length: {lengths[shortest]} is {longest - shortest} "
            f"samples ({(longest - shortest) / rate:.3f} s) shorter than {lengths[longest]}"
        )
        allowed = min(max(_MAX_PADDING_SECONDS * rate, _MAX_PADDING_SHARE * longest), longest / 4)
        if longest - shortest > allowed:
            raise InputError(
                f"{fact}. That is too much for the microphones of one recording: leave out the "
                "file that does not belong, or pass --sync for files from several devices."
            )
        warn(f"{fact}. Its end is filled with silence.")
    return max(lengths, default=None)


def _no_samples(path: Path) -> InputError:
    return InputError(f"{path} has a header but no samples: it is empty or truncated.")
