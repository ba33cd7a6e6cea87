"""``torchive --version``. It predicts ``kernels.describe()`` without the slow import of torch."""

import os
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np

import torchive

# From best to worst, each with the features of the CPU for which torch chooses it.
_BUILDS = {
    "avx512": ("AVX512VL", "AVX512BW", "AVX512DQ", "FMA3"),
    "avx2": ("AVX2", "FMA3"),
    "generic": (),
}


def describe() -> str:
    """Return the version, and which path complex CPU tensors take."""
    return f"torchive {torchive.__version__}\n{_usual_path() or _path_in_use()}"


def _usual_path() -> str | None:
    if {"TORCHIVE_KERNELS", "ATEN_CPU_CAPABILITY"} & os.environ.keys():
        return None
    try:
        core = "core" if np.__version__.startswith("1.") else "_core"
        features = import_module(f"numpy.{core}._multiarray_umath").__cpu_features__
    except (ImportError, AttributeError):
        return None
    name = next(name for name, needs in _BUILDS.items() if all(map(features.get, needs)))
    folder = Path(torchive.__file__).with_name("kernels")
    built = any((folder / f"_{name}{suffix}").exists() for suffix in EXTENSION_SUFFIXES)
    return f"compiled kernels ({name})" if built else None


def _path_in_use() -> str:
    return import_module("torchive.kernels").describe()
