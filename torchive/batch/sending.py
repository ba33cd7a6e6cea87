"""Send a run's work, with its settings and networks, to each worker process once."""

import hashlib
import os
import pickle
import sys
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cloudpickle

from torchive.batch.task import Advance, Job, Outcome, SetupError, Work, explain


@dataclass(frozen=True)
class StoredWork:
    """Work that lies in the staging folder. Only this small handle travels with each job.

    Attributes:
        sha256: ensures that a worker unpickles only what the caller wrote.
        folders: where a Dask worker also looks for the modules of a user's network.
    """

    path: Path
    sha256: str
    folders: tuple[str, ...]

    def __call__(self, job: Job, staging: Path, advance: Advance) -> list[Outcome]:
        return _restore(self)(job, staging, advance)


def store(work: Work, staging: Path) -> StoredWork:
    """Save the work. Classes that a script or a notebook defines are saved with their code."""
    try:
        data = cloudpickle.dumps(work)
    except Exception as error:
        raise SetupError(
            f"the model cannot be sent to worker processes ({explain(error)}). With jobs=0 this "
            "process does the work."
        ) from error
    (path := staging / "work.pickle").write_bytes(data)
    folders = os.getcwd(), os.path.abspath(sys.path[0])
    return StoredWork(path, hashlib.sha256(data).hexdigest(), folders)


@lru_cache(maxsize=1)
def _restore(stored: StoredWork) -> Work:
    sys.path += [folder for folder in stored.folders if folder not in sys.path]
    try:
        if hashlib.sha256(data := stored.path.read_bytes()).hexdigest() != stored.sha256:
            raise ValueError(f"{stored.path} was changed")
        return pickle.loads(data)
    except Exception as error:
        raise SetupError(
            f"a worker cannot load the run's settings and model ({explain(error)}). A network's "
            "module must be installed there, or lie in the current folder on the shared disk."
        ) from error
