"""Several systems on the same recordings, and their paired differences from the first."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchive._extras import require
from torchive.evaluation.results import Evaluation, group_rows, labelled_groups, report_item, weight
from torchive.evaluation.tables import aligned, check_suffix, write_csv, write_json
from torchive.io.report import ReportItem, write_report
from torchive.io.report.columns import format_score, heading
from torchive.io.report.item import provenance

_CONFIDENCE = 0.95
_NOT_COMPARED = ("wer_before", "words")  # These describe the input, not the system.


class Comparison:
    """The result of :func:`compare`.

    Attributes:
        systems: each system's name and :class:`Evaluation`. The first is the baseline.
    """

    def __init__(self, systems: Mapping[str, Evaluation]) -> None:
        self.systems = dict(systems)
        (self._baseline_name, self._baseline), *self._later = self.systems.items()
        self._scores = self._baseline.scores

    def differences(self, group_by: str | Sequence[str] = ()) -> list[dict[str, Any]]:
        """Return a row for each group and each later system, with its differences from the first.

        A row has ``system``, ``group``, and for each score the ``mean`` difference over the
        ``pairs`` of files that both systems have it for, and the ``low`` and ``high`` ends of its
        95% interval. The mean is ``None`` without a pair, and the ends are without two.
        """
        return [
            {"system": name, "group": group}
            | {s: self._difference(system, s, rows) for s in self._scores if s not in _NOT_COMPARED}
            for group, rows in group_rows(self._baseline.files, group_by)
            for name, system in self._later
        ]

    def table(self, group_by: str | Sequence[str] = ()) -> str:
        """Return aligned text with a row for each score, and the systems side by side.

        The rows for all files come first, and then those of each group.
        """
        cells = self._cells(group_by)
        return aligned(cells, len(cells[0]) - 1 - 2 * len(self._later))

    def write(self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()) -> None:
        """Write every output's scores as ``.csv``, or as ``.json`` with the differences too."""
        if check_suffix(path) == ".csv":
            tables = {name: system._rows(["system"]) for name, system in self.systems.items()}
            rows = [[name, *row] for name, table in tables.items() for row in table[1:]]
            write_csv(path, [["system", *tables[self._baseline_name][0]], *rows])
            return
        systems = [
            {
                "name": name,
                "made_by": sorted({provenance(file.record) for file in system.files} - {""}),
                **system._document(group_by),
            }
            for name, system in self.systems.items()
        ]
        differences = self.differences() + (self.differences(group_by) if group_by else [])
        write_json(path, "torchive-comparison", {"systems": systems, "differences": differences})

    def write_report(
        self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()
    ) -> None:
        """Write an HTML page with the table, and the systems side by side for each recording."""
        items = (
            ReportItem(
                file.entry.id,
                systems=[
                    replace(report_item(system.files[row]), name=name)
                    for name, system in self.systems.items()
                ],
            )
            for row, file in enumerate(self._baseline.files)
        )
        write_report(path, items, table=self._cells(group_by))

    def _difference(self, system: Evaluation, score: str, rows: list[int]) -> dict[str, Any]:
        pairs = [(self._baseline.files[row], system.files[row]) for row in rows]
        pairs = [(old, new) for old, new in pairs if score in old.scores and score in new.scores]
        values = [new.scores[score] - old.scores[score] for old, new in pairs]
        return paired_interval(values, [weight(old, score) for old, _ in pairs])

    def _cells(self, group_by: str | Sequence[str]) -> list[list[str]]:
        fields, groups = labelled_groups(self._baseline.files, group_by)
        cells = [[*fields, "", self._baseline_name]]
        for name, _ in self._later:
            cells[0] += [name, "difference (95% CI)"]
        for label, rows in groups[-1], *groups[:-1]:
            means = [s._summarise([s.files[row] for row in rows]) for s in self.systems.values()]
            counts = [f"{mean['scored']}/{len(rows)}" for mean in means]
            cells.append([*label, "scored", counts[0], *(x for n in counts[1:] for x in (n, ""))])
            for score in (s for s in self._scores if any(mean[s] is not None for mean in means)):
                line = [*[""] * len(label), heading(score), format_score(score, means[0][score])]
                for (_, system), mean in zip(self._later, means[1:], strict=True):
                    difference = _format_difference(score, self._difference(system, score, rows))
                    line += [format_score(score, mean[score]), difference]
                cells.append(line)
        return cells


def paired_interval(differences: Sequence[float], weights: Sequence[float]) -> dict[str, Any]:
    """Return the weighted mean of paired differences, with its interval by Student's t.

    The variance is that of a ratio estimator (Cochran, 1977), which treats files and not words
    as independent. With equal weights, this is the interval of the paired t-test.
    """
    count = len(differences)
    mean = float(np.average(differences, weights=weights)) if count else None
    if mean is None or count < 2:
        return {"mean": mean, "low": None, "high": None, "pairs": count}
    residuals = np.subtract(differences, mean) * weights / np.mean(weights)
    quantile = require("scipy.stats", "evaluate").t.ppf((1 + _CONFIDENCE) / 2, count - 1)
    margin = float(quantile * np.sqrt(np.square(residuals).sum() / (count * (count - 1))))
    return {"mean": mean, "low": mean - margin, "high": mean + margin, "pairs": count}


def _format_difference(score: str, difference: Mapping[str, Any]) -> str:
    if score in _NOT_COMPARED:
        return ""
    mean, low, high = (
        format_score(score, difference[key], signed=True) for key in ("mean", "low", "high")
    )
    return mean if difference["low"] is None else f"{mean} ({low} to {high})"
