"""The paper's three figures, as PNG files."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchive.algorithms.contrasts import contrast
from torchive.algorithms.experiments.config import Config
from torchive.algorithms.experiments.running import Outcome
from torchive.algorithms.experiments.summary import success_rate
from torchive.algorithms.experiments.trials import BACKGROUNDS
from torchive.algorithms.model import background
from torchive.functional import equations as fn
from torchive.io.atomic import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS = "osD^vPX"
_FAMILIES = {"ogice": "ICE", "ogive": "IVE", "extractor": "IVE", "mpdr": None}


def _figure(title: str, size: tuple[float, float], *grid: int, **share: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(size, dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(*grid, squeeze=False, **share)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", metadata={"Software": None})


def _scope(config: Config) -> str:
    cap = "" if config.iteration_cap is None else f", cut off at {config.iteration_cap} iterations"
    return f"{config.trials} trials of {config.mixtures} mixtures{cap}"


def contrast_curves(values: np.ndarray, scales_ratio: float, seed: int) -> dict[str, np.ndarray]:
    """Return the contrast of the paper's 2 × 2 example at ``a = [1; v]`` and ``w = [1; v]``."""
    sources = np.random.default_rng(seed).laplace(size=(2, 1000))
    sources[0] *= 10 ** (scales_ratio / 20)
    x = torch.from_numpy(np.array([[1.0, 1.0], [-1.0, 1.0]]) @ sources)
    vectors = torch.from_numpy(np.stack([np.ones_like(values), values], -1))
    covariance = fn.covariance(x).expand(len(values), 2, 2)
    curves = {}
    for name, w in {"a": fn.separating_vector(vectors, covariance), "w": vectors}.items():
        w, a = fn.normalized(w, covariance)
        weighting = fn.covariance(background(a, x)).reciprocal()
        curves[name] = contrast(x, w, a, weighting=weighting).numpy()
    return curves


def draw_contrast(path: str | os.PathLike[str], *, seed: int = 0) -> None:
    """Draw the contrast against the mixing and the separating vector, at two scales ratios."""
    title = "The contrast for two Laplacean sources, against each parameter"
    figure, axes = _figure(title, (10, 6), 2, 2, sharex=True, sharey=True)
    values = np.linspace(-3, 3, 1201)
    for row, ratio in zip(axes, (0, -20), strict=True):
        curves = contrast_curves(values, ratio, seed)
        for axis, (name, curve) in zip(row, curves.items(), strict=True):
            axis.plot(values, curve, color=_COLOURS[0])
            axis.axvline(-1, color=_COLOURS[2], linestyle="--", label="source of interest")
            axis.axvline(1, color=_COLOURS[1], linestyle=":", label="background source")
            axis.set(title=f"SR = {ratio} dB".replace("-", "−"), ylabel="contrast")
            axis.set_xlabel(rf"${name}$, in $\mathbf{{{name}}} = [1; {name}]$")
            axis.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    _save(figure, path)


def draw_histograms(
    path: str | os.PathLike[str], config: Config, outcomes: dict[str, Outcome]
) -> None:
    """Draw each method's output SIR at each initial error, for the Laplacean background."""
    grid = len(outcomes), len(config.errors)
    title = f"Output SIR with a Laplacean background\n{_scope(config)}"
    figure, axes = _figure(title, (3 + 1.7 * grid[1], 1.5 + 0.75 * grid[0]), *grid, sharey="row")
    edges = np.arange(-60, 61, 2.5)
    middle = len(edges) // 2
    for row, (name, outcome) in zip(axes, outcomes.items(), strict=True):
        row[0].set_ylabel(name, rotation=0, ha="right", va="center")
        for e, axis in enumerate(row):
            counts = np.histogram(outcome.sir[:, 1, e].clip(edges[0], edges[-1]), edges)[0]
            axis.stairs(counts[:middle], edges[: middle + 1], fill=True, color=_COLOURS[1])
            axis.stairs(counts[middle:], edges[middle:], fill=True, color=_COLOURS[0])
            axis.set(xlim=edges[[0, -1]], xticks=[-40, -20, 0, 20, 40], yticks=[])
            axis.spines["left"].set_visible(False)
            axis.tick_params(labelsize=8, labelbottom=axis in axes[-1])
    for axis, error in zip(axes[0], config.errors, strict=True):
        axis.set_title(f"ε² = {error:g}")
    figure.supxlabel("SIR in dB; blue is a success. Each row has its own scale.", fontsize=10)
    _save(figure, path)


def draw_success(
    path: str | os.PathLike[str], config: Config, outcomes: dict[str, Outcome]
) -> None:
    """Draw success rate against initial error: a row a background, a column a family of methods."""
    family = {name: _FAMILIES.get(config.methods[name]["algorithm"], "ICA") for name in outcomes}
    columns = [kind for kind in ("ICE", "IVE", "ICA") if kind in family.values()] or ["MPDR"]
    title = f"Extractions with an output SIR above 0 dB\n{_scope(config)}; 95% intervals"
    size = 2 + 3.4 * len(columns), 8.5
    figure, axes = _figure(title, size, 2, len(columns), sharex=True, sharey=True)
    for (b, c), axis in np.ndenumerate(axes):
        curves = [name for name in outcomes if family[name] == columns[c]]
        for i, name in enumerate(curves):
            rate, low, high = success_rate(outcomes[name].sir[:, b])
            style = {"color": _COLOURS[i % len(_COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}
            axis.plot(config.errors, rate, label=name, markersize=5, **style)
            axis.fill_between(config.errors, low, high, color=style["color"], alpha=0.15, lw=0)
        for i, name in enumerate(name for name in outcomes if family[name] is None):
            rate = success_rate(outcomes[name].sir[:, b])[0]
            axis.plot(config.errors, rate, (":", "--", "-.")[i % 3], color="0.3", label=name)
        axis.set(xscale="log", ylim=(0, 103), xlabel="initial error ε²", ylabel="success in %")
        axis.set_title(f"{columns[c]}, {BACKGROUNDS[b]} background")
        axis.grid(alpha=0.3)
        axis.label_outer()
        if b:
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
            axis.legend(ncols=2, frameon=False, fontsize=9, **place)
    _save(figure, path)
