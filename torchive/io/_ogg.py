"""Chained Ogg streams and their channel order, neither of which libsndfile handles."""

import mmap
import re
from pathlib import Path

from torchive.io._decoders import ByteRange, Chunks, Decoder, Sequential, SoundfileDecoder
from torchive.io._errors import InputError, warn

_FIRST_PAGE = re.compile(rb"OggS\0\x02\0{8}.{4}\0{4}", re.DOTALL)
# Where each channel of a WAV file goes in Vorbis's surround order, which Opus shares. Four stay.
_SURROUND = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
_KEEPS_ORDER = re.compile(rb"libsndfile|Processed by SoX|OpusTags.{4}libopus [\d.]+\0{4}", re.S)
_FFMPEG = re.compile(rb"Lav[fc]|(?:OpusTags|vorbis).{4}ffmpeg", re.DOTALL)
_REORDERS = re.compile(rb"opusenc|oggenc|GStreamer")
# These --channels undo the order in which FFmpeg stores Opus without -mapping_family.
_FFMPEG_OPUS = {5: "0,1,4,2,3", 7: "0,1,4,3,5,2,6"}


def chain(path: Path) -> list[range] | None:
    """Return the bytes of the streams that follow each other, or None if some run side by side."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [page.start() for page in _FIRST_PAGE.finditer(data)] or [0]
        links = list(map(range, starts, [*starts[1:], len(data)]))
        grouped = [data.find(b"OggS\0", link.start + 4, link.stop) < 0 for link in links[:-1]]
    if any(grouped) and not all(grouped):
        raise InputError(
            f"{path} is a chain of Ogg files with several streams each. Give those files apart."
        )
    return None if any(grouped) else links


def warn_of_opus_order(path: Path, channels: int) -> None:
    """Warn if FFmpeg has two orders for this many Opus channels. The file does not say which."""
    if channels in _FFMPEG_OPUS:
        warn(
            f"{path} does not tell the order of its {channels} Opus channels, which matters for "
            "--direction and --channels. If FFmpeg wrote it without -mapping_family, --channels "
            f"{_FFMPEG_OPUS[channels]} puts them in order."
        )


class OggDecoder(Decoder):
    """The links of a chain, one after the other, with the channels in the order they went in."""

    def __init__(self, path: Path, links: list[range]) -> None:
        self.path, self._links = path, [_Link(path, link) for link in links]
        first = self._links[0]
        self.sample_rate, self.channels, self.lfe = first.sample_rate, first.channels, first.lfe
        if len({(link.sample_rate, link.channels) for link in self._links}) > 1:
            raise InputError(
                f"{path} is a chain of {len(links)} Ogg streams that differ in sample rate or "
                "number of channels. Give them as separate files."
            )
        lengths = [link.frames for link in self._links]
        self.frames = None if None in lengths else sum(filter(None, lengths))
        self.duration = sum(link.duration or 0 for link in self._links) or None

    def _read(self, done: int) -> Chunks:
        for link in self._links:
            for chunk in link.chunks():
                yield chunk[link.order] if link.order else chunk


class _Link(SoundfileDecoder):
    def __init__(self, path: Path, place: range) -> None:
        self._place = place
        super().__init__(path)
        head = ByteRange(path, place).read(8192)
        opus = head.find(b"OpusHead", 0, 100)
        is_surround = head[opus + 18] == 1 if opus >= 0 else b"\x01vorbis" in head[:100]
        self.order = _SURROUND.get(self.channels) if is_surround else None
        if not self.order:
            return
        if _KEEPS_ORDER.search(head):
            self.order = None
        elif _FFMPEG.search(head):
            warn_of_opus_order(path, self.channels if opus >= 0 else 0)
        elif not _REORDERS.search(head):
            warn(
                f"{path} does not tell whether its encoder put the channels in surround order, "
                "which matters for --direction and --channels. They are read as stored. If it "
                f"did, as oggenc does, --channels {','.join(map(str, self.order))} undoes it."
            )
            self.order = None
        if self.channels > 5:
            self.lfe = 3 if self.order else self.channels - 1

    def _open(self) -> Sequential:
        whole = len(self._place) == self.path.stat().st_size
        return Sequential(self.path if whole else ByteRange(self.path, self._place))
