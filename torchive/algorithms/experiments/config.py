"""The settings of an experiment, and their YAML file."""

import math
import os
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchive._arguments import count
from torchive._extras import require
from torchive.io.documents import check_yaml

VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Config:
    """An experiment. ``configs/paper.yaml`` explains each field."""

    methods: dict[str, dict[str, Any]]
    errors: tuple[float, ...]
    trials: int
    seed: int = 0
    block: int = 50
    mixtures: int = 4
    channels: int = 6
    samples: int = 1000
    scales_ratio: float = 10.0
    iteration_cap: int | None = None

    def __post_init__(self) -> None:
        for name, least in {"trials": 1, "seed": 0, "block": 1, "mixtures": 1}.items():
            count(name, getattr(self, name), least)
        count("samples", self.samples, count("channels", self.channels, 2) + 1)
        if self.iteration_cap is not None:
            count("iteration_cap", self.iteration_cap, 1)
        if not _is_number(self.scales_ratio):
            raise ValueError(f"scales_ratio must be a number of dB, not {self.scales_ratio!r}")
        errors = self.errors if isinstance(self.errors, list | tuple) else ()
        if not errors or not all(_is_number(error) and error > 0 for error in errors):
            raise ValueError(f"errors must be a list of positive numbers, not {self.errors!r}")
        object.__setattr__(self, "errors", tuple(sorted({*map(float, errors)})))
        if not isinstance(self.methods, dict) or not self.methods:
            raise ValueError("methods must map each curve's name to its algorithm and options")
        for name, options in self.methods.items():
            if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w .,()=+-]{0,59}", name):
                raise ValueError(f"name a method with up to 60 letters and digits, not {name!r}")
            if not isinstance(options, dict) or "algorithm" not in options:
                raise ValueError(f"method {name!r} needs an 'algorithm'")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _read(path: Path, seen: tuple[Path, ...]) -> dict[str, Any]:
    yaml = require("yaml", "paper")
    if path.resolve() in seen:
        raise ValueError(f"{path} is its own base")
    check_yaml(path, "paper")
    # PyYAML takes 1e-3 for text unless it has a decimal point.
    loader: Any = type("Loader", (yaml.SafeLoader,), {})
    exponent = re.compile(r"[-+]?[0-9.]*[0-9][eE][-+]?[0-9]+$")
    loader.add_implicit_resolver("tag:yaml.org,2002:float", exponent, list("-+.0123456789"))
    try:
        values = yaml.load(path.read_bytes(), loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(values, dict) or not isinstance(values.get("version"), int):
        raise ValueError(f"{path} is no experiment config: it needs a line 'version: {VERSION}'")
    if values.pop("version") > VERSION:
        raise ValueError(f"{path} is for a newer torchive: upgrade to read it")
    base = values.pop("base", None)
    if base is None:
        return values
    return _read(path.parent / str(base), (*seen, path.resolve())) | values


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a config. Its ``base`` names another file, whose top-level keys it overrides."""
    values = _read(Path(path), ())
    known = [field.name for field in fields(Config)]
    for key in values:
        if key not in known:
            raise ValueError(f"{path} has the unknown key {key!r}; the keys are {known}")
    for key in ("methods", "errors", "trials"):
        if key not in values:
            raise ValueError(f"{path} lacks the key {key!r}")
    try:
        return Config(**values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
