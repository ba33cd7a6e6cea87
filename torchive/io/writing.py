"""Audio files that appear whole or not at all, and never clip."""

import io
import math
import os
import struct
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import takewhile
from pathlib import Path
from types import TracebackType
from typing import IO, TYPE_CHECKING, Any, BinaryIO, NamedTuple, Self

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from torchive.io._decoders import Track
from torchive.io._errors import InputError, warn
from torchive.io._headers import bext_chunk
from torchive.io.atomic import atomic_file, naming
from torchive.io.reading import MAX_CHANNELS, AudioReader
from torchive.segments import Span

if TYPE_CHECKING:
    from torchive.io._films import Muxer


class _Encoding(NamedTuple):
    format: str  # libsndfile's names are in upper case, and FFmpeg's in lower case
    subtype: str


_WAV = _Encoding("WAV", "FLOAT")
_ENCODINGS = {
    **dict.fromkeys([".wav", ".wave", ".bwf"], _WAV),
    **dict.fromkeys([".aif", ".aiff"], _Encoding("AIFF", "PCM_24")),
    ".caf": _Encoding("CAF", "FLOAT"),
    ".flac": _Encoding("FLAC", "PCM_24"),
    ".mp3": _Encoding("MP3", "MPEG_LAYER_III"),
    **dict.fromkeys([".ogg", ".oga"], _Encoding("OGG", "VORBIS")),
    ".opus": _Encoding("OGG", "OPUS"),
    ".rf64": _Encoding("RF64", "PCM_24"),
    ".w64": _Encoding("W64", "FLOAT"),
    **dict.fromkeys([".m4a", ".m4b", ".m4v", ".mp4"], _Encoding("mp4", "aac")),
    ".mov": _Encoding("mov", "PCM_24"),
    **dict.fromkeys([".mka", ".mkv"], _Encoding("matroska", "PCM_24")),
    ".webm": _Encoding("webm", "libopus"),
    **dict.fromkeys([".m2ts", ".mts"], _Encoding("mpegts", "aac")),
    ".mxf": _Encoding("mxf", "PCM_24"),
    ".avi": _Encoding("avi", "PCM_16"),
}
_SOUND_ONLY = (".m4a", ".m4b", ".mka")
_OTHER_FILMS = (".3gp", ".mpeg", ".mpg", ".ogv", ".wmv")  # These are read, but not written.
_FFMPEG_PCM = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "FLOAT": "pcm_f32le"}
OUTPUT_SUFFIXES = frozenset(_ENCODINGS)
"""The lower-case suffixes of the formats that can be written."""

