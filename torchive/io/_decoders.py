"""One audio stream of one file, decoded by libsndfile where it can."""

import io
import os
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Literal

import numpy as np
import soundfile

from torchive.io._errors import InputError, warn
from torchive.io._headers import Uncounted, is_truncated

Chunks = Generator[np.ndarray, None, None]
Track = int | Literal["all"] | None
_CHUNK = 4096  # frames; also the most that is lost before the cut in a truncated FLAC file
_PCM_SUBTYPES = {
    "PCM_S8",
    "PCM_U8",
    "PCM_16",
    "PCM_24",
    "PCM_32",
    "FLOAT",
    "DOUBLE",
    "ULAW",
    "ALAW",
}


class Decoder:
    """A stream that can be read from its start any number of times. It holds no file open."""

    path: Path
    sample_rate: int
    channels: int
    frames: int | None  # exact, or None
    duration: float | None  # from the header, so perhaps an estimate
    lfe: int | None = None  # the channel that a lossy codec may have low-passed
    seeks = False  # whether ``_read`` can start at a later frame
    stream: int | None = None  # its index in the container, if FFmpeg reads it
    in_film = False  # whether the container has a moving picture
    _warned: tuple[str, ...] = ()

    def _read(self, done: int) -> Chunks:
        """Yield the chunks after the first ``done`` frames, which is 0 unless ``seeks`` is set."""
        raise NotImplementedError

    def chunks(self, start: int = 0) -> Chunks:
        """Yield ``(channel, time)`` float32 arrays of any length, from the frame ``start`` on."""
        done = start if self.seeks and start < (self.frames or 0) else 0
        with closing(self._read(done)) as chunks:
            for chunk in chunks:
                if (done := done + chunk.shape[1]) > start:
                    yield chunk[:, start - done :]

    def warn_once(self, topic: str, problem: str) -> None:
        if topic not in self._warned:
            self._warned += (topic,)
            warn(f"{self.path} {problem}")

    def warn_truncated(self, frames: int) -> None:
        self.warn_once(
            "truncated",
            f"is truncated: it breaks off after {frames / self.sample_rate:.2f} s, and only that "
            "much is used. Copy it again if you have the original.",
        )

    def damaged(self, frames: int) -> InputError:
        return InputError(
            f"{self.path} is damaged or truncated: it cannot be decoded past "
            f"{frames / self.sample_rate:.2f} s. Copy it again if you have the original."
        )


def check_track(path: Path, track: Track, present: int) -> None:
    if isinstance(track, int) and track >= present:
        tracks = "only track 0" if present == 1 else f"tracks 0 to {present - 1}"
        raise InputError(f"{path} has no sound track {track}: it has {tracks}.")


class Sequential(soundfile.SoundFile):
    """A ``SoundFile`` that does not seek after every read, which fails in compressed streams."""

    def __init__(self, file: Path | io.RawIOBase, *layout: int | str) -> None:
        encode = str if os.name == "nt" else os.fsencode
        super().__init__(encode(file) if isinstance(file, Path) else file, "r", *layout)

    def seekable(self) -> bool:
        return False


class SoundfileDecoder(Decoder):
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            self.sample_rate, self.channels = file.samplerate, file.channels
            self.frames = file.frames if file.frames < 2**62 else None
            self.duration = None if self.frames is None else self.frames / self.sample_rate
            self._truncated = is_truncated(path)
            if file.format == "FLAC" and self.frames:
                try:
                    file.seek(self.frames - 1)
                    file.read(1)
                except soundfile.SoundFileError:
                    self._truncated, self.frames = True, None
            elif file.format == "OGG" and self._truncated:
                self.frames = None
            self.seeks = bool(self.frames) and file.subtype in _PCM_SUBTYPES
        if self._truncated and self.frames:
            self.warn_truncated(self.frames)

    def _open(self) -> Sequential:
        return Sequential(self.path)

    def _read(self, done: int) -> Chunks:
        truncated = self._truncated
        try:
            with self._open() as file:
                if done:
                    file.seek(done)
                while len(chunk := file.read(_CHUNK, dtype="float32", always_2d=True)):
                    done += len(chunk)
                    yield chunk.T
        except soundfile.SoundFileError:
            truncated = True
        if self.frames not in (None, done) or (truncated and not done):
            raise self.damaged(done)
        if truncated:
            self.warn_truncated(done)


class UncountedDecoder(SoundfileDecoder):
    """Plain samples that are read wherever they lie, whatever length the header gives."""

    def __init__(self, path: Path, audio: Uncounted) -> None:
        self.path, self._place = path, audio.place
        with Sequential(path) as file:
            self.sample_rate, self.channels = file.samplerate, file.channels
            self._layout = (file.samplerate, file.channels, file.subtype, audio.endian, "RAW")
            if file.subtype not in _PCM_SUBTYPES:
                raise self.damaged(0)
        super().__init__(path)
        if not audio.piped:
            warn(
                f"{path} holds more audio than its header counts: the recording was not closed "
                "properly, or passed 4 GB. It is read to the end of the file."
            )

    def _open(self) -> Sequential:
        return Sequential(ByteRange(self.path, self._place), *self._layout)


class ByteRange(io.RawIOBase):
    """A part of a file, read as if it were a whole file. It keeps no file open."""

    def __init__(self, path: Path, place: range) -> None:
        self._path, self._place, self._position = path, place, 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, len(self._place))[whence]
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        wanted = self._place[self._position : self._position + len(buffer)]
        with self._path.open("rb") as file:
            file.seek(wanted.start)
            data = file.read(len(wanted))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
