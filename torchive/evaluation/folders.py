"""Find each row's output in one folder or in several, and collect the scores."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchive.evaluation.comparison import Comparison
from torchive.evaluation.metrics import choose_metrics
from torchive.evaluation.recognition import DEFAULT_RECOGNISER, Recogniser, WordErrors
from torchive.evaluation.results import Evaluation, FileScores
from torchive.evaluation.scoring import Scorer, text_of
from torchive.io import OUTPUT_SUFFIXES, Entry, InputError, read_manifest
from torchive.io.names import leads_out
from torchive.io.record import Record, reference_channels

PathLike = str | os.PathLike[str]
_SUFFIXES = sorted(OUTPUT_SUFFIXES, key=lambda suffix: (suffix != ".wav", suffix))


def evaluate(
    manifest: PathLike,
    folder: PathLike,
    *,
    metrics: Iterable[str] | None = None,
    reference_channel: int | None = None,
    progress: bool = False,
    recogniser: PathLike | Recogniser | None = None,
) -> Evaluation:
    """Score ``folder/<id>.wav`` against each row's ``target``, its ``text``, or both.

    A file that is missing or cannot be scored stops nothing, and stays in the result.

    Args:
        metrics: any of ``"si_sdr"``, ``"stoi"``, ``"pesq"``, ``"lost"`` and ``"wer"``. SI-SDR is
            computed wherever there is a target. The default is all but ``"wer"``, less PESQ if it
            is not installed.
        reference_channel: the microphone that gains are measured from. The default is the one
            that ``torchive extract`` recorded in the folder, or else the first.
        progress: show a progress bar on a terminal.
        recogniser: for ``"wer"``, a name on the model hub, a folder or a :class:`Recogniser`.
            The default is ``openai/whisper-base``.
    """
    return _evaluate(manifest, [folder], metrics, reference_channel, progress, recogniser)[0]


def compare(
    manifest: PathLike,
    folders: Sequence[PathLike],
    *,
    metrics: Iterable[str] | None = None,
    reference_channel: int | None = None,
    progress: bool = False,
    recogniser: PathLike | Recogniser | None = None,
) -> Comparison:
    """Score each folder as :func:`evaluate` does, and compare the later ones with the first.

    A system's name is its folder's path, without the part that all the paths share.
    """
    if isinstance(folders, str | os.PathLike) or len(folders) < 2:
        raise ValueError("a comparison needs a list of two or more folders. For one, use evaluate.")
    evaluations = _evaluate(manifest, folders, metrics, reference_channel, progress, recogniser)
    paths = [Path(os.path.abspath(folder)) for folder in folders]
    shared = [up for up in paths[0].parents if all(up in path.parents for path in paths)]
    names = [(path.relative_to(shared[0]) if shared else path).as_posix() for path in paths]
    names = [f"{name} ({i + 1})" if name in names[:i] else name for i, name in enumerate(names)]
    return Comparison(dict(zip(names, evaluations, strict=True)))


def _evaluate(
    manifest: PathLike,
    folders: Sequence[PathLike],
    metrics: Iterable[str] | None,
    channel: int | None,
    progress: bool,
    recogniser: PathLike | Recogniser | None,
) -> list[Evaluation]:
    entries = read_manifest(manifest)
    for folder in folders:
        if not Path(folder).is_dir():
            raise InputError(f"{folder} is not a folder. Give the one that holds the outputs.")
    if channel is not None and channel < 0:
        raise ValueError(f"channels are numbered from 0, so {channel} is not one.")
    scorer = _make_scorer(manifest, entries, metrics, recogniser)
    records = [(Path(folder), Record(Path(folder)).lines) for folder in folders]
    rows = [
        [_score_entry(entry, folder, record, scorer, channel) for folder, record in records]
        for entry in tqdm(entries, unit="file", leave=False, disable=None if progress else True)
    ]
    return [Evaluation(files, scorer.metrics) for files in zip(*rows, strict=True)]


def _make_scorer(
    manifest: PathLike,
    entries: list[Entry],
    metrics: Iterable[str] | None,
    recogniser: PathLike | Recogniser | None,
) -> Scorer:
    names = [metrics] if isinstance(metrics, str) else metrics
    chosen = choose_metrics(names, has_targets=any(entry.target for entry in entries))
    if not chosen:
        raise InputError(
            f"{manifest} has no 'target', the clean signal to score outputs against. With a "
            "'text' in each row, --metrics wer needs none."
        )
    if "wer" not in chosen:
        if recogniser is not None:
            raise ValueError("a recogniser is for word errors: add --metrics wer.")
        return Scorer(chosen)
    if not any(map(text_of, entries)):
        raise InputError(f"{manifest} has no 'text', the words to count errors against.")
    if recogniser is None or isinstance(recogniser, str | os.PathLike):
        recogniser = Recogniser(recogniser or DEFAULT_RECOGNISER)
    return Scorer(chosen, WordErrors(recogniser))


def _score_entry(
    entry: Entry,
    folder: Path,
    record: Mapping[str, Mapping[str, Any]],
    scorer: Scorer,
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
    channels = reference_channels(line) if channel is None else [channel]
    pilot = tuple(line.get("pilot") or ())
    file = FileScores(entry, "scored", output, {}, None, (), channels[0], pilot, line)
    scores: dict[str, float] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            scores.update(scorer.scores(entry, output, channels, line))
        except InputError as problem:  # The scores that came before the problem are kept.
            file = replace(file, state="failed", error=str(problem))
    notes += [str(warning.message) for warning in caught if warning.category is UserWarning]
    return replace(file, scores=scores, warnings=tuple(dict.fromkeys(notes)))
