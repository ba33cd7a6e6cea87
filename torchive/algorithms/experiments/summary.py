"""Success rates with their confidence intervals, as a table and as a file."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from torchive.algorithms.experiments.config import Config
from torchive.algorithms.experiments.running import Outcome
from torchive.algorithms.experiments.trials import BACKGROUNDS
from torchive.io.atomic import write_text

VERSION = 1
_Z = 1.959964


def success_rate(sir: np.ndarray) -> np.ndarray:
    """Return the percentage of SIRs above 0 dB and the ends of its 95% interval, stacked.

    ``sir`` is ``(trial, ..., mixture)``. A trial's extractions are not independent, so the
    interval (Wilson, 1927) takes the sample size that the spread between trials implies: at most
    the number of extractions, and the number of trials where there is no spread to go by.
    """
    trials, mixtures = len(sir), sir.shape[-1]
    shares = (sir > 0).mean(-1)
    p = shares.mean(0)
    spread = shares.var(0, ddof=1) if trials > 1 else p * (1 - p)
    n = trials * np.clip(p * (1 - p) / np.maximum(spread, 1e-12), 1, mixtures)
    centre = p + _Z**2 / (2 * n)
    half = _Z * np.sqrt(p * (1 - p) / n + (_Z / (2 * n)) ** 2)
    ends = (centre - half) / (1 + _Z**2 / n), (centre + half) / (1 + _Z**2 / n)
    return 100 * np.stack([p, np.clip(ends[0], 0, p), np.clip(ends[1], p, 1)])


def success_table(config: Config, outcomes: dict[str, Outcome]) -> str:
    """Return a Markdown table for each background: success in percent, with its 95% interval."""
    tables = []
    for b, background in enumerate(BACKGROUNDS):
        rows = [[f"{background} background", *(f"ε² = {error:g}" for error in config.errors)]]
        rows.append(["---"] * len(rows[0]))
        for name, outcome in outcomes.items():
            rates = success_rate(outcome.sir[:, b]).T
            rows.append([name, *(f"{p:.1f} ({low:.0f}–{high:.0f})" for p, low, high in rates)])
        tables.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join(tables)


def _statistics(outcome: Outcome) -> dict[str, Any]:
    rate, low, high = success_rate(outcome.sir)
    values = {
        "success": rate,
        "success_low": low,
        "success_high": high,
        "within_10_db": 100 * (abs(outcome.sir) <= 10).mean((0, 3)),
        "diverged": 100 * np.isnan(outcome.sir).mean((0, 3)),
        "converged": 100 * outcome.converged.mean((0, 3)),
        "mean_iterations": outcome.iterations.mean((0, 3)),
    }
    return {
        background: {key: value[b].round(1).tolist() for key, value in values.items()}
        for b, background in enumerate(BACKGROUNDS)
    }


def write_summary(
    path: str | os.PathLike[str], config: Config, outcomes: dict[str, Outcome]
) -> None:
    """Write the config and each method's statistics as JSON: percentages, one for each error."""
    methods = {name: _statistics(outcome) for name, outcome in outcomes.items()}
    record = {"version": VERSION, "config": dataclasses.asdict(config), "methods": methods}
    write_text(path, json.dumps(record) + "\n")
