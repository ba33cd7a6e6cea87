"""The saved-model format: safetensors, with a versioned JSON description in its metadata.

This file imports no model class. Each class writes its own description, and rebuilds from it.
"""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

FORMAT_VERSION = 2
WEIGHTS = Path(__file__).parent
"""The models that ship with the package. A file's stem is its name."""

_DEFAULTS = {"pilot": "pilot-2", "postfilter": "postfilter-2", "live": "live-1"}
_IN_A_RUN = {
    "pilot": "model.safetensors",
    "postfilter": "postfilter.safetensors",
    "live": "model.safetensors",
}
_KEY = "torchive"
_Module = TypeVar("_Module", bound=nn.Module)


def locate(path: str | os.PathLike[str] | None, role: str) -> Path:
    """Return the file of a path, of a run's folder, of a shipped model's name, or the default."""
    if path is None:
        return WEIGHTS / f"{_DEFAULTS[role]}.safetensors"
    shipped = {file.stem: file for file in sorted(WEIGHTS.glob(f"{role}-*.safetensors"))}
    file = Path(path, _IN_A_RUN[role]) if Path(path).is_dir() else Path(path)
    if file.is_file():
        return file
    if str(path) not in shipped:
        raise FileNotFoundError(
            f"there is no model file at {file}. The shipped models are {', '.join(shipped)}."
        )
    return shipped[str(path)]


def save(module: nn.Module, description: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a module's weights and description, whole or not at all."""
    tensors = {
        name: tensor.detach().cpu().contiguous().clone()
        for name, tensor in module.state_dict().items()
    }
    description = {"format_version": FORMAT_VERSION, "sha256": _digest(tensors)} | description
    data = safetensors.torch.save(tensors, {_KEY: json.dumps(description)})
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path, kind: str, build: Callable[[dict[str, Any]], _Module]) -> _Module:
    """Return the module that ``build`` makes of a file's description, with the file's weights."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})[_KEY])
            version = int(description["format_version"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a torchive model, or is damaged. Pass the model.safetensors that "
            "training writes, not a checkpoint, or a file from save_pretrained."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has model format version {version}, and this torchive reads up to "
            f"{FORMAT_VERSION}. Upgrade torchive."
        )
    try:
        # Version 1 has no digest, and holds only extractors.
        if (held := description.get("module", "OGIVEExtractor")) != kind:
            raise ValueError(f"it holds a saved {held}, where {kind} is wanted")
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("some of its weights are not finite")
        module = build(description)
        module.load_state_dict(tensors)
        if version > 1 and description["sha256"] != _digest(tensors):
            raise ValueError("it is damaged: its weights do not match their digest. Copy it again.")
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"cannot load the model {path}: {error}") from error
    return module.eval()


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
