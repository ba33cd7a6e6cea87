"""One audio stream of one file, decoded by libsndfile where it can."""

import io
import os
import warnings
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import numpy as np
import soundfile

from torchive.io._errors import InputError, reading
from torchive.io._headers import is_cut_short

Chunks = Generator[np.ndarray, None, None]
_CHUNK = 4096  # frames; also the most that is lost before the cut in a truncated FLAC file
_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_SAMPLE_BYTES |= {"ULAW": 1, "ALAW": 1}


class Decoder:
    """A stream that can be read from its start any number of times. It holds no file open."""

    path: Path
    sample_rate: int
    channels: int
    frames: int | None  # exact, or None
    duration: float | None  # the header's word, which may be an estimate
    lfe: int | None = None  # the channel that a lossy codec may have low-passed
    seeks = False  # whether ``chunks_from`` skips without decoding
    _warned = False

    def chunks(self) -> Chunks:
        """Yield ``(channel, time)`` float32 arrays of any length."""
        raise NotImplementedError

    def chunks_from(self, start: int) -> Chunks:
        """Yield the chunks from the frame ``start`` on."""
        with closing(self.chunks()) as chunks:
            for chunk in chunks:
                if start < chunk.shape[1]:
                    yield chunk[:, max(start, 0) :]
                start -= chunk.shape[1]

    def warn_truncated(self, frames: int) -> None:
        if frames and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self.path} is truncated: it breaks off after {frames / self.sample_rate:.2f} s, "
                "and only that much is used. Copy it again if you have the original.",
                stacklevel=2,
            )

    def damaged(self, frames: int) -> InputError:
        return InputError(
            f"{self.path} is damaged or truncated: it cannot be decoded past "
            f"{frames / self.sample_rate:.2f} s. Copy it again if you have the original."
        )


class Sequential(soundfile.SoundFile):
    """soundfile seeks after every read, which upsets compressed streams. This one does not."""

    def __init__(self, file: Path | io.RawIOBase) -> None:
        encode = str if os.name == "nt" else os.fsencode
        super().__init__(encode(file) if isinstance(file, Path) else file)

    def seekable(self) -> bool:
        return False


class SoundfileDecoder(Decoder):
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            self.sample_rate, self.channels = file.samplerate, file.channels
            self.frames = file.frames if file.frames < 2**62 else None
            self.duration = None if self.frames is None else self.frames / self.sample_rate
            self._cut = is_cut_short(path)
            if file.format == "FLAC" and self.frames:
                try:
                    file.seek(self.frames - 1)
                    file.read(1)
                except soundfile.SoundFileError:
                    self._cut, self.frames = True, None
            elif file.format == "OGG" and self._cut:
                self.frames = None
            self.seeks = bool(self.frames) and file.subtype in _SAMPLE_BYTES
        if self._cut and self.frames:
            self.warn_truncated(self.frames)

    def _open(self) -> Sequential:
        return Sequential(self.path)

    def chunks(self) -> Chunks:
        return self._read(0)

    def chunks_from(self, start: int) -> Chunks:
        can_seek = self.seeks and start < (self.frames or 0)
        return self._read(start) if can_seek else super().chunks_from(start)

    def _read(self, done: int) -> Chunks:
        cut = self._cut
        try:
            with self._open() as file:
                if done:
                    file.seek(done)
                while len(chunk := file.read(_CHUNK, dtype="float32", always_2d=True)):
                    done += len(chunk)
                    yield chunk.T
        except soundfile.SoundFileError:
            cut = True
        if (self.frames is not None and done != self.frames) or (cut and not done):
            raise self.damaged(done)
        if cut:
            self.warn_truncated(done)


class UnclosedWavDecoder(Decoder):
    """A WAV file that is read to its end, whatever length its header gives."""

    def __init__(self, path: Path, start: int) -> None:
        self.path, self._start = path, start
        with Sequential(path) as file:
            self.sample_rate, self.channels = file.samplerate, file.channels
            self._subtype = file.subtype
        if self._subtype not in _SAMPLE_BYTES:
            raise self.damaged(0)
        self._frame_bytes = self.channels * _SAMPLE_BYTES[self._subtype]
        self.frames = (path.stat().st_size - start) // self._frame_bytes
        self.duration = self.frames / self.sample_rate
        warnings.warn(
            f"{path} holds more audio than its header counts: the recording was not closed "
            "properly, or passed 4 GB. It is read to the end of the file.",
            stacklevel=2,
        )

    def chunks(self) -> Chunks:
        layout = (self.sample_rate, self.channels, self._subtype, "LITTLE", "RAW")
        frames = self.frames or 0
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self._start)
            for done in range(0, frames, _CHUNK):
                data = file.read(min(_CHUNK, frames - done) * self._frame_bytes)
                with soundfile.SoundFile(io.BytesIO(data), "r", *layout) as raw:
                    yield raw.read(dtype="float32", always_2d=True).T
