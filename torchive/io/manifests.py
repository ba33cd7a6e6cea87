"""Lists of recordings and their guidance, in JSON Lines or CSV: our own, and NeMo's."""

import csv
import json
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchive.io._errors import InputError, warn
from torchive.io._kinds import expecting
from torchive.io._tables import number, seconds, split
from torchive.io._text import Line, check_line_count, read_text, split_lines
from torchive.io.documents import json_objects, json_start
from torchive.io.names import first_existing, fold, natural_key
from torchive.segments import Span

MAX_MEGABYTES, MAX_ROWS = 500, 2_000_000
_PATHS = ("target", "rival", "activity", "enrollment", "pilot", "array")
_MIXTURE = re.compile(r"mixture(?:[ _.-]?[0-9]+)?")
_KNOWN = {"id", "speaker", "direction", "offset", "duration", *_PATHS}
NEMO_AUDIO = ("audio_filepath", "input_filepath", "audio_filename")
_SYNONYMS = {"enrolment": "enrollment", "target_filepath": "target"}
# Each field, and the unknown column names that probably mean it and so get a warning.
_NEAR_MISSES = {
    "activity": r"rttm|textgrid|labels|turns|diari[sz]|activit|^vad|^eaf|^stm|^segments",
    "speaker": r"(?<!num_)(?:speaker|talker)(?!s)|^spk|participant|^person|^who$",
    "enrollment": r"^enrol|voice_?sample",
    "direction": r"azimuth|^doa|^angle|^direction",
    "array": r"geometry|positions|^array",
    "pilot": r"^pilot|lapel|close.?talk|headset",
    "offset": r"^(?:start|begin|onset|offset)(?:$|[ _(]|time)",
    "duration": r"^(?:end|stop|dur|duration)(?:$|[ _(]|time)",
    "--channels": r"^channel$|channel_selector",
}
_LABEL_FILE = re.compile(r"\.(?:rttm|textgrid|eaf|stm|vtt|srt)$", re.IGNORECASE)
Rows = Iterator[tuple[Line, list[tuple[str, Any]]]]


@dataclass(frozen=True)
class Entry:
    """One row of a manifest. Paths are ready to open, and what the row lacks is ``None``.

    Attributes:
        mixture: one file, or one for each microphone.
        direction: an azimuth, or an azimuth and an elevation, in degrees.
        fields: the whole row as it was written, under lower-case names.
        offset, duration: the segment of the mixture that is meant, in seconds.
    """

    id: str
    mixture: tuple[Path, ...]
    target: Path | None = None
    rival: Path | None = None
    activity: Path | None = None
    speaker: str | None = None
    enrollment: Path | None = None
    pilot: Path | None = None
    direction: float | tuple[float, float] | None = None
    array: Path | None = None
    fields: Mapping[str, Any] = field(default_factory=dict, hash=False)
    offset: float | None = None
    duration: float | None = None

    @property
    def span(self) -> Span | None:
        """The segment's start and end, which may be infinite. ``None`` is the whole recording."""
        if self.offset is None and self.duration is None:
            return None
        start = self.offset or 0.0
        return start, round(start + (self.duration or math.inf), 9)


def read_manifest(path: str | os.PathLike[str]) -> list[Entry]:
    """Read a manifest in JSON Lines or CSV. The content tells which.

    Paths in it are relative to its folder. The files that it names need not exist.
    """
    path = Path(path)
    with expecting("manifest", path):
        text = read_text(path, "a manifest", MAX_MEGABYTES)
        return [entry for entry, _ in parse_manifest(path, text)]


def parse_manifest(path: Path, text: str) -> list[tuple[Entry, dict[str, Any] | None]]:
    """Return the entries in a manifest's text, each with its row as written if that is NeMo's."""
    check_line_count(path, text, MAX_ROWS)
    start = json_start(text)
    if start is not None and not _header(split_lines(path, text[:start], MAX_ROWS), comments=False):
        rows: Rows = ((line, list(row.items())) for line, row in json_objects(path, text))
    else:
        rows = _csv_rows(path, split_lines(path, text, MAX_ROWS))
    entries: list[Entry] = []
    nemo_rows = []
    seen: dict[str, int] = {}
    for line, pairs in rows:
        entry = line.parse(path, _entry, pairs, path.parent)
        is_nemo = "mixture" not in entry.fields and entry.fields.keys() & NEMO_AUDIO
        nemo_rows.append(dict(pairs) if is_nemo else None)
        if entry.id in seen and "id" not in entry.fields and is_nemo:
            entry = replace(entry, id=f"{entry.id}-{len(entries) + 1}")  # NeMo's rows have no ids.
        if entry.id in seen:
            raise line.error(
                path,
                f"the id {entry.id!r} is on line {seen[entry.id]} too, so the two would share "
                "the same output name. Give each row its own id.",
            )
        seen[entry.id] = line.number
        entries.append(entry)
    if not entries:
        raise InputError(f"{path} lists no recordings. Each row needs an 'id' and a 'mixture'.")
    _warn_of_near_misses(path, entries)
    return list(zip(entries, nemo_rows, strict=True))


