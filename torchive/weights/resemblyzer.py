"""Find, fetch and read the weights of Resemblyzer's speaker encoder (Apache 2.0).

Its makers publish them inside their wheel. Installing that would bring librosa and webrtcvad, which
needs a compiler, so the wheel is only downloaded, and none of its code is run.
"""

import hashlib
import io
import os
import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

_RELEASE = "resemblyzer==0.1.4"
_FILE = "pretrained.pt"
_SHA256 = "39373b86598fa3da9fcddee6142382efe09777e8d37dc9c0561f41f0070f134e"
_VARIABLE = "TORCHIVE_ENCODER_DIR"


def _folder() -> Path:
    return Path(os.environ.get(_VARIABLE) or Path(torch.hub.get_dir(), "resemblyzer")).expanduser()


def find() -> Path | None:
    """Return the file in the user's folder or torch's cache, or else in an installed package."""
    spec = find_spec("resemblyzer")
    installed = [Path(spec.origin).with_name(_FILE)] if spec and spec.origin else []
    return next((path for path in (_folder() / _FILE, *installed) if path.is_file()), None)


def fetch() -> Path:
    """Download the file with pip, which knows the user's index, proxy and certificates."""
    path = _folder() / _FILE
    print(f"Fetching the speaker encoder ({_RELEASE}, 16 MB) to {path}", file=sys.stderr)
    options = ["--no-deps", "--only-binary=:all:", "--no-input", "--retries=1", _RELEASE]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=path.parent) as scratch:
            command = [sys.executable, "-P", "-m", "pip", "download", "--dest", scratch, *options]
            if subprocess.run(command, capture_output=True).returncode:
                raise OSError("pip is missing, or cannot reach the package")
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                fetched = Path(wheel.extract(f"resemblyzer/{_FILE}", scratch))
            _verified(fetched)
            fetched.replace(path)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ImportError(
            f"enrollment needs a speaker encoder, which could not be fetched: {error}. Run "
            "pip install '.[enrollment]' in the torchive folder and try again online, or set "
            f"{_VARIABLE} to a folder that holds Resemblyzer's {_FILE}."
        ) from error
    return path


def read(path: Path) -> dict[str, Tensor]:
    """Return the weights. The file is an old pickle, so only the known one is ever unpickled."""
    data = _verified(path)
    return torch.load(io.BytesIO(data), "cpu", weights_only=False)["model_state"]


def _verified(path: Path) -> bytes:
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != _SHA256:
        raise ValueError(f"{path} is not the file that Resemblyzer 0.1.4 ships: delete it")
    return data
