"""What libsndfile does not tell of a file's header: a wrong length, and Broadcast WAV's time."""

import re
import struct
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

# Programs that write to a pipe cannot know the size, and put one of these in its place. SoX's
# AIFF has the first, and its WAV the second, each rounded down to whole frames.
_UNKNOWN_SIZES = (
    range(0x7EFF0000, 0x7F000010),
    range(0x7FFF0000, 0x80000001),
    range(0xFFFF0000, 0x100000000),
)
_WAV = (b"RIFF", b"RF64", b"BW64")
# A "bext" chunk (EBU Tech 3285): description, originator and date; time reference; version.
_BEXT = struct.Struct("<338sQH254x")


class Uncounted(NamedTuple):
    """Samples that the header does not count."""

    place: range  # of their bytes
    piped: bool  # whether that is only because the file was written to a pipe
    endian: str = "LITTLE"


def is_truncated(path: Path) -> bool:
    """Return whether the file ends before its audio should."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(1024)
        if head.startswith(b"OggS"):
            return not _ogg_is_closed(file, size)
        return _declared_end(file, head) > size + 1  # A chunk's pad byte may be absent.


def uncounted_audio(path: Path) -> Uncounted | None:
    """Find the samples of a file that holds more of them than its header counts.

    That happens when a recorder loses power, when a plain WAV file passes 4 GB, and in a pipe.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(2**14)
        if head[:4] in (b"caff", b"riff"):
            return _between_headers(file, head, size)
        if head[:4] not in _WAV:
            return None
        start, length = _find_chunk(file, b"data", "little")
        if head[:4] != b"RIFF":
            length = int.from_bytes(head[28:36], "little")
            if start and not any(head[20:36]):  # Its "ds64" chunk was never filled in.
                return Uncounted(range(start, size), piped=True)
        if not start or start + length + 4096 > size:
            return None
        file.seek(start + length)
        # Real metadata begins with a printable name and a size that fits in the file.
        chunk = re.match(rb"\0?(?:ID3|([ -~]{4})(.{4}))", file.read(9), re.DOTALL)
        fits = chunk and int.from_bytes(chunk[2] or b"", "little") <= size - start - length
        return None if fits else Uncounted(range(start, size), piped=False)


def _between_headers(file: BinaryIO, head: bytes, size: int) -> Uncounted | None:
    """Find the samples of a CAF or Wave64 file that libsndfile, and so SoX, wrote to a pipe.

    It cannot seek back there, so its header stands twice before the samples and once after them.
    """
    signature = head[:16]
    length = head.find(signature, 16)
    if length < 0 or b"data" not in head[length - 24 : length]:
        return None
    file.seek(max(size - length, 0))
    end = size - length if file.read(16) == signature else size
    is_big = head[:4] == b"caff" and not head[35] & 2  # That flag of CAF means little-endian.
    return Uncounted(range(2 * length, end), True, "BIG" if is_big else "LITTLE")


def bext_chunk(path: Path, rate_ratio: float, offset: int) -> bytes:
    """Return the Broadcast WAV chunk for audio made from ``path``, or nothing if that has none.

    The time reference counts samples since midnight, so it is scaled by ``rate_ratio`` and then
    moved by ``offset`` samples. The loudness and coding history are left out, being outdated.
    """
    with path.open("rb") as file:
        if file.read(4) not in _WAV:
            return b""
        start, length = _find_chunk(file, b"bext", "little")
        file.seek(start)
        if length < 346:
            return b""
        origin, time, _ = _BEXT.unpack(file.read(346).ljust(_BEXT.size, b"\0"))
    time = (round(time * rate_ratio) + offset) % 2**64
    return struct.pack("<4sI", b"bext", _BEXT.size) + _BEXT.pack(origin, time, 1)


def _declared_end(file: BinaryIO, head: bytes) -> int:
    """Return the offset at which the audio should end, or 0 if the header does not say."""
    magic = head[:4]
    if magic in (b"RIFF", b"RIFX", b"FORM"):
        name = b"SSND" if magic == b"FORM" else b"data"
        start, length = _find_chunk(file, name, "little" if magic == b"RIFF" else "big")
        return 0 if any(length in sizes for sizes in _UNKNOWN_SIZES) else start + length
    if magic in (b"RF64", b"BW64"):
        return _find_chunk(file, b"data", "little")[0] + int.from_bytes(head[28:36], "little")
    if magic == b"riff":  # Wave64
        return max(int.from_bytes(head[16:24], "little", signed=True), 0) % (2**63 - 1)
    if magic == b".snd":
        return int.from_bytes(head[4:8], "big") + int.from_bytes(head[8:12], "big", signed=True)
    if magic == b"caff":
        file.seek(8)
        while len(chunk := file.read(12)) == 12:
            length = int.from_bytes(chunk[4:], "big", signed=True)
            if chunk[:4] == b"data" or not 0 <= length < 2**40:
                return file.tell() + length
            file.seek(length, 1)
    if magic == b"NIST" and b"shorten" not in head:
        total = 1
        for field in (b"sample_count", b"channel_count", b"sample_n_bytes"):
            value = re.search(field + rb" -\w+ (\d+)", head)
            total *= int(value[1]) if value else 0
        return 1024 + total
    return 0


def _find_chunk(file: BinaryIO, name: bytes, order: Literal["little", "big"]) -> tuple[int, int]:
    """Return the offset and length of a RIFF or AIFF chunk's body, or zeros."""
    file.seek(12)
    long_length = 0
    for _ in range(1000):
        if len(chunk := file.read(8)) < 8:
            break
        length = int.from_bytes(chunk[4:], order)
        if chunk[:4] == name:
            return file.tell(), length
        body = file.tell()
        if chunk[:4] == b"ds64":  # RF64 keeps the length of its "data" chunk here.
            long_length = int.from_bytes(file.read(16)[8:], "little") % 2**48
        elif chunk[:4] == b"data":
            length = long_length or length
        file.seek(body + length + length % 2)
    return 0, 0


def _ogg_is_closed(file: BinaryIO, size: int) -> bool:
    """Return whether the last page is whole and marks the end of its stream."""
    file.seek(max(size - 2**17, 0))
    tail = file.read()
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    if len(page) < 27:
        return False
    segments = page[26]
    return bool(page[5] & 4) and len(page) >= 27 + segments + sum(page[27 : 27 + segments])
