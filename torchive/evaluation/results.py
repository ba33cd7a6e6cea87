"""The scores of one system's files, and their means."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from torchive.evaluation.tables import aligned, as_text, check_suffix, write_csv, write_json
from torchive.io import Entry, InputError, natural_key
from torchive.io.names import fold, listing
from torchive.io.report import ReportItem, from_record, write_report
from torchive.io.report.columns import format_score, heading

_STATES = ("scored", "missing", "failed")
# These come last in a table and in the CSV, so that the other columns keep their places.
_LATER_SCORES = {"lost": ["lost"], "wer": ["wer", "wer_before", "words"]}


@dataclass(frozen=True)
class FileScores:
    """The scores of one row of the manifest, or the reason why it has none.

    Attributes:
        scores: ``si_sdr``, ``stoi`` and ``pesq``, each with its ``_gain`` over the reference
            microphone, and ``right_talker`` (0 or 1) if the row has a rival; ``lost``; ``wer``,
            the microphone's ``wer_before``, and the text's ``words``. A score that could not be
            computed is absent.
        error: why the state is not ``"scored"``.
        pilot: the talker's activity over time, if the extraction recorded it.
        record: the output's line in the folder's record, if it has one.
    """

    entry: Entry
    state: Literal["scored", "missing", "failed"]
    output: Path | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()
    reference_channel: int = 0
    pilot: tuple[float, ...] = field(default=(), repr=False)
    record: Mapping[str, Any] = field(default_factory=dict, repr=False)


class Evaluation:
    """The result of :func:`evaluate`.

    Attributes:
        files: one :class:`FileScores` for each row of the manifest, in its order.
        scores: the names of the scores, in the order of the table's columns.
    """

    def __init__(self, files: Sequence[FileScores], metrics: Sequence[str]) -> None:
        self.files = list(files)
        with_gain = [name for name in metrics if name not in _LATER_SCORES]
        self.scores = [name + suffix for name in with_gain for suffix in ("", "_gain")]
        if with_gain and any(f.entry.rival or "right_talker" in f.scores for f in files):
            self.scores.append("right_talker")
        self._later = [score for name in metrics for score in _LATER_SCORES.get(name, ())]
        self.scores += self._later

    def summary(self, group_by: str | Sequence[str] = ()) -> list[dict[str, Any]]:
        """Return a row for each group of files with equal fields, or one row for all.

        A row has ``group`` (the fields' values), the counts ``files``, ``scored``, ``missing``
        and ``failed``, and each score's mean over the files that have it, or ``None``. A word
        error rate is the errors of all those files over all their ``words``.
        """
        return [
            {"group": group, **self._summarise([self.files[row] for row in rows])}
            for group, rows in group_rows(self.files, group_by)
        ]

    def table(self, group_by: str | Sequence[str] = ()) -> str:
        """Return the summary as aligned text, with a last row for all files."""
        cells = self._cells(group_by)
        return aligned(cells, len(cells[0]) - len(("files", *_STATES, *self.scores)))

    def write(self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()) -> None:
        """Write every file's scores as ``.csv``, or as ``.json`` with the summary too."""
        if check_suffix(path) == ".csv":
            write_csv(path, self._rows())
        else:
            write_json(path, "torchive-scores", self._document(group_by))

    def write_report(
        self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()
    ) -> None:
        """Write an HTML page with the summary, and players and spectrograms for each file."""
        write_report(path, map(report_item, self.files), table=self._cells(group_by))

    def _summarise(self, files: list[FileScores]) -> dict[str, Any]:
        row: dict[str, Any] = {"files": len(files)}
        row |= {state: sum(file.state == state for file in files) for state in _STATES}
        for name in self.scores:
            having = [file for file in files if name in file.scores]
            values, weights = _values(files, name), [weight(file, name) for file in having]
            row[name] = (
                (sum(values) if name == "words" else fmean(values, weights)) if values else None
            )
        return row

    def _cells(self, group_by: str | Sequence[str]) -> list[list[str]]:
        fields, groups = labelled_groups(self.files, group_by)
        cells = [[*fields, "files", *_STATES, *map(heading, self.scores)]]
        for label, rows in groups:
            files = [self.files[row] for row in rows]
            row = self._summarise(files)
            means = {name: format_score(name, row[name]) for name in self.scores}
            if right := _values(files, "right_talker"):
                means["right_talker"] = f"{sum(right):.0f}/{len(right)}"
            cells.append([*label, *(str(row[n]) for n in ("files", *_STATES)), *means.values()])
        return cells

    def _rows(self, taken: Sequence[str] = ()) -> list[list[Any]]:
        """Return the CSV's rows. A field is renamed if a column, or one ``taken``, has its name."""
        earlier = [name for name in self.scores if name not in self._later]
        own = ["id", "state", *earlier, "error", "warnings"]
        names = dict.fromkeys(name for file in self.files for name in file.entry.fields)
        fields = [name for name in names if name and name != "id"]
        renamed = [f"manifest_{n}" if n in (*own, *self._later, *taken) else n for n in fields]
        rows: list[list[Any]] = [own + renamed + self._later]
        for file in self.files:
            scores = {name: round(value, 4) for name, value in file.scores.items()}
            rows.append([file.entry.id, file.state, *map(scores.get, earlier), file.error])
            rows[-1] += [" | ".join(file.warnings), *map(file.entry.fields.get, fields)]
            rows[-1] += map(scores.get, self._later)
        return rows

    def _document(self, group_by: str | Sequence[str]) -> dict[str, Any]:
        files = [
            {
                "id": file.entry.id,
                "state": file.state,
                **{name: file.scores.get(name) for name in self.scores},
                "error": file.error,
                "warnings": file.warnings,
                # A manifest may hold NaN, which JSON forbids, so it becomes null.
                "fields": json.loads(json.dumps(file.entry.fields), parse_constant=lambda _: None),
            }
            for file in self.files
        ]
        groups = self.summary(group_by) if group_by else []
        return {"summary": self._summarise(self.files), "groups": groups, "files": files}


def weight(file: FileScores, score: str) -> float:
    """Return how much a file counts in a mean. A word error rate counts by the file's words."""
    return file.scores["words"] if score in ("wer", "wer_before") else 1


def report_item(file: FileScores) -> ReportItem:
    return ReportItem(
        name=file.entry.id,
        error=file.error,
        warnings=file.warnings,
        mixture=file.entry.mixture,
        output=file.output,
        pilot=file.pilot,
        scores=file.scores,
        reference_channel=file.reference_channel,
        offset=file.entry.offset or 0.0,
        target=file.entry.target,
        missing=file.state == "missing",
        **from_record(file.record),
    )


def group_rows(
    files: Sequence[FileScores], group_by: str | Sequence[str]
) -> list[tuple[dict[str, str], list[int]]]:
    """Return each combination of the fields' values, in order, with the rows that have it."""
    fields = check_fields([file.entry for file in files], group_by)
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, file in enumerate(files):
        values = {**file.entry.fields, "id": file.entry.id}
        groups.setdefault(tuple(as_text(values.get(name)) for name in fields), []).append(row)
    keys = sorted(groups, key=lambda key: [_sort_key(value) for value in key])
    return [(dict(zip(fields, key, strict=True)), groups[key]) for key in keys]


def labelled_groups(
    files: Sequence[FileScores], group_by: str | Sequence[str]
) -> tuple[list[str], list[tuple[list[str], list[int]]]]:
    """Return a table's first headings, and each group's first cells and rows. "all" is last."""
    fields = check_fields([file.entry for file in files], group_by)
    groups = [(list(group.values()), rows) for group, rows in group_rows(files, fields) if fields]
    return fields or [""], [*groups, (["all", *[""] * (len(fields) - 1)], list(range(len(files))))]


def check_fields(entries: Sequence[Entry], group_by: str | Sequence[str]) -> list[str]:
    """Return the fields to group by as the entries spell them, or say which ones exist."""
    fields = [fold(name) for name in ([group_by] if isinstance(group_by, str) else group_by)]
    present = dict.fromkeys(["id", *(name for entry in entries for name in entry.fields)])
    for name in fields:
        if name not in present:
            raise InputError(f"the manifest has no field {name!r}. It has {listing(present)}.")
    return list(dict.fromkeys(fields))


def _values(files: list[FileScores], name: str) -> list[float]:
    return [file.scores[name] for file in files if name in file.scores]


def _sort_key(value: str) -> tuple[float, object]:
    """Sort numbers by value, and then words."""
    try:
        number = float(value)
    except ValueError:
        number = float("inf")
    return number if number == number else float("inf"), natural_key(value)
