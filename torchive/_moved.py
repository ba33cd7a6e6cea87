"""Keeps the import paths of earlier releases working, for programs, configs and pickles."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchive.dereverberator": "torchive.modules.dereverberator",
    "torchive.frames": "torchive.functional.frames",
    "torchive.mixture": "torchive.functional.mixture",
    "torchive.postfilter": "torchive.modules.postfilter",
    "torchive.saving": "torchive.weights.saving",
    "torchive.stft": "torchive.functional.stft",
    "torchive.waveform": "torchive.modules.waveform",
}


class MovedModules(MetaPathFinder, Loader):
    """An import hook that answers an old path with the module at its new one."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
