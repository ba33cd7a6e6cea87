"""The record beside the outputs: each one's state, and proof that torchive wrote it.

It is a journal of JSON lines, in which the last line about an output counts. A line is on disk
before the output that it announces, so a kill at any moment leaves no output unaccounted for.
Runs that share a folder lock it in turn.
"""

import hashlib
import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from torchive import __version__
from torchive.io._errors import InputError
from torchive.io.atomic import lock, staging_folder

RECORD_NAME = "torchive-record.jsonl"
_LOCK_NAME = ".torchive-lock"
_VERSION = 1
_OPENING = b'{"version": '
_SAMPLE_BYTES = 16384

Line = dict[str, Any]


class Record:
    """The record of one output folder, and the one place where an output is put in place.

    Creating one only reads. A run calls :meth:`start` and :meth:`finish` inside :meth:`writing`.

    Args:
        overwrite: files that torchive did not write may be replaced.

    Attributes:
        lines: the last line about each output.
    """

    def __init__(self, folder: Path, *, overwrite: bool = False) -> None:
        self.folder = folder
        self.path = folder / RECORD_NAME
        self.lines: dict[str, Line] = {}
        self._overwrite = overwrite
        self._describe_input = cache(_describe_input)  # Many outputs may share one.
        self._real_folder = os.path.realpath(folder)
        # These tell where reading stopped: in which file, at which byte, and after which line.
        self._inode, self._position, self._last = 0, 0, b""
        self._count = 0
        self._catch_up()

    def is_output(self, path: Path) -> bool:
        """Whether ``path`` is an unchanged output of an earlier run into this folder."""
        if not self.lines:
            return False
        real = Path(os.path.realpath(path))
        if not real.is_relative_to(self._real_folder):
            return False
        return self._signature(real.relative_to(self._real_folder).as_posix()) is not None

    def pending(
        self, output: str, name: str, inputs: Iterable[Path], settings: Mapping[str, Any]
    ) -> Line:
        """Return the line of an output that is wanted, with what it is to be made from."""
        return {
            "output": output,
            "name": name,
            "state": "pending",
            "error": None,
            "warnings": [],
            "inputs": list(map(self._describe_input, inputs)),
            # As the record will give them back, with lists and strings for tuples and paths.
            "settings": json.loads(json.dumps(settings, default=os.path.realpath)),
        }

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Make the folder, and yield a hidden one in it where outputs grow until they are whole."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            with self._locked():
                staging = stack.enter_context(staging_folder(self.folder))
            stack.callback(self._tidy, staging)
            yield staging

    def start(self, wanted: Sequence[Line]) -> None:
        """Add the :meth:`pending` lines of the outputs that are not done already.

        One that has an ``error``, or somebody else's file in its place, is added as failed.
        """
        with self._locked():
            added = []
            for line in wanted:
                if line["error"] or not self.is_current(line):
                    error = line["error"] or self.obstacle(line["output"])
                    added.append(self._in_state(line, "failed" if error else "pending", error))
            self._add(added)

    def finish(self, line: Line, staged: Path | None, sha256: str, results: Line) -> None:
        """Record ``results`` and move ``staged`` into place, unless the line has an ``error``."""
        target = self.folder / line["output"]
        with self._locked():
            # Checked again, because hours may have passed.
            error = line["error"] or self.obstacle(line["output"])
            if not error:
                assert staged is not None
                error = self._publish(line | results, staged, target, sha256)
            if error:
                self._add([self._in_state(line, "failed", error)])

    def remove(self, output: str) -> bool:
        """Delete an output and its line. Return False if the file there is not ours to delete."""
        with self._locked():
            try:
                if self._signature(output):
                    (self.folder / output).unlink()
            except OSError:
                return False
            if os.path.lexists(self.folder / output):
                return False
            self._add([{"output": output, "state": "removed"}])
        return True

    def _publish(self, line: Line, staged: Path, target: Path, sha256: str) -> str | None:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            status = staged.stat()
        except OSError as error:
            return f"cannot write {target}: {error.strerror}"
        written = {"size": status.st_size, "mtime_ns": status.st_mtime_ns, "sha256": sha256}
        self._add([self._in_state(line, "done") | {"written": written}])
        try:
            os.replace(staged, target)
        except OSError as error:
            return f"cannot write {target}: {error.strerror}"
        return None

    def _in_state(self, line: Line, state: str, error: str | None = None) -> Line:
        """Return ``line`` in a new state. It keeps the signature of an earlier run's output."""
        line = line | {"state": state, "error": error}
        if earlier := self._signature(line["output"]):
            line["earlier"] = earlier
            if error:
                note = f"{line['output']} is still the output of an earlier run"
                line["warnings"] = [*line["warnings"], note]
        return line

    def is_current(self, wanted: Line) -> bool:
        """Whether the output of a :meth:`pending` line is there, and was made as it says."""
        line = self.lines.get(wanted["output"], {})
        return (
            line.get("state") == "done"
            and all(line.get(key) == wanted[key] for key in ("inputs", "settings"))
            and self._signature(wanted["output"]) == line["written"]
        )

    def obstacle(self, output: str) -> str | None:
        """Return why an output cannot be put in its place, if it cannot."""
        target = self.folder / output
        if not os.path.lexists(target) or self._signature(output):
            return None
        if not (target.is_symlink() or target.is_file()):
            return f"{target} exists and is not a plain file: move it away"
        if self._overwrite:
            return None
        line = self.lines.get(output, {})
        edited = line.get("written") or line.get("earlier")
        origin = "was changed since torchive wrote it" if edited else "was not written by torchive"
        return f"{target} exists and {origin}: move it away, or add --overwrite to replace it"

    def _signature(self, output: str) -> Line | None:
        """Return the signature of the file now at ``output``, if torchive wrote it."""
        line, path = self.lines.get(output, {}), self.folder / output
        for signature in (line.get("written"), line.get("earlier")):
            with suppress(OSError):
                if signature and _matches(path, signature):
                    return signature
        return None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Lock the record against other runs, and read the lines that they added."""
        # The lock is a file of its own, because Windows cannot replace a record that is open.
        path = self.folder / _LOCK_NAME
        while True:
            with path.open("ab") as file:
                lock(file)
                try:
                    if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                        continue
                except FileNotFoundError:  # Its last holder removed it while this run waited.
                    continue
                try:
                    self._catch_up()
                    yield
                finally:
                    if sys.platform == "win32":
                        file.close()
                    with suppress(OSError):
                        path.unlink()
                return

    def _add(self, lines: Iterable[Line]) -> None:
        """Append lines under the lock, and wait until they are on the disk."""
        try:
            with self.path.open("ab") as file:
                file.truncate(self._position)  # This drops half a line that a kill left.
                for line in lines:
                    file.write(_encode({"version": _VERSION, **line, "torchive": __version__}))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                os.truncate(self.path, self._position)
            raise OSError(
                f"cannot write {self.path}: {error.strerror}. Finished files are kept, and the "
                "same command will do the rest."
            ) from error
        self._catch_up()

    def _tidy(self, staging: Path) -> None:
        """Leave one line for each output. The journal is just as valid if this fails."""
        with suppress(OSError), self._locked():
            if self._count > len(self.lines):
                with (staging / RECORD_NAME).open("wb") as file:
                    file.writelines(map(_encode, self.lines.values()))
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(staging / RECORD_NAME, self.path)

    def _catch_up(self) -> None:
        try:
            with self.path.open("rb") as file:
                self._read_new_lines(file)
        except FileNotFoundError:
            self.lines, self._position, self._last, self._count = {}, 0, b"", 0

    def _read_new_lines(self, file: IO[bytes]) -> None:
        inode = os.fstat(file.fileno()).st_ino
        file.seek(self._position - len(self._last))
        if file.read(len(self._last)) != self._last or inode != self._inode:  # It was tidied.
            self._inode = inode
            self.lines, self._position, self._last, self._count = {}, 0, b"", 0
            file.seek(0)
        for text in file:
            opening = text.strip(b"\0")[: len(_OPENING)]  # A power cut can leave zeros.
            if self._position == 0 and not _OPENING.startswith(opening):
                raise InputError(f"{self.path} is not a record that torchive wrote: move it away")
            if not text.endswith(b"\n"):
                break
            if line := self._decode(text):
                self.lines[line["output"]] = line
                if line["state"] == "removed":
                    del self.lines[line["output"]]
            self._position += len(text)
            self._last = text
            self._count += 1

    def _decode(self, text: bytes) -> Line | None:
        """Return a line, or None for a damaged one, whose output then counts as not ours."""
        try:
            line = json.loads(text)
            newer = line["version"] > _VERSION
        except (ValueError, KeyError, TypeError):
            return None
        if newer:
            raise InputError(
                f"{self.path} has version {line['version']} of the record's format, and this "
                f"torchive reads version {_VERSION}. Upgrade torchive, or choose another folder."
            )
        return line if isinstance(line.get("output"), str) and "state" in line else None


def reference_channels(line: Mapping[str, Any]) -> list[int]:
    """Return the recording's channels at which an output is heard: one, unless it sums several."""
    if "reference_channel" in line:
        return line.get("reference_channels") or [line["reference_channel"]]
    settings = line.get("settings", {})  # An older line has only the one that was asked for.
    channel, cut = settings.get("reference_channel") or 0, settings.get("cut_channels", ())
    return [cut[channel] if channel < len(cut) else channel]


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _describe_input(path: Path) -> Line:
    """Fingerprint a file by its size, its time and three samples, which is fast for a corpus."""
    try:
        status = path.stat()
        digest = hashlib.sha256()
        if stat.S_ISREG(status.st_mode):
            with path.open("rb") as file:
                for start in (0, status.st_size // 2, max(0, status.st_size - _SAMPLE_BYTES)):
                    file.seek(start)
                    digest.update(file.read(_SAMPLE_BYTES))
    except (OSError, ValueError):
        return {"path": str(path)}  # The worker will say what is wrong with it.
    return {
        "path": os.path.realpath(path),
        "size": status.st_size,
        "mtime_ns": status.st_mtime_ns,
        "sample": digest.hexdigest()[:16],
    }


def _matches(path: Path, signature: Line) -> bool:
    status = path.lstat()
    if status.st_size != signature["size"]:
        return False
    # A copy of the folder has new times, but the same content.
    return status.st_mtime_ns == signature["mtime_ns"] or sha256_of(path) == signature["sha256"]


def _encode(line: Line) -> bytes:
    # File names that are not valid Unicode come out as JSON escapes.
    return json.dumps(line, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
