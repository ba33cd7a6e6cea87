"""Load a run's networks, check its device, and tell whether the networks have changed."""

import hashlib
import inspect
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchive
from torchive.batch.task import SetupError, explain
from torchive.pipeline.settings import Settings

if TYPE_CHECKING:
    from torch import nn

    from torchive.pipeline.models import Models

SHIPPED = Path(torchive.__file__).with_name("weights")
# Release 0.2.0 hashed the whole folder for the default model. That digest stands for pilot-2's
# own, so that the outputs of that release stay current.
_AS_RELEASED = {"b6d5f996b82e1656": "8465e70a5298a864"}


def load(settings: Settings) -> "Models":
    """Return the models on their device, or raise the :class:`SetupError` that ends the run."""
    from torchive.pipeline.models import load_models

    if settings.device != "cpu":
        _check_device(settings)
    try:
        return load_models(settings)
    except Exception as error:
        raise SetupError(explain(error)) from error


def _check_device(settings: Settings) -> None:
    """Solve a tiny problem there, because some devices lack torch's complex linear algebra."""
    import torch

    from torchive import Dereverberator, OGIVEExtractor

    try:
        x = torch.randn(1, 3, 2, 32, dtype=torch.complex64, generator=torch.Generator())
        x = x.to(settings.device)
        x = Dereverberator(taps=2)(x) if settings.dereverb else x
        OGIVEExtractor(1, wiener=True).to(settings.device)(x).cpu()
    except Exception as error:
        reason = explain(error).partition(". ")[0]
        message = f"cannot use --device {settings.device} ({reason}). Try --device cpu."
        raise SetupError(message) from error


def weights_digest(models: dict[str, Any]) -> str | None:
    """Hash the model of each role: a file, a run's folder, a module, or None if it is shipped."""
    digest = hashlib.sha256()
    for role, model in models.items():
        if model is None:
            files = [max(SHIPPED.glob(f"{role}-*.safetensors"))]
        elif isinstance(model, Path):
            files = sorted(model.rglob("*.safetensors")) if model.is_dir() else [model]
        else:
            files = []
            digest.update(_fingerprint(model))
        for file in files:
            digest.update(file.read_bytes())
    text = digest.hexdigest()[:16]
    if all(model is None for model in models.values()):
        text = _AS_RELEASED.get(text, text)
    return text if models else None


def _fingerprint(module: "nn.Module") -> bytes:
    """Return a module's weights, its public attributes, and the code of the user's classes."""
    import safetensors.torch
    import torch

    texts = []
    for name, part in module.named_modules():
        public = {k: v for k, v in vars(part).items() if k[0] != "_" and k != "training"}
        texts += [name, type(part).__qualname__, repr(public)]
        for kind in type(part).__mro__:
            if kind.__module__.partition(".")[0] not in ("torch", "torchive"):
                with suppress(OSError, TypeError):  # Python may not have the source.
                    texts.append(inspect.getsource(kind))
    state = {k: v for k, v in module.state_dict().items() if isinstance(v, torch.Tensor)}
    weights = safetensors.torch.save({k: v.cpu().contiguous().clone() for k, v in state.items()})
    return weights + re.sub(r" at 0x\w+", "", "\n".join(texts)).encode(errors="replace")