def _warn_of_near_misses(path: Path, entries: list[Entry]) -> None:
    examples = {k: v for entry in entries for k, v in entry.fields.items() if not _is_absent(k, v)}
    for name in [name for name in examples if name not in _KNOWN][:100]:
        meant = next((k for k, pattern in _NEAR_MISSES.items() if re.search(pattern, name)), None)
        if isinstance(examples[name], str) and _LABEL_FILE.search(examples[name]):
            meant = "activity"
        if meant and any(
            getattr(entry, meant, None) is None and not _is_absent(name, entry.fields.get(name))
            for entry in entries
        ):
            advice = f"use {meant}" if meant[0] == "-" else f"give it as {meant!r}"
            warn(
                f"{path}: the column {name!r} is ignored. If it says which talker or which audio "
                f"is meant, {advice}."
            )


def _header(lines: list[Line], *, comments: bool = True) -> tuple[Line, str, list[str]] | None:
    """Return the first line that has a mixture column, its separator and its headings."""
    for line in sorted(lines[:200], key=lambda line: not line.has_content):
        if not (comments or line.has_content):
            break
        for separator in ("\t", ";", ",", "|", " "):
            names = [fold(cell) for cell in split(line.text.lstrip("# "), separator)]
            prose = separator == " " and 2 * len(_KNOWN.intersection(names)) < len(names) - 1
            if any(map(_MIXTURE.fullmatch, names)) and not prose:
                return line, separator, names
    return None


def _csv_rows(path: Path, lines: list[Line]) -> Rows:
    if not any(line.has_content for line in lines):
        return
    if not (header := _header(lines)):
        raise InputError(
            f"{path} has no 'mixture' column. A manifest is JSON Lines, or CSV with a header "
            "such as 'id,mixture'."
        )
    heading, separator, names = header
    body = lines[heading.number :]
    position = 0

    def texts() -> Iterator[str]:
        """Feed the csv module, which asks for more than one line if a quoted cell goes on."""
        nonlocal position
        while position < len(body):
            text = body[position].text
            position += 1
            yield (" ".join(text.split()) if separator == " " else text) + "\n"
        raise csv.Error

    reader = csv.reader(texts(), delimiter=separator, skipinitialspace=True)
    while position < len(body):
        line = body[position]
        # Only # marks a comment here, since "//server/a.wav" may begin a row.
        if line.text.lstrip().startswith(("#", "// ", "```")):
            if len(split(line.text, separator)) >= len(names) and line.text.lstrip()[1:2].strip():
                line.warn(path, "this is skipped as a comment.")
            position += 1
            continue
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:
            raise line.error(path, "a quote is not closed.") from None
        if not any(cells) or line.text == heading.text:
            continue
        direction = dict(zip(names, cells, strict=False)).get("direction", "")
        if separator == ";" and re.fullmatch(r"-?[0-9]+,[0-9]+", direction):
            note = f"{direction} is read as azimuth and elevation. Write a fraction with a point."
            line.warn(path, note)
        if any(cells[len(names) :]):
            raise line.error(
                path,
                f"there are more cells than the {len(names)} headings. Put quotes round a value "
                f"that holds {separator!r}.",
            )
        yield line, list(zip(names, cells, strict=False))


