"""Files that appear whole or not at all."""

import errno
import hashlib
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from torchive.io._errors import InputError

if sys.platform != "win32":
    import fcntl

_STAGING_PREFIX = ".torchive-partial-"


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` if the block ends without an error.

    Until then it is the hidden file ``.NAME.part``. That name is always the same, so the next
    attempt clears away what a killed process left. Missing folders are made.
    """
    path = Path(path)
    if path.exists() and not path.is_file():
        raise OSError(errno.EEXIST, "Cannot write over a folder or a device", str(path))
    name = os.fsencode(path.name)
    stem = path.name if len(name) < 240 else hashlib.sha256(name).hexdigest()
    partial = path.with_name(f".{stem}.part")
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        file = partial.open("x+b")
    identity = os.fstat(file.fileno())

    def still_ours() -> bool:
        return partial.exists() and os.path.samestat(identity, partial.stat())

    try:
        yield file
        with naming(path):
            file.flush()
            os.fsync(file.fileno())
            if not still_ours():
                raise OSError(errno.EBUSY, "Another process is writing the same file")
            file.close()
            os.replace(partial, path)
    except BaseException:
        ours = still_ours()
        with suppress(OSError):  # Closing flushes, which fails again on a full disk.
            file.close()
        if ours:
            partial.unlink(missing_ok=True)
        raise


def write_text(path: str | os.PathLike[str], text: str, *, encoding: str = "utf-8") -> None:
    """Write ``text`` whole or not at all."""
    with atomic_file(path) as file, naming(path):
        file.write(text.encode(encoding, "backslashreplace"))


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Make an ``OSError`` name ``path``, rather than a temporary file or nothing."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def check_free(path: Path, is_ours: Callable[[Path], bool], *, overwrite: bool) -> None:
    """Raise ``InputError`` if ``path`` cannot or must not be replaced. Call it before the work."""
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device. Choose another name.")
    if path.exists() and not overwrite and not is_ours(path):
        raise InputError(
            f"{path} exists and was not written by torchive. Choose another name, or add "
            "--overwrite to replace it."
        )


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder for unfinished files, after removing any that killed runs left.

    Callers must hold a lock while entering, or one run could remove another's new folder.
    """
    for other in parent.glob(f"{_STAGING_PREFIX}*"):
        with suppress(OSError):
            with (other / "in-use").open("ab") as file:
                abandoned = lock(file, wait=False)
            if abandoned:
                shutil.rmtree(other)
    path = parent.absolute() / f"{_STAGING_PREFIX}{uuid.uuid4().hex[:12]}"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, path, ignore_errors=True)
        path.mkdir()
        lock(stack.enter_context((path / "in-use").open("wb")))
        yield path


def lock(file: IO[bytes], *, wait: bool = True) -> bool:
    """Lock ``file`` until it is closed. Return False if it is taken and ``wait`` is not set.

    Where there are no such locks (Windows, some network mounts) this always succeeds: a single
    run needs none.
    """
    if sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        except OSError:
            pass
    return True