BITS = {16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_RIFF_LIMIT = 2**32 - 1
_HEADER_BYTES = 94
_MAX_METERED_CHANNELS = 63  # FFmpeg's limit
_LOSSY_CEILING = 0.89  # Lossy codecs overshoot, so their peaks stay 1 dB under full scale.


class AudioWriter:
    """A context manager that writes audio block by block, in the format of the path's suffix.

    The file appears when the ``with`` block ends without an error. WAV is 32-bit float, so any
    level is kept, and becomes RF64 past 4 GB. In a format that would clip, the whole file is
    turned down just enough, with a warning.

    Args:
        bits: 16 or 24 for integers, or 32 for floats, where the format has the choice.
        loudness: the integrated loudness to reach, in LUFS, with true peaks under -1 dB.
        source: the recording that the audio was made from. A film's container gets its picture
            and other streams, with the audio in place of the tracks that were read. A WAV file
            gets its Broadcast WAV time reference.
        span: the part of ``source`` that the audio is, in seconds. A part gets no picture.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        sample_rate: int,
        *,
        bits: int | None = None,
        loudness: float | None = None,
        source: AudioReader | None = None,
        span: Span | None = None,
    ) -> None:
        self.path, self.sample_rate = Path(path), int(sample_rate)
        if self.sample_rate < 1:
            raise ValueError(f"sample_rate must be positive, not {sample_rate}.")
        if source and self.path.exists() and any(map(self.path.samefile, source.paths)):
            raise InputError(f"cannot write {self.path}: it is the input. Choose another name.")
        check_loudness(loudness)
        self._encoding, self._loudness = _encoding_of(self.path, bits), loudness
        self._muxer, self._bext = self._muxer_for(None if span else source), b""
        if source and self._encoding.format in ("WAV", "RF64"):
            ratio = self.sample_rate / source.sample_rate
            offset = round(span[0] * self.sample_rate) if span else 0
            self._bext = bext_chunk(source._container()[0].path, ratio, offset)
        self._check_encoding(channels=1)
        self._samples: BinaryIO | None = None

    def __enter__(self) -> Self:
        self._channels, self._frames, self._peak = 0, 0, 0.0
        with ExitStack() as stack, naming(self.path):
            self._file = self._samples = stack.enter_context(atomic_file(self.path))
            if self._encoding == _WAV and self._loudness is None:
                self._file.seek(len(self._bext) + _HEADER_BYTES)
            else:
                # The gain depends on the last sample too, so encoding waits until the end.
                self._samples = tempfile.TemporaryFile(dir=self.path.parent)
                stack.callback(_discard, self._samples)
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
            if samples is not self._file:
                self._encode(self._file, self._leveled(samples), self._muxer)
            if self._encoding == _WAV:
                self._file.seek(start := len(self._bext))
                self._file.write(_wav_header(self._frames, self._channels, self.sample_rate, start))
            if self._bext:
                _insert_chunk(self._file, self._bext)
            if self._peak > 1 and self._encoding.subtype == "FLOAT" and self._loudness is None:
                warn(
                    f"{self.path} peaks {_decibels(self._peak)} dB above full scale. The file "
                    "holds it without clipping, but turn it down to play or convert it."
                )

    def _muxer_for(self, source: AudioReader | None) -> "Muxer | None":
        """Return FFmpeg's writer for this file, or ``None`` if the format is libsndfile's."""
        format, subtype = self._encoding
        if format.isupper():
            return None
        from torchive.io._films import Muxer  # FFmpeg is slow to import.

        codec = _FFMPEG_PCM.get(subtype, subtype)
        if source:
            main, streams = source._container()
            suffix = self.path.suffix.lower()
            if not main.in_film and suffix not in (*_SOUND_ONLY, main.path.suffix.lower()):
                warn(
                    f"{self.path} gets no picture, because {main.path} has none. With --sync, "
                    "choose a --reference-channel of the film."
                )
            if streams and not (main.in_film and suffix in _SOUND_ONLY):
                return Muxer(self.path, format, codec, main.path, streams)
        return Muxer(self.path, format, codec)

    def _leveled(self, samples: BinaryIO) -> Iterable[np.ndarray]:
        """Return ``(time, channel)`` blocks at the wanted loudness, or turned down not to clip."""

        def read() -> Iterator[np.ndarray]:
            samples.seek(0)
            while data := samples.read(4 * self._channels * 2**14):
                yield np.frombuffer(data, "<f4").reshape(-1, self._channels)

        if self._loudness is not None:
            from torchive.io._loudness import normalized

            return normalized(read, self.sample_rate, self._loudness, self.path, self._as_played)
        subtype = self._encoding.subtype
        ceiling = 1.0 if subtype in BITS.values() else _LOSSY_CEILING
        if subtype == "FLOAT" or self._peak <= ceiling:
            return read()
        gain = ceiling / self._peak
        warn(
            f"{self.path} was turned down by {_decibels(1 / gain)} dB so that it does not "
            "clip. Write 32-bit WAV to keep the level."
        )
        return (block * gain for block in read())

    def _as_played(self, blocks: Iterable[np.ndarray]) -> Iterator[Any]:
        """Yield the blocks as FFmpeg's frames, after a trip through the codec if it is lossy."""
        from torchive.io._ffmpeg import as_frames, decode

        if self._encoding.subtype in BITS.values():
            yield from as_frames(blocks, self.sample_rate)
        else:
            with tempfile.TemporaryFile(dir=self.path.parent) as trial:
                self._encode(trial, blocks, self._muxer_for(None))
                yield from decode(trial)

    def _encode(self, file: IO[bytes], blocks: Iterable[np.ndarray], muxer: "Muxer | None") -> None:
        if muxer:
            return muxer.write(file, blocks, self.sample_rate, self._channels)
        encoding, start = self._encoding, len(self._bext)
        if encoding == _WAV:
            file.seek(start + _HEADER_BYTES)
            return file.writelines(block.tobytes() for block in blocks)
        size = {"PCM_16": 2, "PCM_24": 3}.get(encoding.subtype, 4) * self._frames * self._channels
        if encoding.format == "WAV" and size > _RIFF_LIMIT - _HEADER_BYTES - start:
            encoding = encoding._replace(format="RF64")
        if encoding.format == "AIFF" and size > 2**31 - 1024:
            raise InputError(f"cannot write {self.path}: AIFF ends at 2 GB. Write WAV instead.")
        sink = _Sink(file, start)
        with self._open(sink, self._channels, encoding) as encoder:
            for block in takewhile(lambda _: not sink.error, blocks):
                encoder.write(block)
        if sink.error:
            raise sink.error

    def _open(self, file: Any, channels: int, encoding: _Encoding) -> soundfile.SoundFile:
        return soundfile.SoundFile(
            file, "w", self.sample_rate, channels, encoding.subtype, format=encoding.format
        )

    def _check_encoding(self, channels: int) -> None:
        """Refuse now, and not after the work, what the format cannot hold."""
        if self._loudness is not None and channels > _MAX_METERED_CHANNELS:
            raise InputError(
                f"cannot write {self.path}: loudness is measured on at most "
                f"{_MAX_METERED_CHANNELS} channels, not {channels}."
            )
        if self._muxer:
            return self._muxer.check(self.sample_rate, channels)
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
    path: str | os.PathLike[str],
    samples: ArrayLike,
    sample_rate: int,
    *,
    bits: int | None = None,
    loudness: float | None = None,
    source: AudioReader | None = None,
    span: Span | None = None,
) -> None:
    """Write ``(time,)`` or ``(channel, time)`` samples, as :class:`AudioWriter` does."""
    writer = AudioWriter(path, sample_rate, bits=bits, loudness=loudness, source=source, span=span)
    with writer:
        writer.write(samples)


