"""What a file's own structure says of its length.

libsndfile reads a file that was cut short without complaint, so the check is made here.
"""

import re
from pathlib import Path
from typing import BinaryIO, Literal

# Programs that write to a pipe cannot know the size, and put one of these in its place.
_UNKNOWN_SIZES = (range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))


def is_truncated(path: Path) -> bool:
    """Return whether the file ends before its audio should."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(1024)
        if head.startswith(b"OggS"):
            return not _ogg_is_closed(file, size)
        return _declared_end(file, head) > size + 1  # A chunk's pad byte may be absent.


def uncounted_audio(path: Path) -> int:
    """Return where a WAV file's audio starts if there is more than its header counts, or 0.

    That happens when a recorder loses power, and when a plain WAV file passes 4 GB.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"RIFF":
            return 0
        start, length = _find_chunk(file, b"data", "little")
        if not start or start + length + 4096 > size:
            return 0
        file.seek(start + length)
        # Real metadata begins with a printable name and a size that fits in the file.
        chunk = re.match(rb"\0?(?:ID3|([ -~]{4})(.{4}))", file.read(9), re.DOTALL)
        fits = chunk and int.from_bytes(chunk[2] or b"", "little") <= size - start - length
        return 0 if fits else start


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
    for _ in range(1000):
        if len(chunk := file.read(8)) < 8:
            break
        length = int.from_bytes(chunk[4:], order)
        if chunk[:4] == name:
            return file.tell(), length
        file.seek(length + length % 2, 1)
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
