"""Lhotse's CutSet, read as plain JSON because importing Lhotse would load torch."""

import gzip
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchive.io._errors import InputError, warn
from torchive.io.corpora.utterances import Output, Utterance, json_lines, known_speaker
from torchive.io.documents import json_objects
from torchive.io.manifests import MAX_ROWS
from torchive.io.names import first_existing

NAME = "cuts.jsonl.gz"
_KEPT = ("text", "language", "speaker", "gender", "custom")  # the supervision's fields


def read(path: Path, text: str) -> list[Utterance]:
    """Return an utterance for each supervision, and for each cut that has none."""
    found: dict[object, tuple[str, Utterance]] = {}
    for line, cut in json_objects(path, text):
        try:
            for one in _utterances(cut, path.parent):
                # Overlapping cuts repeat a supervision.
                key = (one.id, one.mixture, one.channels, round(one.offset or 0, 3))
                found.setdefault(key, (cut["id"], one))
        except KeyError as error:
            raise line.error(path, f"this is not a whole Lhotse cut: it lacks {error}.") from None
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise line.error(path, f"this is not a Lhotse cut ({error}).") from None
        if len(found) > MAX_ROWS:
            raise InputError(
                f"{path} has more than {MAX_ROWS:,} supervisions, the limit. Split it."
            )
    if not found:
        raise InputError(f"{path} lists no cuts.")
    uses = Counter(one.id for _, one in found.values())
    return [
        replace(one, id=f"{cut}-{one.id}") if uses[one.id] > 1 else one
        for cut, one in found.values()
    ]


def _utterances(cut: dict[str, Any], folder: Path) -> Iterator[Utterance]:
    name = str(cut["id"])
    if not cut.get("recording"):
        error = f"this {cut.get('type', 'cut')} has no recording of its own: call save_audio first"
        yield Utterance(name, (), error=error)
        return
    start = _seconds(cut["start"])
    audio, numbers = _audio(cut["recording"], cut["channel"], folder)
    own = None if isinstance(cut["channel"], list) else cut["channel"]
    if not cut.get("supervisions"):
        yield Utterance(
            name,
            offset=start,
            duration=_length(cut["duration"]),
            reference=_reference(own, numbers),
            carried=_custom(cut, start),
            **audio,
        )
    for supervision in cut.get("supervisions") or ():
        begin = start + _seconds(supervision["start"])  # It may reach out of its cut.
        name = str(supervision["id"])
        yield Utterance(
            name,
            speaker=known_speaker(supervision.get("speaker"), name, audio["recording"]),
            offset=round(max(begin, 0), 9),
            duration=_length(_seconds(supervision["duration"]) + min(begin, 0)),
            cut=(start, start + _seconds(cut["duration"])),
            fields={key: supervision.get(key) for key in _KEPT},
            reference=_reference(supervision.get("channel") if own is None else own, numbers),
            carried=_custom(cut, begin),
            **audio,
        )


def _reference(channel: Any, numbers: list[int]) -> int | None:
    """Return the place of the first channel that is named, unless all or none of them are."""
    named = [n for n in (channel if isinstance(channel, list) else [channel]) if n in numbers]
    return numbers.index(named[0]) if 0 < len(set(named)) < len(numbers) else None


def _custom(cut: dict[str, Any], start: float) -> dict[str, Any]:
    """Return the custom fields that still hold for an output that begins at ``start``."""
    custom = dict(cut.get("custom") or {})
    for name, value in list(custom.items()) if start > 0 else ():
        is_timed = isinstance(value, dict) and value.keys() & {"sources", "temporal_dim"}
        if is_timed and not custom.get(f"{name}_unaligned"):
            del custom[name]
            warn(
                f"the cuts' custom field {name!r} is aligned with the whole recording, so outputs "
                "that start later do not keep it."
            )
    return custom


def _seconds(value: Any) -> float:
    if isinstance(value, bool | str) or not abs(value) < 1e9:
        raise ValueError(f"{value!r} is not a time")
    return float(value)


def _length(value: Any) -> float:
    return max(_seconds(value), math.ulp(0))  # Zero would mean the whole recording.


def _audio(
    recording: dict[str, Any], channel: Any, folder: Path
) -> tuple[dict[str, Any], list[int]]:
    """Return the fields that say where an utterance's audio is, and Lhotse's numbers for it."""
    wanted = set(channel) if isinstance(channel, list) else {channel}
    if not isinstance(channel, list):  # A MonoCut's talker is on the other microphones too.
        wanted.update(*(s["channels"] for s in recording["sources"] if s["type"] == "file"))
    sources = [source for source in recording["sources"] if wanted & set(source["channels"])]
    present = [number for source in sources for number in source["channels"]]
    changes = {change["name"] for change in recording.get("transforms") or ()} - {"Resample"}
    error = None
    if kind := next((source["type"] for source in sources if source["type"] != "file"), None):
        error = f"comes from a {kind!r} source, which is never run or fetched: save it as a file"
    elif changes:
        error = f"is changed by {', '.join(sorted(changes))}: call save_audio first"
    elif not wanted or wanted - set(present):
        error = f"does not have the cut's channels, {channel}"
    files = [] if error else [Path(source["source"]) for source in sources]
    # Lhotse loads channels in the order of the sources, whatever their numbers.
    chosen = tuple(i for i, number in enumerate(present) if number in wanted)
    return {
        "recording": str(recording["id"]),
        # Lhotse's paths are relative to the current folder. A corpus that was moved is found too.
        "mixture": tuple(first_existing(file, folder / file) or file for file in files),
        "channels": chosen if len(chosen) < len(present) else None,
        "error": error and f"the recording {recording['id']!r} {error}",
    }, [present[i] for i in chosen]


def write(outputs: Sequence[Output]) -> dict[str, bytes]:
    return {NAME: gzip.compress(json_lines(map(_cut, outputs)), mtime=0)}


def _cut(output: Output) -> dict[str, Any]:
    utterance, name = output.utterance, output.utterance.id
    channels, is_mono = list(range(output.channels)), output.channels == 1
    whole = {"id": name, "start": 0, "duration": output.seconds}
    whole["channel"] = 0 if is_mono else channels
    return whole | {
        "supervisions": [whole | {"recording_id": name, **utterance.fields}]
        if utterance.fields
        else [],
        "recording": {
            "id": name,
            "sources": [{"type": "file", "channels": channels, "source": str(output.path)}],
            "sampling_rate": output.sample_rate,
            "num_samples": round(output.seconds * output.sample_rate),
            "duration": output.seconds,
            "channel_ids": channels,
        },
        "type": "MonoCut" if is_mono else "MultiCut",
        **({"custom": utterance.carried} if utterance.carried else {}),
    }
