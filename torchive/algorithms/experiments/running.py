"""Run each method on each block of trials, and keep every finished part."""

import hashlib
import inspect
import json
import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchive import OGIVEExtractor, algorithms
from torchive.algorithms.experiments.config import Config
from torchive.algorithms.experiments.trials import Trials, output_sir, simulate
from torchive.io.atomic import atomic_file

VERSION = 1
# A part's name depends on this. A release that changes any method's results sets it to its version.
_SAME_RESULTS_SINCE = "0.1.0"
_SEPARATE = ("ogice", "fastica", "bell_sejnowski", "natural_gradient", "mpdr")
_JOINT = ("ogive", "extractor")


class Outcome(NamedTuple):
    """One method's extractions. Each array is ``(trial, background, error, mixture)``.

    The backgrounds are Gaussian and Laplacean. ``sir`` is in dB, and NaN where a method diverged.
    """

    sir: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def _extractor(
    x: Tensor, start: Tensor, pilot: Tensor | None = None, iterations: int = 10, **options: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Run ``OGIVEExtractor`` a trial at a time, in the precision that ``C²`` needs here."""
    extractor = OGIVEExtractor(iterations, **options)
    found = []
    for i in range(len(x)):
        data, guess = torch.broadcast_tensors(x[i].to(start.dtype), start[i, ..., None])
        shape, data = data.shape[:-1], data.flatten(0, 1)
        guide = None if pilot is None else pilot[i].flatten().expand(len(data), -1)
        solved = extractor.solve(data, guide, initial_mixing=guess[..., 0].flatten(0, 1))
        found.append(solved.separating.reshape(shape))
    w = torch.stack(found)
    return w, torch.full(w.shape[:-2], iterations), torch.zeros(w.shape[:-2], dtype=torch.bool)


def _measure(method: dict[str, Any], trials: Trials, cap: int | None) -> Outcome:
    options = dict(method)
    name = options.pop("algorithm")
    if name not in _SEPARATE + _JOINT:
        raise ValueError(f"algorithm must be one of {[*_SEPARATE, *_JOINT]}, not {name!r}")
    function: Callable[..., Any] = _extractor if name == "extractor" else getattr(algorithms, name)
    start = trials.initial
    if options.pop("oracle", False):
        start = trials.matrix[..., 0].expand_as(start)
    if options.pop("piloted", False):
        options["pilot"] = trials.pilot
    limit = inspect.signature(function).parameters.get("iterations")
    if cap is not None and limit is not None and options.get("iterations", limit.default) > cap:
        options["iterations"] = cap
    with torch.inference_mode(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* extractions diverged")  # They count as failures.
        found = function(trials.x, start, **options)
    w, *counts = found if name == "extractor" else (found.separating, *found[-2:])
    sir = output_sir(w, trials)
    if name in _JOINT:
        counts = [values[..., None].expand_as(sir) for values in counts]
    return Outcome(sir.float().numpy(), *(values.numpy() for values in counts))


def _load(path: Path) -> Outcome | None:
    """Return a finished part, or None if it is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as part:
            version, outcome = part["version"], Outcome(*(part[key] for key in Outcome._fields))
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None
    if version > VERSION:
        raise ValueError(f"{path} was written by a newer torchive: upgrade, or use another folder")
    return outcome


def run(
    config: Config, folder: str | os.PathLike[str], *, progress: bool = True
) -> dict[str, Outcome]:
    """Return each method's outcome, computing only the parts that ``folder`` does not hold yet.

    A part is one method on one block of trials. Its file's name is a hash of its settings, so a
    run can be resumed, or given more trials or methods, without reusing a stale result.
    """
    scene = config.errors, config.mixtures, config.channels, config.samples, config.scales_ratio
    probe = simulate(config.seed, range(1), *scene)
    for name, method in config.methods.items():  # Try each method first, to fail early.
        try:
            _measure(method, probe, 1)
        except (TypeError, ValueError) as error:
            raise ValueError(f"method {name!r}: {error}") from None
    home = Path(folder) / "parts"
    home.mkdir(parents=True, exist_ok=True)

    parts: dict[str, list[Outcome]] = {name: [] for name in config.methods}
    total = config.trials * len(config.methods)
    with tqdm(total=total, unit="trial", smoothing=0, disable=not progress) as bar:
        for first in range(0, config.trials, config.block):
            numbers, trials = range(first, min(first + config.block, config.trials)), None
            for name, method in config.methods.items():
                bar.set_description(name)
                key = _SAME_RESULTS_SINCE, config.seed, scene, config.iteration_cap, method
                digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
                path = home / f"{method['algorithm']}-{digest[:16]}-{first}-{numbers.stop}.npz"
                outcome = _load(path)
                if outcome is None:
                    trials = trials or simulate(config.seed, numbers, *scene)
                    outcome = _measure(method, trials, config.iteration_cap)
                    with atomic_file(path) as file:
                        np.savez_compressed(file, version=VERSION, **outcome._asdict())
                parts[name].append(outcome)
                bar.update(len(numbers))
    return {
        name: Outcome(*map(np.concatenate, zip(*found, strict=True)))
        for name, found in parts.items()
    }
