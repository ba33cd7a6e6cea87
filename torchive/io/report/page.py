"""The page's data, and the file that holds it with its script and previews."""

import base64
import hashlib
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from torchive.io._errors import InputError
from torchive.io.atomic import atomic_file, check_free, naming, write_text
from torchive.io.report import previews
from torchive.io.report.columns import format_score, heading
from torchive.io.report.item import ReportItem
from torchive.io.report.sources import open_microphone
from torchive.segments import Span

_EMBEDDED = 100  # With more outputs than this, the previews go into a folder beside the page.
_PILOT_POINTS = 160
_CLIP_SECONDS = 120  # The page holds this much of each output's left-out speech.
_TYPES = {"mp3": "audio/mpeg", "jpg": "image/jpeg"}
_ASSET = re.compile(r"\.?[0-9a-f]{24}\.(mp3|jpg)(\.part)?")
Store = Callable[[bytes, str], str]


def write_report(
    path: str | os.PathLike[str],
    items: Iterable[ReportItem],
    *,
    table: Sequence[Sequence[str]] = (),
) -> None:
    """Write a page that lists failures first, then players and spectrograms for each item.

    With up to 100 outputs the page is one file. With more, their previews go into the folder
    ``NAME_files`` beside it, and the browser loads only those on screen.

    Args:
        table: rows of text to show at the top, of which the first is the header.
    """
    path = _html_path(path)
    ordered = sorted(items, key=lambda item: all(i.error is None for i in (item, *item.systems)))
    assets = _Assets(path.with_name(f"{path.stem}_files"))
    tracks = [track for item in ordered for track in (item, *item.people, *item.systems)]
    playable = sum(track.error is None and track.output is not None for track in tracks)
    store = _embed if playable <= _EMBEDDED else assets.store
    progress = tqdm(ordered, "report", unit="file", leave=False, disable=None, delay=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The items list their files' warnings.
        described = [_describe(item, path.parent, store) for item in progress]
    names = dict.fromkeys(name for track in tracks for name in track.scores)
    scores = [[name, heading(name)] for name in names]
    write_text(path, _page({"table": table, "scores": scores, "items": described}))
    assets.remove_unused()


def check_report(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Raise an error if ``path`` is no HTML file, or is one that torchive must not replace."""
    check_free(_html_path(path), is_report, overwrite=overwrite)


def _html_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write a report to {path}: its name must end in .html.")
    return Path(path)


def is_report(path: Path) -> bool:
    """Return whether :func:`write_report` wrote the file at ``path``."""
    with path.open("rb") as file:
        return b'<meta name="generator" content="torchive' in file.read(4096)


def _describe(item: ReportItem, home: Path, store: Store) -> dict[str, Any]:
    """Return an item as the page's script reads it."""
    data, systems = _facts(item), [_facts(system) for system in item.systems]
    data["systems"] = systems
    data["people"] = [_describe(person, home, store) for person in item.people]
    data["warnings"] += _speaker_warnings(data["people"])
    pairs = zip([item, *item.systems], [data, *systems], strict=True)
    outputs = [(one, facts) for one, facts in pairs if one.error is None and one.output]
    try:
        if outputs:
            data["preview"] = _add_previews(outputs, home, store)
    except InputError as error:
        data["warnings"].append(f"there is no preview: {error}")
    return data


def _facts(item: ReportItem) -> dict[str, Any]:
    return {
        "name": item.name,
        "files": [Path(path).name for path in (*item.mixture, item.output) if path],
        "state": "done" if item.error is None else "missing" if item.missing else "failed",
        "error": item.error,
        "warnings": list(item.warnings),
        "scores": {
            name: [float(value), format_score(name, value)]
            for name, value in item.scores.items()
            if math.isfinite(value)
        },
        "azimuth": item.azimuth,
        "provenance": item.provenance,
    }


def _add_previews(
    outputs: list[tuple[ReportItem, dict[str, Any]]], home: Path, store: Store
) -> dict[str, Any]:
    """Add each output's own media to its facts, and return the media that they share."""
    preview = previews.read_preview([item for item, _ in outputs])
    targets = [] if preview.target is None else [preview.target]
    signals = [preview.before, *preview.after, *preview.removed, *targets]
    before, *media = (
        [store(previews.as_mp3(signal, preview.rate), "mp3"), store(previews.as_jpeg(level), "jpg")]
        for signal, level in zip(signals, previews.spectrograms(*signals), strict=True)
    )
    additions = [
        {
            "after": media[i],
            "removed": media[len(outputs) + i],
            "link": _link(Path(item.output or ""), home),
            "pilot": coarse_curve(item.pilot),
            "spans": _in_output_time(item.spans, item.offset, preview.seconds),
            "leftOut": _left_out(item, preview.seconds, home, store),
        }
        for i, (item, _) in enumerate(outputs)
    ]
    for (_, facts), addition in zip(outputs, additions, strict=True):
        facts.update(addition)
    return {
        "before": before,
        "target": media[-1] if targets else None,
        "channel": outputs[0][0].reference_channel,
        "band": preview.rate / 2000,
        "start": preview.start,
        "end": min(preview.start + previews.SECONDS, preview.seconds),
        "seconds": preview.seconds,
    }


def _left_out(item: ReportItem, seconds: float, home: Path, store: Store) -> list[list[Any]]:
    """Return each left-out span with a sound that holds it, and where in that sound it starts.

    The sound is a clip of the microphone or, when the page has enough clips, the recording.
    """
    described, room = [], float(_CLIP_SECONDS)
    for start, end in _in_output_time(item.left_out, item.offset, seconds):
        reader = open_microphone(item.mixture, item.reference_channel, item.record)
        if end - start > room:
            described.append([start, end, _link(reader.paths[0], home), item.offset + start])
            continue
        room -= end - start
        span = item.offset + start, item.offset + end
        clip = previews.excerpt(reader, span, reader.sample_rate)
        previews.scale_together([clip])
        described.append([start, end, store(previews.as_mp3(clip, reader.sample_rate), "mp3"), 0])
    return described


def _speaker_warnings(people: list[dict[str, Any]]) -> list[str]:
    """Return each speaker's warnings under their name, and those that all share only once."""
    notes = (
        note if all(note in other["warnings"] for other in people) else f"{person['name']}: {note}"
        for person in people
        for note in person["warnings"]
    )
    return list(dict.fromkeys(notes))


def _in_output_time(spans: Sequence[Span], offset: float, seconds: float) -> list[list[float]]:
    moved = (np.reshape(spans, (-1, 2)) - offset).clip(0, seconds).round(2)
    return moved[moved[:, 1] > moved[:, 0]].tolist()


def coarse_curve(pilot: ArrayLike | None) -> list[int]:
    """Downsample a pilot for the page and the record, to at most 160 values from 0 to 100."""
    values = np.abs(np.nan_to_num(np.ravel([] if pilot is None else pilot), posinf=0, neginf=0))
    if not values.any():
        return []
    steps = ((np.arange(len(values)) + 0.5) * min(_PILOT_POINTS / len(values), 1)).astype(int)
    means = np.bincount(steps, values.astype(float)) / np.bincount(steps)
    return np.rint(100 * means / means.max()).astype(int).tolist()


def _link(path: Path, home: Path) -> str:
    try:
        relative = os.path.relpath(path.resolve(), home.resolve())
    except ValueError:  # Windows has no relative path to another drive.
        return path.resolve().as_uri()
    return "./" + quote(os.fsencode(Path(relative).as_posix()))


def _embed(data: bytes, suffix: str) -> str:
    return f"data:{_TYPES[suffix]};base64,{base64.b64encode(data).decode()}"


class _Assets:
    """Preview files named by their hash, so that an old page works until it is replaced."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._used: set[str] = set()

    def store(self, data: bytes, suffix: str) -> str:
        path = self._folder / f"{hashlib.sha256(data).hexdigest()[:24]}.{suffix}"
        if not path.exists():
            with atomic_file(path) as file, naming(path):
                file.write(data)
        self._used.add(path.name)
        return f"./{quote(os.fsencode(self._folder.name))}/{path.name}"

    def remove_unused(self) -> None:
        with suppress(OSError):
            for path in list(self._folder.iterdir()):
                if _ASSET.fullmatch(path.name) and path.name not in self._used:
                    path.unlink()
            self._folder.rmdir()  # This fails, as it should, if the folder still holds files.


def _page(data: dict[str, Any]) -> str:
    page, style, script = (
        files("torchive.io.report").joinpath(f"page.{suffix}").read_text("utf-8")
        for suffix in ("html", "css", "js")
    )
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":"))
    parts = {
        "style": style,
        "script": script,
        "hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "data": re.sub("[<>&]", lambda match: f"\\u{ord(match[0]):04x}", text),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], page)
