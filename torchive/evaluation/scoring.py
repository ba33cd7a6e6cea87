"""Read one output with its target and its mixture, and compute its scores."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import soxr

from torchive.evaluation import metrics as measures
from torchive.evaluation.lost import lost
from torchive.evaluation.recognition import WordErrors
from torchive.evaluation.tables import as_text
from torchive.io import Entry, InputError, open_audio
from torchive.io.excerpts import covers_more, read_span
from torchive.io.report.sources import open_microphone, open_output

_LENGTH_TOLERANCE = 0.1  # A codec or an STFT may change a length by this many seconds.
Scores = Iterator[tuple[str, float]]


@dataclass(frozen=True)
class _Output:
    """An output's samples, which the other signals of its row must match.

    Attributes:
        channels: the microphones at which it is heard. It is the sum of several for ``--everyone``.
        line: its line in the record. Only an output that has one may have been resampled.
    """

    path: Path
    samples: np.ndarray
    rate: int
    entry: Entry
    channels: Sequence[int]
    line: Mapping[str, Any]

    def read(self, paths: Sequence[Path], *, is_mixture: bool = False) -> tuple[np.ndarray, int]:
        """Return another signal at the output's channels and in its span, with its own rate."""
        parts, span = [], self.entry.span
        for index in self.channels if is_mixture or open_audio(paths).channels > 1 else [0]:
            with open_microphone(paths, index, self.line if is_mixture else {}) as reader:
                seconds = len(self.samples) / self.rate
                is_whole = is_mixture or covers_more(reader.duration, span, seconds)
                parts.append(read_span(reader, span if is_whole else None)[0])
            if not parts[-1].any():
                raise InputError(f"channel {index} of {paths[0]} is silent, so there is no score.")
        length = min(map(len, parts))
        return reduce(np.add, (part[:length] for part in parts)), reader.sample_rate

    def matched(self, paths: Sequence[Path], *, is_mixture: bool = False) -> np.ndarray:
        """Return another signal at the output's rate, having checked that it is as long."""
        samples, rate = self.read(paths, is_mixture=is_mixture)
        if rate != self.rate and not self.line:
            raise InputError(f"{self.path} is at {self.rate} Hz, but {paths[0]} is at {rate} Hz.")
        samples = samples if rate == self.rate else soxr.resample(samples, rate, self.rate)
        if abs(len(samples) - len(self.samples)) > _LENGTH_TOLERANCE * self.rate:
            raise InputError(
                f"{self.path} lasts {len(self.samples) / self.rate:.2f} s, but {paths[0]} lasts "
                f"{len(samples) / self.rate:.2f} s. Their lengths must match."
            )
        return samples


@dataclass(frozen=True)
class Scorer:
    """Computes the chosen metrics. It has ``word_errors`` if ``"wer"`` is among them."""

    metrics: tuple[str, ...]
    word_errors: WordErrors | None = None

    def scores(
        self, entry: Entry, path: Path, channels: Sequence[int], line: Mapping[str, Any]
    ) -> Scores:
        """Yield the names and values of an output's scores, given its line in the record."""
        if not (entry.target or (self.word_errors and text_of(entry))):
            lacking = "'target' or 'text'" if self.word_errors else "'target'"
            raise InputError(f"its row has no {lacking} to score against.")
        if not line and (count := open_audio(path).channels) > 1:
            raise InputError(f"{path} has {count} channels, and no record says which to score.")
        with open_output(path, entry.mixture, channels[0], line) as reader:
            (samples,) = read_span(reader, None)
        output = _Output(path, samples, reader.sample_rate, entry, channels, line)
        if self.word_errors:
            yield from _word_scores(output, self.word_errors)
        if not samples.any():
            # It counts as lost, or else deleting a difficult file would improve every mean.
            yield from [("lost", 1.0)] if entry.target and "lost" in self.metrics else []
            raise InputError(f"{path} is silent.")
        if entry.target:
            yield from _signal_scores(output, entry.target, self.metrics)


def text_of(entry: Entry) -> str:
    return as_text(entry.fields.get("text")).strip()


def _word_scores(output: _Output, errors: WordErrors) -> Scores:
    text, language = text_of(output.entry), as_text(output.entry.fields.get("language"))
    if not (words := errors.words(text, language)):
        if not output.entry.target:
            raise InputError("its 'text' has no words to score against.")
        warnings.warn("there is no WER: its row has no 'text' with words.", stacklevel=1)
        return
    yield "wer", errors.rate(output.samples, output.rate, text, language)
    yield "words", words
    try:
        microphone, rate = output.read(output.entry.mixture, is_mixture=True)
        yield "wer_before", errors.rate(microphone, rate, text, language)
    except InputError as reason:
        warnings.warn(f"the microphone has no WER: {reason}", stacklevel=1)


def _signal_scores(output: _Output, clean: Path, metrics: tuple[str, ...]) -> Scores:
    entry, rate = output.entry, output.rate
    signals = (
        output.samples,
        output.matched([clean]),
        output.matched(entry.mixture, is_mixture=True),
    )
    lengths = [len(signal) for signal in signals]
    if len(set(lengths)) > 1:
        warnings.warn(
            f"the lengths of output, target and mixture differ ({', '.join(map(str, lengths))} "
            "samples), so they are cut to the shortest.",
            stacklevel=1,
        )
    after, target, before = (signal[: min(lengths)] for signal in signals)

    yield "si_sdr", (si_sdr := measures.si_sdr(after, target))
    yield "si_sdr_gain", si_sdr - measures.si_sdr(before, target)
    for name, measure in (("stoi", measures.stoi), ("pesq", measures.pesq)):
        if name in metrics:
            try:
                new, old = measure(after, target, rate), measure(before, target, rate)
                yield from ((name, new), (f"{name}_gain", new - old))
            except measures.UnscorableError as reason:
                warnings.warn(f"there is no {name.upper()}: {reason}.", stacklevel=1)
    if entry.rival:
        try:
            rival = output.matched([entry.rival])[: len(after)]
            yield "right_talker", int(si_sdr > measures.si_sdr(after[: len(rival)], rival))
        except InputError as reason:
            warnings.warn(f"the rival is not compared: {reason}", stacklevel=1)
    if "lost" in metrics:
        yield "lost", lost(after, target, before, rate)
