"""Audio that flows through a pipe, as WAV or as raw samples. Nothing here seeks or waits ahead."""

import struct
from collections.abc import Iterator
from io import BufferedIOBase

import numpy as np

from torchive.io._errors import InputError

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KNOWN = {(_PCM, 8), (_PCM, 16), (_PCM, 24), (_PCM, 32), (_FLOAT, 32), (_FLOAT, 64)}
# A program that writes to a pipe cannot know the size, and states zero or at least this.
_UNKNOWN_SIZE = 0x7FFF0000
_LARGEST_CHUNK = 2**24


class PipeReader:
    """Reads a WAV header at once, and then yields samples as they arrive.

    Args:
        pipe: a buffered binary stream
        raw: the sample rate and the channels of 16-bit little-endian samples without a header
    """

    def __init__(self, pipe: BufferedIOBase, raw: tuple[int, int] | None = None) -> None:
        self._pipe, self._left = pipe, float("inf")
        self._encoding, self._bits = _PCM, 16
        self.sample_rate, self.channels = raw or self._header()

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        """Yield ``(channel, time)`` float32 blocks of whatever has arrived, up to ``frames``."""
        size, data = self.channels * self._bits // 8, b""
        while self._left and (new := self._pipe.read1(int(min(frames * size, self._left)))):
            self._left -= len(new)
            data += new
            whole = len(data) // size * size
            if whole:
                yield self._decoded(data[:whole]).reshape(-1, self.channels).T
            data = data[whole:]

    def _decoded(self, data: bytes) -> np.ndarray:
        width = self._bits // 8
        if self._encoding == _FLOAT:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.frombuffer(data, f"<f{width}").astype(np.float32)
        if width == 1:
            return np.frombuffer(data, np.uint8) / np.float32(128) - 1
        widened = np.pad(np.frombuffer(data, np.uint8).reshape(-1, width), ((0, 0), (4 - width, 0)))
        return widened.view("<i4").astype(np.float32) / 2**31

    def _header(self) -> tuple[int, int]:
        head = self._pipe.read(12)
        if not head:
            raise InputError("standard input is empty.")
        if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
            raise InputError(
                "standard input is not WAV. For raw 16-bit samples, pass --raw RATE,CHANNELS."
            )
        layout = b""
        while len(chunk := self._pipe.read(8)) == 8:
            name, size = struct.unpack("<4sI", chunk)
            if name == b"data" and len(layout) >= 16:
                self._left = size if 0 < size < _UNKNOWN_SIZE else self._left
                return self._format(layout)
            if name == b"data" or size > _LARGEST_CHUNK:
                break
            body = self._pipe.read(size + size % 2)
            layout = body if name == b"fmt " else layout
        raise InputError("the WAV header on standard input is damaged or cut short.")

    def _format(self, layout: bytes) -> tuple[int, int]:
        self._encoding, channels, rate, _, _, self._bits = struct.unpack("<HHIIHH", layout[:16])
        if self._encoding == _EXTENSIBLE:
            self._encoding = int.from_bytes(layout[24:26], "little")
        if (self._encoding, self._bits) not in _KNOWN or not channels:
            raise InputError(
                f"standard input has {channels} channels of {self._bits} bits in WAV format "
                f"{self._encoding}. Pipe in integer or floating-point PCM."
            )
        return rate, channels


class PipeWriter:
    """Writes mono 16-bit samples at once, after a WAV header of unknown length unless ``raw``."""

    def __init__(self, pipe: BufferedIOBase, sample_rate: int, raw: bool = False) -> None:
        self._pipe = pipe
        if not raw:
            layout = 16, _PCM, 1, sample_rate, 2 * sample_rate, 2, 16
            unknown = b"\xff" * 4
            pipe.write(b"RIFF" + unknown + b"WAVEfmt " + struct.pack("<IHHIIHH", *layout))
            pipe.write(b"data" + unknown)

    def write(self, block: np.ndarray) -> None:
        """Send ``(time,)`` floats. What exceeds full scale is clipped."""
        self._pipe.write(np.rint(block * 32768).clip(-32768, 32767).astype("<i2").tobytes())
        self._pipe.flush()
