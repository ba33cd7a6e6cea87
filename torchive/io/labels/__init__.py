"""Who speaks when: the label files of editors, transcribers and corpora."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path, PurePath

from torchive.io._errors import InputError, warn
from torchive.io._kinds import CAPTIONS, CUTS, ELAN, SEGMENTS, TEXTGRID, expecting, kind_of
from torchive.io._text import read_text, split_lines
from torchive.io.documents import json_start
from torchive.io.labels import nist
from torchive.io.labels.captions import read_captions
from torchive.io.labels.columns import MAX_SPANS, NON_SPEECH, PAUSES, check_count
from torchive.io.labels.elan import read_elan
from torchive.io.labels.praat import read_textgrid
from torchive.io.labels.tables import read_rows, read_whisperx_labels
from torchive.io.labels.transcripts import read_transcript
from torchive.io.names import fold, listing, natural_key, tidy
from torchive.io.reading import AUDIO_SUFFIXES
from torchive.segments import Segment, Span
from torchive.segments.spans import union

MAX_MEGABYTES = 100
_READERS = {TEXTGRID: read_textgrid, ELAN: read_elan, CAPTIONS: read_captions}


class Labels:
    """The spans of one recording. :func:`read_labels` makes them.

    Attributes:
        speakers: the names in the file, in natural order. Unnamed spans add none.
    """

    def __init__(self, path: Path, spans: dict[str, list[Span]]) -> None:
        self._path, self._spans = path, spans
        self.speakers = sorted(filter(None, spans), key=natural_key)

    def select(self, speaker: str | None = None) -> tuple[list[Span], list[Span]]:
        """Return the spans of ``speaker``, and those of all other named speakers.

        Spans are ``(start, end)`` in seconds, sorted, with overlaps joined. The speaker may be
        left out if the file names no more than one.
        """
        if speaker is None:
            if len(self.speakers) > 1:
                raise InputError(
                    f"{self._path} has several speakers: {listing(self.speakers)}. Choose one "
                    "with --speaker."
                )
            return union(chain(*self._spans.values())), []
        matches = [name for name in self.speakers if name == tidy(speaker)] or [
            name for name in self.speakers if fold(name) == fold(speaker)
        ]
        if len(matches) != 1:
            present = (
                f"Those present are {listing(self.speakers)}."
                if self.speakers
                else "Its spans have no names, so leave --speaker out."
            )
            raise InputError(f"{self._path} has no speaker {speaker!r}. {present}")
        others = (self._spans[name] for name in self.speakers if name != matches[0])
        return union(self._spans[matches[0]]), union(chain(*others))


def read_labels(
    path: str | os.PathLike[str], *, recording: str | Sequence[str] | None = None
) -> Labels:
    """Read who speaks when. The content tells the format.

    That is Audacity labels, a table, RTTM, STM, TextGrid, ELAN, WebVTT, SRT, or JSON from Whisper,
    WhisperX, CHiME, SegLST or Lhotse.

    Args:
        recording: for a file that covers many recordings, the name of the wanted one, or
            several names to try in turn.
    """
    path = Path(path)
    names = [recording] if isinstance(recording, str) else list(recording or ())
    with expecting("labels", path):
        found, ignore_case = _read(path, names)
        segments = list(islice(found, MAX_SPANS + 1))
        check_count(path, len(segments))
        if not segments:
            raise InputError(
                f"{path} has no spans. Expected who speaks when, such as rows of start and end in "
                "seconds."
            )
    spans: dict[str, list[Span]] = {}
    spellings: dict[str, str] = {}
    for segment in _of_recording(path, segments, names):
        if segment.end < segment.start:
            raise InputError(f"{path}: the span from {segment.start:g} s ends before it starts.")
        is_pause = segment.speaker.lower() in NON_SPEECH or segment.text.lower() in PAUSES
        if segment.end > segment.start and not is_pause:
            key = fold(segment.speaker) if ignore_case else segment.speaker
            name = spellings.setdefault(key, segment.speaker)
            spans.setdefault(name, []).append((segment.start, segment.end))
    if not spans:
        raise InputError(
            f"{path} has only point labels, which have no length, or pauses. Mark each stretch of "
            "speech as a region."
        )
    return Labels(path, spans)


def _read(path: Path, names: list[str]) -> tuple[Iterable[Segment], bool]:
    """Return the segments, and whether people typed the names, so that case is to be ignored."""
    text = read_text(path, "a label file", MAX_MEGABYTES)
    kind = kind_of(path, text)
    if kind in _READERS:
        return _READERS[kind](path, text), True
    if kind in (CUTS, SEGMENTS):
        raise InputError(f"{path} is not a label file.")
    if json_start(text) is not None:
        # This is a quick lower bound. Each word has a "start" too, so only a third are counted.
        check_count(path, text.count('"start"') // 3 + text.count('"start_time"'))
        return read_transcript(path, text, names), False
    check_count(path, text.count("\n") - 1, "lines")
    lines = split_lines(path, text, MAX_SPANS + 1)
    lines = [line for line in lines if not line.text.lstrip(' \t"').startswith("\\")]
    if segments := read_whisperx_labels(path, lines):
        return segments, False
    if nist.is_rttm(lines):
        return nist.read_rttm(path, lines), False
    if nist.is_stm(path, lines):
        return nist.read_stm(path, lines), False
    return read_rows(path, lines), True


def _of_recording(path: Path, segments: list[Segment], names: list[str]) -> list[Segment]:
    present = list(dict.fromkeys(segment.recording for segment in segments))
    if len(present) == 1:
        is_named = present[0].upper() not in ("", "<NA>")
        if names and is_named and not _match(names, present):
            warn(
                f"{path} describes the recording {present[0]!r}, not {names[0]!r}. Its spans are "
                "used all the same: check that it is the right file."
            )
        return segments
    match = _match(names, present)
    if match is None:
        problem = f"but not {listing(names)}" if names else "and none was chosen"
        raise InputError(
            f"{path} covers {len(present)} recordings, {problem}. Name the audio file, or its id "
            f"in a manifest, after one of {listing(present)}."
        )
    chosen, exact = match
    if not exact:
        warn(f"{path} has no recording {names[0]!r}, so the spans of {chosen!r} are used.")
    if alike := [p for p in present if p != chosen and _letters(p) in ("", _letters(chosen))]:
        warn(
            f"{path}: the spans of the recording {listing(alike)} are left out. If that is "
            f"{chosen!r} too, spell it so."
        )
    return [segment for segment in segments if segment.recording == chosen]


def _letters(name: str) -> str:
    return unicodedata.normalize("NFKC", fold(name)).strip(" .")


def _match(names: list[str], present: list[str]) -> tuple[str, bool] | None:
    """Return the recording that one of the names means, and whether it is named exactly so."""

    def bare(name: str) -> str:
        name = PurePath(fold(name)).name
        return PurePath(name).stem if PurePath(name).suffix in AUDIO_SUFFIXES else name

    for form in (tidy, fold, bare, nist.rttm_name):
        for name in names:
            matches = [other for other in present if form(other) == form(name)]
            if len(matches) == 1:
                return matches[0], True
    # Corpora name a microphone's file after its session: ES2002a.Array1-01 belongs to ES2002a.
    for name in names:
        starts = [p for p in present if p and re.match(re.escape(bare(p)) + "[._ -]", bare(name))]
        if starts:
            return max(starts, key=len), False
    return None
