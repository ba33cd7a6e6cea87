"""The scores of many files: summaries, a table, CSV and JSON."""

import csv
import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from torchive.io import Entry, InputError, natural_key
from torchive.io.atomic import write_text
from torchive.io.names import fold, listing, printable
from torchive.io.report import ReportItem, write_report
from torchive.io.report.columns import format_score, heading

_VERSION = 1
_STATES = ("scored", "missing", "failed")
_CSV_OPENING = "id,state,si_sdr,"
_JSON_OPENING = '{\n "format": "torchive-scores"'


@dataclass(frozen=True)
class FileScores:
    """The scores of one row of the manifest, or the reason why it has none.

    Attributes:
        scores: ``si_sdr``, ``stoi`` and ``pesq``, each with its ``_gain`` over the reference
            microphone, and ``right_talker`` (0 or 1) if the row has a rival. A score that could
            not be computed is absent.
        error: why the state is not ``"scored"``.
        pilot: the talker's activity over time, if the extraction recorded it.
    """

    entry: Entry
    state: Literal["scored", "missing", "failed"]
    output: Path | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()
    reference_channel: int = 0
    pilot: tuple[float, ...] = field(default=(), repr=False)


class Evaluation:
    """The result of :func:`evaluate`.

    Attributes:
        files: one :class:`FileScores` for each row of the manifest, in its order.
    """

    def __init__(self, files: Sequence[FileScores], metrics: Sequence[str]) -> None:
        self.files = list(files)
        self._scores = [name + suffix for name in metrics for suffix in ("", "_gain")]
        if any("right_talker" in file.scores for file in files):
            self._scores.append("right_talker")

    def summary(self, group_by: str | Sequence[str] = ()) -> list[dict[str, Any]]:
        """Return a row for each group of files with equal fields, or one row for all.

        A row has ``group`` (the fields' values), the counts ``files``, ``scored``, ``missing``
        and ``failed``, and each score's mean over the files that have it, or ``None``.
        """
        fields = check_fields([file.entry for file in self.files], group_by)
        return [
            {"group": dict(zip(fields, key, strict=True)), **self._summarise(files)}
            for key, files in self._groups(fields)
        ]

    def table(self, group_by: str | Sequence[str] = ()) -> str:
        """Return the summary as aligned text, with a last row for all files."""
        rows = [list(map(printable, row)) for row in self._cells(group_by)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        names = len(widths) - len(("files", *_STATES, *self._scores))
        return "\n".join(
            "  ".join(
                cell.ljust(width) if i < names else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )

    def write(self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()) -> None:
        """Write every file's scores as ``.csv``, or as ``.json`` with the summary too."""
        if check_suffix(path) == ".csv":
            # The byte-order mark makes Excel read accents correctly.
            write_text(path, self._csv(), encoding="utf-8-sig")
        else:
            write_text(path, self._json(group_by))

    def write_report(
        self, path: str | os.PathLike[str], *, group_by: str | Sequence[str] = ()
    ) -> None:
        """Write an HTML page with the summary, and players and spectrograms for each file."""
        items = (
            ReportItem(
                name=file.entry.id,
                error=file.error,
                warnings=file.warnings,
                mixture=file.entry.mixture,
                output=file.output,
                pilot=file.pilot,
                scores=file.scores,
                reference_channel=file.reference_channel,
                offset=file.entry.offset or 0.0,
            )
            for file in self.files
        )
        write_report(path, items, table=self._cells(group_by))

    def _groups(self, fields: list[str]) -> list[tuple[tuple[str, ...], list[FileScores]]]:
        groups: dict[tuple[str, ...], list[FileScores]] = {}
        for file in self.files:
            values = {**file.entry.fields, "id": file.entry.id}
            groups.setdefault(tuple(_text(values.get(name)) for name in fields), []).append(file)
        return sorted(groups.items(), key=lambda group: [_sort_key(value) for value in group[0]])

    def _summarise(self, files: list[FileScores]) -> dict[str, Any]:
        row: dict[str, Any] = {"files": len(files)}
        row |= {state: sum(file.state == state for file in files) for state in _STATES}
        for name in self._scores:
            values = _values(files, name)
            row[name] = fmean(values) if values else None
        return row

    def _cells(self, group_by: str | Sequence[str]) -> list[list[str]]:
        fields = check_fields([file.entry for file in self.files], group_by)
        groups = self._groups(fields) if fields else []
        groups.append((("all", *[""] * (len(fields) - 1)), self.files))
        rows = [[*(fields or [""]), "files", *_STATES, *map(heading, self._scores)]]
        for key, files in groups:
            row = self._summarise(files)
            cells = {name: format_score(name, row[name]) for name in self._scores}
            if right := _values(files, "right_talker"):
                cells["right_talker"] = f"{sum(right):.0f}/{len(right)}"
            rows.append([*key, *(str(row[n]) for n in ("files", *_STATES)), *cells.values()])
        return rows

    def _csv(self) -> str:
        own = ["id", "state", *self._scores, "error", "warnings"]
        names = dict.fromkeys(name for file in self.files for name in file.entry.fields)
        fields = [name for name in names if name and name != "id"]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(own + [_escaped(f"manifest_{n}" if n in own else n) for n in fields])
        for file in self.files:
            scores = [round(file.scores[n], 4) if n in file.scores else "" for n in self._scores]
            notes = [file.error, " | ".join(file.warnings)]
            rest = [*notes, *(file.entry.fields.get(name) for name in fields)]
            writer.writerow([_escaped(file.entry.id), file.state, *scores, *map(_escaped, rest)])
        return text.getvalue()

    def _json(self, group_by: str | Sequence[str]) -> str:
        files = [
            {
                "id": file.entry.id,
                "state": file.state,
                **{name: file.scores.get(name) for name in self._scores},
                "error": file.error,
                "warnings": file.warnings,
                # A manifest may hold NaN, which JSON forbids, so it becomes null.
                "fields": json.loads(json.dumps(file.entry.fields), parse_constant=lambda _: None),
            }
            for file in self.files
        ]
        document = {
            "format": "torchive-scores",
            "version": _VERSION,
            "summary": self._summarise(self.files),
            "groups": self.summary(group_by) if group_by else [],
            "files": files,
        }
        return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def check_fields(entries: Sequence[Entry], group_by: str | Sequence[str]) -> list[str]:
    """Return the fields to group by as the entries spell them, or say which ones exist."""
    fields = [fold(name) for name in ([group_by] if isinstance(group_by, str) else group_by)]
    present = dict.fromkeys(["id", *(name for entry in entries for name in entry.fields)])
    for name in fields:
        if name not in present:
            raise InputError(f"the manifest has no field {name!r}. It has {listing(present)}.")
    return list(dict.fromkeys(fields))


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise InputError(f"cannot write scores to {path}: its name must end in .csv or .json.")
    return suffix


def is_scores_file(path: Path) -> bool:
    """Return whether :meth:`Evaluation.write` wrote the file at ``path``."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(100).startswith((_CSV_OPENING, _JSON_OPENING))


def _values(files: list[FileScores], name: str) -> list[float]:
    return [file.scores[name] for file in files if name in file.scores]


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, ensure_ascii=False)


def _sort_key(value: str) -> tuple[float, object]:
    """Sort numbers by value, and then words."""
    try:
        number = float(value)
    except ValueError:
        number = float("inf")
    return number if number == number else float("inf"), natural_key(value)


def _escaped(value: Any) -> str:
    """Return a cell that a spreadsheet shows as it is, rather than running it as a formula."""
    text = _text(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    is_number = text.removeprefix("-").replace(".", "", 1).isdigit()
    return f"'{text}" if risky and not is_number else text