def same_suffix(path: Path) -> str:
    """Return the suffix that keeps an input's container, or else ``.mkv`` or ``.wav``."""
    suffix = path.suffix.lower()
    return suffix if suffix in _ENCODINGS else ".mkv" if suffix in _OTHER_FILMS else ".wav"


def written_track(
    output: Path, mixture: Sequence[Path], track: Track, channels: Sequence[int] | None = None
) -> int:
    """Return which sound track of an output is the new one, given how its input was read."""
    if _ENCODINGS.get(output.suffix.lower(), _WAV).format.isupper():
        return 0
    from torchive.io._ffmpeg import sound_streams

    if len(sound_streams(output)) < 2:
        return 0
    with warnings.catch_warnings(action="ignore"):  # They were given when the output was made.
        main, replaced = AudioReader(mixture, channels=channels, track=track)._container()
    return sound_streams(main.path).index(min(replaced)) if replaced else 0


def check_loudness(loudness: float | None) -> None:
    if loudness is not None and not -70 < loudness <= -5:
        raise ValueError(
            f"--loudness is in LUFS, above -70 and up to -5, not {loudness:g}. Broadcasters ask "
            "for -23, and podcasts for -16."
        )


def _encoding_of(path: Path, bits: int | None) -> _Encoding:
    if not (encoding := _ENCODINGS.get(path.suffix.lower())):
        raise InputError(
            f"cannot write {path}: its name must end in one of {', '.join(sorted(_ENCODINGS))}."
        )
    if bits is None:
        return encoding
    format, subtype = encoding.format, BITS.get(bits, "")
    has_choice = subtype and encoding.subtype in BITS.values()
    if not has_choice or (format.isupper() and not soundfile.check_format(format, subtype)):
        raise InputError(
            f"cannot write {path}: that format has no {bits}-bit samples. WAV, MOV and MKV have "
            "16, 24 and 32, and FLAC 16 and 24."
        )
    return _Encoding(format, subtype)


class _Sink:
    """A file for libsndfile that keeps the first error, which a C callback cannot raise.

    What libsndfile writes begins ``start`` bytes into the file.
    """

    def __init__(self, file: IO[bytes], start: int) -> None:
        self.error: BaseException | None = None
        self._file, self._start = file, start
        file.truncate(start)
        file.seek(start)

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> None:
        self._attempt(self._file.seek, offset + (self._start if whence == 0 else 0), whence)

    def tell(self) -> int:
        return self._file.tell() - self._start

    def _attempt(self, action: Any, *arguments: Any) -> None:
        try:
            action(*arguments)
        except BaseException as error:  # That includes KeyboardInterrupt.
            self.error = self.error or error


def _wav_header(frames: int, channels: int, rate: int, extra: int) -> bytes:
    """Return the header of a float WAV file, or that of an RF64 file if it is too long.

    libsndfile must be told which before the first sample, and stamps float files with the time,
    so that equal outputs would not be equal files. ``extra`` bytes will be inserted later.
    """
    data = 4 * channels * frames
    total = _HEADER_BYTES - 8 + data
    if total + extra <= _RIFF_LIMIT:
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


def _insert_chunk(file: BinaryIO, chunk: bytes) -> None:
    """Put a chunk into the header of a WAV file that was written ``len(chunk)`` bytes too late."""
    file.seek(len(chunk))
    head = bytearray(file.read(48))
    is_rf64 = head.startswith(b"RF64")  # Its first chunk, "ds64", holds the size and stays first.
    kind, at = ("<Q", 20) if is_rf64 else ("<I", 4)
    struct.pack_into(kind, head, at, struct.unpack_from(kind, head, at)[0] + len(chunk))
    file.seek(0)
    file.write(head[: 48 if is_rf64 else 12] + chunk)


def _discard(file: BinaryIO) -> None:
    with suppress(OSError):  # Closing flushes, which fails again on a full disk.
        file.close()


def _decibels(ratio: float) -> str:
    return f"{max(20 * math.log10(ratio), 0.1):.1f}"
