"""What a file seems to be, judged by its beginning."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from torchive.io._errors import InputError
from torchive.io._text import GZIP, decode


class Kind(NamedTuple):
    use: str  # "audio", "labels", "manifest" or "array"; empty if torchive has none for it
    name: str


TEXTGRID = Kind("labels", "a Praat TextGrid")
ELAN = Kind("labels", "an ELAN file")
CAPTIONS = Kind("labels", "WebVTT or SRT captions")
CUTS = Kind("manifest", "a Lhotse CutSet")
SEGMENTS = Kind("", "Kaldi's 'segments' (give its whole folder as the input)")

_ADVICE = {
    "audio": "Give it as an input.",
    "manifest": "Give it as an input, named .jsonl, .json, .csv or .tsv.",
    "labels": "Give it to --activity.",
    "array": "Give it to --array.",
}
_BINARY = {
    rb"RIF[FX]|RF64|BW64|fLaC|OggS|ID3[\x02-\x04]|FORM\0|caff|NIST_1A|....ftyp|\x1aE\xdf\xa3": Kind(
        "audio", "audio or video"
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": Kind("", "a spreadsheet, a document or a ZIP archive"),
    rb"%PDF": Kind("", "a PDF document"),
    rb"\x89PNG|\xff\xd8\xff": Kind("", "a picture"),
    rb"ooBinaryFile": Kind("", "a binary Praat file (save it as a text file)"),
    rb'....\0\0\0\0\{"': Kind("", "a saved model (give it to --model)"),
}
_CELL = r"""[ "]*[,;\t|][ "]*"""
# The first pattern that matches decides.
_TEXT = {
    r'^\s*File type\s*=\s*"ooTextFile': TEXTGRID,
    r"<ANNOTATION_DOCUMENT\b": ELAN,
    r"\A\s*<(?:!doctype html|html)": Kind("", "a web page"),
    r"\A\s*<\?xml": Kind("", "XML, but not ELAN's"),
    r"\A\s*WEBVTT|^ *\d+:\d\d:\d\d[.,]\d+ *--> *[\d:.,]+(?: +\w+:\S+)* *\n *[^\d\s]": CAPTIONS,
    r"^ *\d+ *\n+ *[\d:.,]+ *-->": CAPTIONS,
    r'"supervisions"\s*:\s*\[|"type"\s*:\s*"(?:Mono|Multi|Mixed|Padding)Cut"': CUTS,
    r'"sources"\s*:\s*\[': Kind("", "Lhotse's recordings (make cuts with CutSet.from_manifests)"),
    r'"recording_id"\s*:': Kind("labels", "Lhotse's supervisions"),
    r'"(?:audio_file(?:path|name)|input_filepath)"\s*:': Kind("manifest", "a NeMo manifest"),
    rf'"mixture"\s*:|(?:^"?|{_CELL})mixture\d*(?:{_CELL}|"?$)': Kind("manifest", "a manifest"),
    r'"(?:segments|start_time)"\s*:': Kind("labels", "a transcript in JSON"),
    r"^SPEAKER\s.*<NA>": Kind("labels", "RTTM"),
    rf"\b(?:start|begin|onset){_CELL}(?:end|duration)\b": Kind("labels", "a table of spans"),
    rf'(?:^"?|{_CELL})x{_CELL}y\b|^#? *x y z$': Kind("array", "microphone positions"),
    r"\A\S+ \S+ \S+ [\d.]+ [\d.]+ +[^\d\s]|^;; *(?:CATEGORY|LABEL)": Kind("labels", "STM"),
    r"\A\S+ [\w/].*(?:\.(?:wav|flac|sph)|\|) *$": Kind("", "Kaldi's 'wav.scp' (give its folder)"),
}
_SEGMENT = re.compile(r"\s*(?![\d.,:]+\s)(\S+)\s+(?!\d+[.,:]\d+\s)\S+\s+[\d.]+\s+(?:[\d.]+|-1)\s*")


def kind_of(path: Path, text: str) -> Kind | None:
    """Return the kind of a text file, if its beginning tells."""
    head = "\n".join(line for line in text[:10_000].split("\n") if line.strip())
    for pattern, kind in _TEXT.items():
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            return kind
    # Kaldi's segments look like the labels "Ana Lopez 0.2 1.9", but have unique, numbered ids.
    rows = head.split("\n")[: -1 if len(text) > 10_000 else None]
    names = {row[1] for line in rows if (row := _SEGMENT.fullmatch(line))}
    numbered = path.name.startswith("segments") or all(re.search(r"\d", name) for name in names)
    return SEGMENTS if names and len(names) == len(rows) and numbered else None


@contextmanager
def expecting(use: str, path: Path) -> Iterator[None]:
    """Make an ``InputError`` say what ``path`` seems to be, if that is a file for another use."""
    try:
        yield
    except InputError as error:
        if (kind := _peek(path)) is None or kind.use == use:
            raise
        advice = _ADVICE.get(kind.use, "")
        raise InputError(f"{error} It seems to be {kind.name}. {advice}".strip()) from None


def _peek(path: Path) -> Kind | None:
    with suppress(OSError, EOFError, ValueError, zlib.error):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            packed = file.peek(2).startswith(GZIP)
            head = (gzip.GzipFile(fileobj=file) if packed else file).read(40_004)
        for pattern, kind in _BINARY.items():
            if re.match(pattern, head, re.DOTALL):
                return kind
        with warnings.catch_warnings(action="ignore"):
            return kind_of(path, decode(head, path, "text"))
    return None
