"""Sorting, comparing and printing the names of files and speakers."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath


def natural_key(name: str | os.PathLike[str]) -> tuple[tuple[str | int, ...], str]:
    """Return a sort key that ignores case and puts ``mic10`` after ``mic2``."""
    text = os.fspath(name)
    parts = re.split(r"([0-9]{1,100})", fold(text))
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts)), text


def tidy(name: str) -> str:
    """Return ``name`` with single spaces and composed accents."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def fold(name: str) -> str:
    """Return the form in which names that differ only in case or spacing are equal."""
    return tidy(name).casefold()


def printable(text: str) -> str:
    """Escape control characters, with which a name could fake a line or steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def leads_out(name: str) -> bool:
    """Return whether a relative name would leave its folder, with either kind of slash."""
    spelled = PureWindowsPath(name)
    return bool(spelled.root or ".." in spelled.parts or Path(name).drive)


def first_existing(*paths: Path) -> Path | None:
    """Return the first of the places where a file may be that exists."""
    return next(filter(os.path.exists, paths), None)


def listing(names: Iterable[str], most: int = 40) -> str:
    """Return ``names`` quoted for a message, with a count in place of a long tail."""
    names = list(names)
    text = ", ".join(map(repr, names[:most]))
    return text if len(names) <= most else f"{text} and {len(names) - most} more"