def _entry(pairs: list[tuple[str, Any]], folder: Path) -> Entry:
    fields: dict[str, Any] = {}
    mixtures = []
    for name, value in pairs:
        name = _SYNONYMS.get(fold(name), fold(name))
        if _MIXTURE.fullmatch(name):
            mixtures.append((name, value))
        elif name in _KNOWN and name in fields and fields[name] != value:
            raise ValueError(f"{name!r} is given twice.")
        fields[name] = value
    given = {name: value for name, value in fields.items() if not _is_absent(name, value)}
    if not mixtures:
        mixtures = [(name, given[name]) for name in NEMO_AUDIO if name in given][:1]
    mixture = tuple(
        path_in("mixture", item, folder, name in NEMO_AUDIO)
        for name, value in sorted(mixtures, key=lambda pair: natural_key(pair[0]))
        if not _is_absent(name, value)
        for item in _microphones(value, folder)
    )
    if not mixture:
        raise ValueError("there is no 'mixture': give a path, or one for each microphone.")
    is_nemo = mixtures[0][0] in NEMO_AUDIO
    if is_nemo and isinstance(target := given.get("target", ""), list):
        given["target"] = target[0]  # It lists a file for each channel, and scores need one.
    elif is_nemo and not isinstance(target, str):
        del given["target"]  # NeMo's classifiers keep their label here.
    paths = {name: path_in(name, given[name], folder, is_nemo) for name in _PATHS if name in given}
    offset, duration = (_time(name, given.get(name)) for name in ("offset", "duration"))
    stem = mixture[0].stem + (f"-{round(1000 * offset):08}" if offset is not None else "")
    return Entry(
        id=_text("id", given.get("id", stem)),
        mixture=mixture,
        speaker=_text("speaker", given["speaker"]) if "speaker" in given else None,
        direction=_direction(given["direction"]) if "direction" in given else None,
        fields=fields,
        offset=offset,
        duration=duration or None,  # NeMo writes a duration of 0 for the whole file.
        **paths,
    )


def _time(name: str, value: Any) -> float | None:
    time = seconds(str(value))
    if value is not None and (time is None or not 0 <= time < 1e9):
        raise ValueError(f"{name!r} must be seconds, from 0 up, not {json.dumps(value)[:40]}.")
    return time


def _is_absent(name: str, value: Any) -> bool:
    if isinstance(value, str):
        # R and pandas write these for a missing value, but they could be somebody's name.
        blanks = () if name in ("id", "speaker") else ("na", "n/a", "nan", "null", "none", "-")
        return fold(value) in ("", *blanks)
    return value is None or value == [] or (isinstance(value, float) and math.isnan(value))


def _text(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{name!r} must be text, not {json.dumps(value)[:40]}.")
    return str(value).strip()


def _microphones(value: Any, folder: Path) -> list[Any]:
    """Return the paths in a list, or in a cell that holds a list or is split by | or ;."""
    if not isinstance(value, str):
        return value if isinstance(value, list) else [value]
    if not re.search(r"[|;,\n\[]", value) or os.path.exists(folder / value):
        return [value]
    if re.fullmatch(r"\[\s*['\"].*\]", value, re.DOTALL):
        try:
            return list(json.loads(value))
        except ValueError:
            return [single or double for single, double in re.findall(r"'(.*?)'|\"(.*?)\"", value)]
    parts = [part.strip() for part in re.split(r"[|;,\n]", value) if part.strip()]
    return parts if all(Path(part).suffix for part in parts) else [value]


def path_in(name: str, value: Any, folder: Path, or_here: bool) -> Path:
    """Resolve a path against the manifest's folder, or also the current one, as NeMo does."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError(f"{name!r} must be the path of a file, not {json.dumps(value)[:40]}.")
    value = value.strip()
    if value.startswith("~") and not os.path.exists(folder / value):
        value = os.path.expanduser(value)
    if value.isascii() and "\\" not in value and not or_here:
        return folder / value
    # Windows writes backslashes, and macOS stores accents apart from their letters.
    slashed = value.replace("\\", "/").replace("\xa0", " ")
    spellings = (value, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD")))
    folders = (folder, Path()) if or_here else (folder,)
    return first_existing(*(f / s for f in folders for s in spellings)) or folder / slashed


def _direction(value: Any) -> float | tuple[float, float]:
    parts = value if isinstance(value, list) else [value]
    if isinstance(value, str):
        # A pair may be in brackets. A lone "(30)" is a spreadsheet's -30, and is refused.
        text = re.sub(r"^[\[(](.*[,;\s].*)[\])]$", r"\1", value.replace("°", "")).strip()
        parts = re.split(r"\s*;\s*|,?\s+", text) if re.search(r"[;\s]", text) else text.split(",")
    angles = [angle for part in parts if (angle := number(str(part))) is not None]
    if len(angles) != len(parts) or len(angles) not in (1, 2):
        raise ValueError(f"'direction' must be AZIMUTH or AZIMUTH,ELEVATION, not {value!r}.")
    return angles[0] if len(angles) == 1 else (angles[0], angles[1])
