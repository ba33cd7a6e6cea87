"""Save and rebuild a user's own network. Only a name that the user gives is ever imported."""

import inspect
import json
import os
import sys
from importlib import import_module
from typing import Any

from torch import nn


def describe(network: nn.Module) -> dict[str, Any]:
    """Return a network's class name, and its ``arguments`` attribute if that can rebuild it."""
    kind = type(network)
    described = {"custom": f"{kind.__module__}.{kind.__qualname__}"}
    try:
        text = json.dumps(getattr(network, "arguments", None))
        inspect.signature(kind).bind(**json.loads(text))
    except (TypeError, ValueError):
        return described
    # An argument that a training config built from a class_path could only be made by an import.
    return described if '"class_path"' in text else described | {"arguments": json.loads(text)}


def import_class(name: str) -> type[nn.Module]:
    """Import ``"module.Class"``. As in training, a module in the current folder is found."""
    module, _, attribute = name.rpartition(".")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"name a network as module.Class, such as mine.Network, not {name!r}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        kind = getattr(import_module(module), attribute)
    except Exception as error:  # The user's module may raise anything.
        raise ValueError(
            f"cannot import the network {name}: {type(error).__name__}: {error}. Its module must "
            "be installed, on PYTHONPATH or in the current folder."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"{name} is not a subclass of torch.nn.Module")
    return kind


def build(kind: type[nn.Module], saved: Any) -> nn.Module:
    """Make an instance with the arguments in a saved description, or else with its defaults."""
    if not isinstance(saved, dict):
        raise ValueError(f"it was saved without a network, so {kind.__name__} has no weights in it")
    arguments = saved.get("arguments")
    try:
        network = kind(**(arguments or {}))
    except TypeError as error:
        raise ValueError(
            f"{kind.__name__} cannot be built from the saved arguments ({arguments or 'none'}): "
            f"{error}. In Python, pass an instance instead."
        ) from error
    if arguments is not None and not hasattr(network, "arguments"):
        network.arguments = arguments  # The model can then be saved again.
    return network
