"""Score a folder of outputs against the targets of a manifest."""

import os
import warnings
from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from tqdm import tqdm

from torchive.evaluation import metrics as measures
from torchive.evaluation.results import Evaluation, FileScores
from torchive.io import OUTPUT_SUFFIXES, Entry, InputError, open_audio, read_audio, read_manifest
from torchive.io.excerpts import covers_more, read_span
from torchive.io.names import leads_out
from torchive.io.reading import open_devices
from torchive.io.record import Record, reference_channels

_SUFFIXES = sorted(OUTPUT_SUFFIXES, key=lambda suffix: (suffix != ".wav", suffix))
_LENGTH_TOLERANCE = 0.1  # A codec or an STFT may change a length by this many seconds.


def evaluate(
    manifest: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    metrics: Iterable[str] | None = None,
    reference_channel: int | None = None,
    progress: bool = False,
) -> Evaluation:
    """Score ``folder/<id>.wav`` against each row's ``target``.

    A file that is missing or cannot be scored stops nothing, and stays in the result.

    Args:
        metrics: any of ``"si_sdr"``, ``"stoi"`` and ``"pesq"``. SI-SDR is always computed. The
            default is all three, less PESQ if it is not installed.
        reference_channel: the microphone that gains are measured from. The default is the one
            that ``torchive extract`` recorded in the folder, or else the first.
        progress: show a progress bar on a terminal.
    """
    entries, folder = read_manifest(manifest), Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds the outputs.")
    if not any(entry.target for entry in entries):
        raise InputError(f"{manifest} has no 'target', the clean signal to score outputs against.")
    if reference_channel is not None and reference_channel < 0:
        raise ValueError(f"channels are numbered from 0, so {reference_channel} is not one.")
    chosen = measures.choose_metrics([metrics] if isinstance(metrics, str) else metrics)
    record = Record(folder).lines
    rows = tqdm(entries, unit="file", leave=False, disable=None if progress else True)
    files = [_score_entry(entry, folder, record, chosen, reference_channel) for entry in rows]
    return Evaluation(files, chosen)


def _score_entry(
    entry: Entry,
    folder: Path,
    record: Mapping[str, Mapping[str, Any]],
    metrics: tuple[str, ...],
    channel: int | None,
) -> FileScores:
    if leads_out(entry.id):
        return FileScores(entry, "failed", error=f"the id leads out of {folder}.")
    names = [Path(entry.id + suffix).as_posix() for suffix in _SUFFIXES]
    present = [name for name in names if os.path.isfile(folder / name)]
    line = next((record[name] for name in present[:1] or names if name in record), {})
    if not present:
        cause = f" Its extraction failed: {line['error']}" if line.get("error") else ""
        return FileScores(entry, "missing", error=f"{folder / names[0]} does not exist.{cause}")

    output, notes = folder / present[0], list(line.get("warnings") or ())
    if len(present) > 1:
        notes.append(f"{present[0]} is scored, and {present[1]} is not.")
    if line.get("error"):
        notes.append(f"this is an older output. The last extraction failed: {line['error']}")
    settings = line.get("settings", {})
    channels = reference_channels(line) if channel is None else [channel]
    scores, error = {}, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            scores = _score_files(entry, output, metrics, channels, "sample_rate" in settings)
        except InputError as problem:
            error = str(problem)
    notes += [str(warning.message) for warning in caught if warning.category is UserWarning]
    return FileScores(
        entry,
        "failed" if error else "scored",
        output=output,
        scores=scores,
        error=error,
        warnings=tuple(dict.fromkeys(notes)),
        reference_channel=channels[0],
        pilot=tuple(line.get("pilot") or ()),
    )


def _score_files(
    entry: Entry, output: Path, metrics: tuple[str, ...], channels: list[int], resampled: bool
) -> dict[str, float]:
    if entry.target is None:
        raise InputError("its row has no 'target' to score against.")
    estimate, rate = read_audio(output)
    if len(estimate) > 1:
        raise InputError(f"{output} has {len(estimate)} channels, but an output has one.")
    if not estimate.any():
        raise InputError(f"{output} is silent, so it has no score.")

    def read(paths: tuple[Path, ...], *, is_mixture: bool = False) -> np.ndarray:
        """Return the signal at the output's reference channel, or their sum if it has several."""
        indices = channels if is_mixture or open_audio(paths).channels > 1 else [0]
        parts = [read_channel(paths, index, is_mixture) for index in indices]
        length = min(map(len, parts))
        return reduce(np.add, (part[:length] for part in parts))

    def read_channel(paths: tuple[Path, ...], index: int, is_mixture: bool) -> np.ndarray:
        with open_devices(paths, [index])[0] as reader:
            is_whole = is_mixture or covers_more(reader.duration, entry.span, estimate.size / rate)
            samples = read_span(reader, entry.span if is_whole else None)
        if (its_rate := reader.sample_rate) != rate and resampled:
            samples = soxr.resample(samples[0], its_rate, rate)[None]
        elif its_rate != rate:
            raise InputError(f"{output} is at {rate} Hz, but {paths[0]} is at {its_rate} Hz.")
        if abs(samples.size - estimate.size) > _LENGTH_TOLERANCE * rate:
            raise InputError(
                f"{output} lasts {estimate.size / rate:.2f} s, but {paths[0]} lasts "
                f"{samples.size / rate:.2f} s. Their lengths must match."
            )
        if not samples.any():
            raise InputError(f"channel {index} of {paths[0]} is silent, so there is no score.")
        return samples[0]

    signals = [estimate[0], read((entry.target,)), read(entry.mixture, is_mixture=True)]
    lengths = [len(signal) for signal in signals]
    if len(set(lengths)) > 1:
        warnings.warn(
            f"the lengths of output, target and mixture differ ({', '.join(map(str, lengths))} "
            "samples), so they are cut to the shortest.",
            stacklevel=1,
        )
    after, target, before = (signal[: min(lengths)] for signal in signals)

    scores = {"si_sdr": measures.si_sdr(after, target)}
    scores["si_sdr_gain"] = scores["si_sdr"] - measures.si_sdr(before, target)
    for name, measure in (("stoi", measures.stoi), ("pesq", measures.pesq)):
        if name in metrics:
            try:
                new, old = measure(after, target, rate), measure(before, target, rate)
                scores |= {name: new, f"{name}_gain": new - old}
            except measures.UnscorableError as reason:
                warnings.warn(f"there is no {name.upper()}: {reason}.", stacklevel=1)
    if entry.rival:
        try:
            rival = read((entry.rival,))[: len(after)]
            closer = scores["si_sdr"] > measures.si_sdr(after[: len(rival)], rival)
            scores["right_talker"] = int(closer)
        except InputError as reason:
            warnings.warn(f"the rival is not compared: {reason}", stacklevel=1)
    return scores
