"""Kaldi's data folder. Unlike Kaldi and Lhotse, this never runs a command in ``wav.scp``."""

import math
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import soundfile

from torchive.io._decoders import Sequential
from torchive.io._errors import InputError, warn
from torchive.io._tables import number
from torchive.io._text import Line, read_text, split_lines
from torchive.io.corpora.utterances import Output, Utterance, known_speaker
from torchive.io.manifests import MAX_MEGABYTES, MAX_ROWS

WRITTEN = ("wav.scp", "utt2spk", "spk2utt", "utt2dur", "reco2dur", "text", "segments")
# These tables are made anew, or describe features of the old audio.
_NOT_CARRIED = ("spk2utt", "utt2spk", "utt2dur", "utt2num_frames", "utt2num_samples")
# Kaldi reads only 16-bit WAV. It gets other outputs through these commands.
_FLAC = "flac -c -d -s {} |"
_FFMPEG = "ffmpeg -v error -nostdin -i {} -map 0:a:0 -c:a pcm_s16le -f wav - |"
Table = dict[str, tuple[Line, str]]


def read(folder: Path) -> list[Utterance]:
    """Return an utterance for each segment, or without ``segments`` for each recording."""
    recordings, segments, speakers, texts = (
        _table(folder / name) for name in ("wav.scp", "segments", "utt2spk", "text")
    )
    is_cut = (folder / "segments").exists()
    listed = segments if is_cut else recordings
    if not listed:
        raise InputError(f"{folder / ('segments' if is_cut else 'wav.scp')} is empty.")
    for name, table in (("utt2spk", speakers), ("text", texts)):
        if table and (odd := sorted(table.keys() ^ listed.keys())):
            warn(
                f"{folder / name} does not list the same utterances as the rest of the folder: "
                f"{len(odd)} differ, such as {odd[0]!r}."
            )
    audio = {name: _audio(name, value) for name, (_, value) in recordings.items()}
    carried = {
        path.name: _table(path)
        for path in sorted(folder.iterdir())
        if re.fullmatch(r"(?:utt|spk)2\w+", path.name)
        and path.name not in _NOT_CARRIED
        and path.is_file()
    }
    utterances = []
    for name, (line, value) in listed.items():
        recording, start, length, channel = name, None, None, None
        if is_cut:
            recording, start, length, channel = _segment(folder / "segments", line, value)
        mixture, error = audio.get(recording, ((), f"wav.scp has no recording {recording!r}"))
        speaker = speakers[name][1] if name in speakers else name
        if len(speaker.split()) != 1:
            raise speakers[name][0].error(
                folder / "utt2spk", "expected an utterance and a speaker."
            )
        tables = {"utt2spk": speaker}
        for file, table in carried.items():
            if (key := speaker if file.startswith("spk2") else name) in table:
                tables[file] = table[key][1]
        utterances.append(
            Utterance(
                name,
                mixture,
                speaker=known_speaker(speaker, name, recording),
                fields={"text": texts[name][1]} if name in texts else {},
                offset=start,
                duration=length,
                recording=recording,
                error=error,
                reference=channel,
                tables=tables,
            )
        )
    return utterances


def _table(path: Path) -> Table:
    """Return the rest of each line under its first word."""
    table: Table = {}
    text = read_text(path, "a Kaldi table", MAX_MEGABYTES) if os.path.lexists(path) else ""
    for line in split_lines(path, text, MAX_ROWS):
        key, *rest = line.text.split(maxsplit=1) or ["#"]
        if key in table:
            raise line.error(path, f"{key!r} is on line {table[key][0].number} too.")
        if key != "#":
            table[key] = line, "".join(rest).strip()
    return table


def _audio(name: str, value: str) -> tuple[tuple[Path, ...], str | None]:
    """Return a recording's files, or why it has none."""
    for command in (_FLAC, _FFMPEG):  # These only decode a file, which is read in their place.
        before, after = map(re.escape, command.split("{}"))
        if file := re.fullmatch(rf"{before}(?:([\w@%+=:,./-]+)|'([^']+)'){after}", value):
            return (Path(file[1] or file[2]),), None
    if value.endswith("|") or value.startswith("|"):
        problem = f"a command, which is never run ({value[:80]}): put its audio in a file"
    elif value in ("", "-") or re.search(r":\d+$", value):
        problem = f"{value!r}, which is not a file of its own"
    else:
        several = not os.path.exists(value) and all(map(os.path.isfile, value.split()))
        return tuple(map(Path, value.split() if several else [value])), None
    return (), f"wav.scp gives the recording {name!r} as {problem}"


def _segment(path: Path, line: Line, value: str) -> tuple[str, float, float | None, int | None]:
    """Return a segment's recording, start, length, and channel, which Kaldi counts from 0."""
    recording, *times = value.split() or [""]
    channel = times.pop() if len(times) == 3 else None
    if channel and not re.fullmatch("[0-9]{1,4}", channel):
        raise line.error(path, "the fifth column must be a channel, counted from 0.")
    start, end = map(number, times) if len(times) == 2 else (None, None)
    if start is None or end is None or not 0 <= start < 1e9 or not (start <= end or end == -1):
        raise line.error(path, "expected an utterance, a recording, a start and a later end.")
    # An end of -1 is the recording's end. A length of zero would mean that too, so it is avoided.
    length = None if end == -1 else max(round(end - start, 9), math.ulp(0))
    return recording, start, length, int(channel) if channel else None


def _readable(path: Path) -> str:
    """Return the entry of ``wav.scp`` by which Kaldi can read an output."""
    if re.search(r"[\r\n]", str(path)):  # Kaldi could run the second line as a command.
        raise InputError(f"wav.scp cannot hold {str(path)!r}, which has a line break.")
    with suppress(soundfile.SoundFileError), Sequential(path) as file:
        if (file.format, file.subtype) == ("WAV", "PCM_16"):
            return str(path)
        if (file.format, file.subtype) == ("FLAC", "PCM_16"):
            return _FLAC.format(shlex.quote(str(path)))
    return _FFMPEG.format(shlex.quote(str(path)))


def write(outputs: Sequence[Output]) -> dict[str, bytes]:
    tables: dict[str, dict[str, str]] = defaultdict(dict, {name: {} for name in WRITTEN})
    spoken = defaultdict(list)
    for utterance, path, seconds, _, channels in outputs:
        name, speaker = utterance.id, utterance.tables["utt2spk"]
        tables["wav.scp"][name] = _readable(path)
        tables["utt2dur"][name] = tables["reco2dur"][name] = duration = str(round(seconds, 7))
        if "text" in utterance.fields:
            tables["text"][name] = utterance.fields["text"]
        tables["segments"][name] = f"{name} 0 {duration}" + " 0" * (channels > 1)
        for file, value in utterance.tables.items():
            tables[file][speaker if file.startswith("spk2") else name] = value
        spoken[speaker].append(name)
    # Lhotse reads an empty transcript only in a folder with segments, and there needs all of them.
    if tables["text"]:
        tables["text"] = dict.fromkeys(tables["wav.scp"], "") | tables["text"]
    if all(tables["text"].values()):
        tables["segments"].clear()
    tables["spk2utt"] = {speaker: " ".join(sorted(names)) for speaker, names in spoken.items()}
    # Kaldi wants its keys in the order of their bytes, which is that of their code points.
    return {
        name: "".join(f"{key} {table[key]}\n" for key in sorted(table)).encode(
            errors="surrogateescape"
        )
        for name, table in tables.items()
        if table or name not in ("text", "segments")
    }
