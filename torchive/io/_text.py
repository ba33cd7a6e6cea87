"""Text files in any common encoding, gzipped or not, and their numbered lines."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from torchive.io._errors import InputError, reading, warn

T = TypeVar("T")
GZIP = b"\x1f\x8b"
_MARKS = {  # UTF-32 comes first, because its byte-order mark begins like UTF-16's.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding=["']((?:iso-8859|windows)-\d+)""", re.IGNORECASE)
_WINDOWS_1252 = {0xDC00 + i: bytes([i]).decode("cp1252", "replace") for i in range(128, 256)}
# Line ends become "\n". Stray byte-order marks, zero-width spaces and DOS's end-of-file mark go.
_REPLACED = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": ""}
_LONGEST_LINE = 1_000_000
# These lines hold no data: comments, empty rows, and Excel's "sep=" line.
_NO_CONTENT = re.compile(r"""\s*"?(?:#|//|%|```|;;\s|;\s*[^\W\d][^;]*$|sep=.)|[\s,;|"]*$""")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])[,;\t]")


class Line(NamedTuple):
    number: int
    text: str

    @property
    def has_content(self) -> bool:
        return bool(_SPREADSHEET_ERROR.match(self.text)) or not _NO_CONTENT.match(self.text)

    def error(self, path: Path, problem: str) -> InputError:
        text = self.text.strip()
        shown = text if len(text) <= 80 else text[:80] + "…"
        return InputError(f"{path}, line {self.number} ({shown!r}): {problem}")

    def parse(self, path: Path, parser: Callable[..., T], *arguments: object) -> T:
        """Call ``parser``, and quote this line if it raises ``ValueError``."""
        try:
            return parser(*arguments)
        except ValueError as error:
            raise self.error(path, str(error)) from None

    def warn(self, path: Path, problem: str) -> None:
        warn(str(self.error(path, problem)))


def read_text(path: Path, kind: str, megabytes: int) -> str:
    """Return a text file of the given ``kind``, which is named in errors. It may be gzipped."""
    limit = megabytes * 10**6
    with reading(path), path.open("rb") as file:
        packed = file.peek(2).startswith(GZIP)
        source = gzip.GzipFile(fileobj=file) if packed else file
        try:
            size = path.stat().st_size
            if packed:  # The size in a gzip trailer may be wrong, so count by unpacking.
                size = source.seek(limit + 1)
                source.seek(0)
            data = b"" if size > limit else source.read(size or limit + 1)  # A pipe has no size.
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is a damaged or truncated .gz file. Copy it again.") from None
    if max(size, len(data)) > limit:
        raise InputError(
            f"{path} {'unpacks to more' if packed else 'is larger'} than {megabytes} MB, the limit "
            f"for {kind}. Check that it is the right file, or split it."
        )
    return decode(data, path, kind)


def check_line_count(path: Path, text: str, most: int) -> None:
    if text.count("\n") > most:
        raise InputError(f"{path} has more than {most:,} lines, which is the limit. Split it.")


def split_lines(path: Path, text: str, most: int) -> list[Line]:
    """Return the lines of a file that may have ``most`` of them."""
    check_line_count(path, text, most)
    lines = [Line(i, line) for i, line in enumerate(text.split("\n"), 1)]
    for line in lines:
        if len(line.text) > _LONGEST_LINE:
            raise line.error(path, f"this is longer than the limit, {_LONGEST_LINE:,} characters.")
    return lines


def decode(data: bytes, path: Path, kind: str) -> str:
    """Return the text in any encoding, with plain line ends and nothing invisible."""
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    head = data[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if declared := _DECLARED.match(data):
            with suppress(LookupError, UnicodeError):
                return decode(data.decode(declared[1].decode()).encode(), path, kind)
        # Only the invalid bytes are replaced, since a file may mix the two encodings.
        text = data.decode("utf-8", "surrogateescape") if encoding == "utf-8" else "\0"
        guessed = re.search("[\udc80-\udcff]", text)
        text = text.translate(_WINDOWS_1252)
    if re.search("[\0-\x08]", text):
        raise InputError(
            f"{path} is not plain text, as {kind} must be. Check that it is the right file; "
            "from a spreadsheet, save it as CSV."
        )
    if guessed:
        word = text[max(guessed.start() - 10, 0) : guessed.end() + 10].strip()
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If {word!r} looks "
            "wrong, save it as UTF-8."
        )
    for old, new in _REPLACED.items():
        text = text.replace(old, new)
    return text
