"""The error that every reader raises, and its warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A file cannot be used. The message names the file, the cause and what to do."""


def warn(message: str) -> None:
    """Tell the user of a doubt about a file that is used all the same."""
    warnings.warn(message, stacklevel=3)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the operating system's reasons for not reading ``path`` into an ``InputError``."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
