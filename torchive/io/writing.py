"""Audio files that appear whole or not at all, and never clip."""

import io
import math
import os
import struct
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from torchive.io._errors import InputError, warn
from torchive.io.atomic import atomic_file, naming
from torchive.io.reading import MAX_CHANNELS


class _Encoding(NamedTuple):
    format: str
    subtype: str
    ceiling: float  # the highest peak that does not clip, less 1 dB for a lossy codec's overshoot


_ENCODINGS = {
    ".aif": _Encoding("AIFF", "PCM_24", 1.0),
    ".aiff": _Encoding("AIFF", "PCM_24", 1.0),
    ".caf": _Encoding("CAF", "FLOAT", math.inf),
    ".flac": _Encoding("FLAC", "PCM_24", 1.0),
    ".mp3": _Encoding("MP3", "MPEG_LAYER_III", 0.89),
    ".ogg": _Encoding("OGG", "VORBIS", 0.89),
    ".opus": _Encoding("OGG", "OPUS", 0.89),
    ".w64": _Encoding("W64", "FLOAT", math.inf),
}
OUTPUT_SUFFIXES = frozenset({".wav", *_ENCODINGS})
"""The lower-case suffixes of the formats that can be written."""

BITS = {16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_RIFF_LIMIT = 2**32 - 1
_HEADER_BYTES = 94


class AudioWriter:
    """A context manager that writes audio block by block, in the format of the path's suffix.

    The file appears when the ``with`` block ends without an error. WAV is 32-bit float, so any
    level is kept, and becomes RF64 past 4 GB. In a format that would clip, the whole file is
    turned down just enough, with a warning.

    Args:
        bits: 16 or 24 for integers, or 32 for floats, where the format has the choice.
    """

    def __init__(
        self, path: str | os.PathLike[str], sample_rate: int, *, bits: int | None = None
    ) -> None:
        self.path, self.sample_rate = Path(path), int(sample_rate)
        if self.path.suffix.lower() not in OUTPUT_SUFFIXES:
            raise InputError(
                f"cannot write {self.path}: its name must end in one of "
                f"{', '.join(sorted(OUTPUT_SUFFIXES))}."
            )
        if self.sample_rate < 1:
            raise ValueError(f"sample_rate must be positive, not {sample_rate}.")
        self._encoding = _ENCODINGS.get(self.path.suffix.lower())
        if bits is not None and (self._encoding or bits != 32):
            format = self._encoding.format if self._encoding else "WAV"
            if bits not in BITS or not soundfile.check_format(format, BITS[bits]):
                raise InputError(
                    f"cannot write {self.path}: that format has no {bits}-bit samples. WAV has 16, "
                    "24 and 32, and FLAC 16 and 24."
                )
            self._encoding = _Encoding(format, BITS[bits], math.inf if bits == 32 else 1.0)
        self._check_encoding(channels=1)
        self._samples: BinaryIO | None = None

    def __enter__(self) -> Self:
        self._channels, self._frames, self._peak = 0, 0, 0.0
        with ExitStack() as stack, naming(self.path):
            self._file = self._samples = stack.enter_context(atomic_file(self.path))
            if self._encoding:
                # The gain depends on the last sample too, so encoding waits until the end.
                self._samples = tempfile.TemporaryFile(dir=self.path.parent)
                stack.callback(_discard, self._samples)
            else:
                self._file.seek(_HEADER_BYTES)
            self._stack = stack.pop_all()
        return self

    def write(self, block: ArrayLike) -> None:
        """Append floating-point samples, ``(time,)`` or ``(channel, time)``."""
        if self._samples is None:
            raise ValueError("use AudioWriter in a with statement.")
        samples = np.atleast_2d(np.asarray(block))
        if samples.dtype.kind != "f":
            raise ValueError(f"expected floating-point samples, not {samples.dtype}.")
        if samples.ndim > 2 or not 0 < len(samples) <= MAX_CHANNELS:
            raise ValueError(f"expected (time,) or (channel, time), not shape {samples.shape}.")
        if not self._channels:
            self._check_encoding(len(samples))
            self._channels = len(samples)
        if len(samples) != self._channels:
            raise ValueError(f"expected {self._channels} channels as before, not {len(samples)}.")
        interleaved = np.ascontiguousarray(samples.T, "<f4")
        peak = float(np.abs(interleaved).max(initial=0))
        if not math.isfinite(peak):
            raise ValueError(f"cannot write {self.path}: there are NaN or infinite samples.")
        with naming(self.path):
            self._samples.write(interleaved.tobytes())
        self._frames += len(interleaved)
        self._peak = max(self._peak, peak)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        samples, self._samples = self._samples, None
        if error is not None or samples is None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack, naming(self.path):
            if not self._frames:
                raise ValueError(f"cannot write {self.path}: there are no samples.")
            samples.seek(0)
            if self._encoding:
                self._encode(samples, self._encoding)
            else:
                samples.write(_wav_header(self._frames, self._channels, self.sample_rate))
            if self._peak > 1 and (not self._encoding or self._encoding.subtype == "FLOAT"):
                warn(
                    f"{self.path} peaks {_decibels(self._peak)} dB above full scale. The file "
                    "holds it without clipping, but turn it down to play or convert it."
                )

    def _encode(self, samples: BinaryIO, encoding: _Encoding) -> None:
        size = {"PCM_16": 2, "PCM_24": 3}.get(encoding.subtype, 4) * self._frames * self._channels
        if encoding.format == "WAV" and size > _RIFF_LIMIT - _HEADER_BYTES:
            encoding = encoding._replace(format="RF64")
        if encoding.format == "AIFF" and size > 2**31 - 1024:
            raise InputError(f"cannot write {self.path}: AIFF ends at 2 GB. Write WAV instead.")
        gain = 1.0
        if self._peak > encoding.ceiling:
            gain = encoding.ceiling / self._peak
            warn(
                f"{self.path} was turned down by {_decibels(1 / gain)} dB so that it does not "
                "clip. Write 32-bit WAV to keep the level."
            )
        sink = _Sink(self._file)
        with self._open(sink, self._channels, encoding) as file:
            while not sink.error and (data := samples.read(4 * self._channels * 2**14)):
                file.write(np.frombuffer(data, "<f4").reshape(-1, self._channels) * gain)
        if sink.error:
            raise sink.error

    def _open(self, file: Any, channels: int, encoding: _Encoding) -> soundfile.SoundFile:
        return soundfile.SoundFile(
            file, "w", self.sample_rate, channels, encoding.subtype, format=encoding.format
        )

    def _check_encoding(self, channels: int) -> None:
        if self._encoding:
            try:
                if self._encoding.subtype == "VORBIS" and self.sample_rate > 200_000:
                    raise soundfile.SoundFileError  # libvorbis would crash at this rate.
                with self._open(io.BytesIO(), channels, self._encoding) as file:
                    file.write(np.zeros((1, channels)))
            except soundfile.SoundFileError:
                raise InputError(
                    f"cannot write {self.path}: that format does not hold {channels}-channel "
                    f"audio at {self.sample_rate} Hz. Write WAV instead."
                ) from None


def write_audio(
    path: str | os.PathLike[str], samples: ArrayLike, sample_rate: int, *, bits: int | None = None
) -> None:
    """Write ``(time,)`` or ``(channel, time)`` samples, as :class:`AudioWriter` does."""
    with AudioWriter(path, sample_rate, bits=bits) as writer:
        writer.write(samples)


class _Sink:
    """A file for libsndfile that keeps the first error, which a C callback cannot raise."""

    def __init__(self, file: BinaryIO) -> None:
        self.error: BaseException | None = None
        self._file = file

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> None:
        self._attempt(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def _attempt(self, action: Any, *arguments: Any) -> None:
        try:
            action(*arguments)
        except BaseException as error:  # That includes KeyboardInterrupt.
            self.error = self.error or error


def _wav_header(frames: int, channels: int, rate: int) -> bytes:
    """Return the header of a float WAV file, or that of an RF64 file if it is too long.

    libsndfile must be told which before the first sample, and stamps float files with the time,
    so that equal outputs would not be equal files.
    """
    data = 4 * channels * frames
    total = _HEADER_BYTES - 8 + data
    if total <= _RIFF_LIMIT:
        start = struct.pack("<4sI4s4sI28x", b"RIFF", total, b"WAVE", b"JUNK", 28)
    else:
        start = struct.pack(
            "<4si4s4sI3QI", b"RF64", -1, b"WAVE", b"ds64", 28, total, data, frames, 0
        )
        data = frames = 2**32 - 1
    layout = (3, channels, rate, 4 * channels * rate, 4 * channels, 32, 0)
    return (
        start
        + struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout)
        + struct.pack("<4sII4sI", b"fact", 4, frames, b"data", data)
    )


def _discard(file: BinaryIO) -> None:
    with suppress(OSError):  # Closing flushes, which fails again on a full disk.
        file.close()


def _decibels(ratio: float) -> str:
    return f"{max(20 * math.log10(ratio), 0.1):.1f}"
