"""SI-SDR, STOI and PESQ of one signal, by torchmetrics."""

import math
import warnings
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any

import numpy as np
import soxr

from torchive._extras import require

METRICS = ("si_sdr", "stoi", "pesq", "lost", "wer")
_PACKAGES = {  # Each metric needs a module, which comes with an extra.
    "si_sdr": ("torchmetrics.functional.audio", "evaluate"),
    "stoi": ("pystoi", "evaluate"),
    "pesq": ("pesq", "pesq"),
    "wer": ("jiwer", "asr"),
}
# PESQ's C code overruns its arrays past 50 utterances, which 20 s cannot hold. STOI has no such
# limit, but needs many gigabytes for an hour.
_PESQ_SECONDS, _STOI_SECONDS = 20, 120
_SILENCE = 1e-4  # A piece below this share of the loudest piece's energy holds no speech.


class UnscorableError(ValueError):
    """A metric is not defined for this signal."""


def choose_metrics(names: Iterable[str] | None, *, has_targets: bool = True) -> tuple[str, ...]:
    """Return the metrics to compute, having checked that their packages are installed."""
    if names is None:
        names = ["stoi", "lost", *(["pesq"] if find_spec("pesq") else [])]
    names = {name.lower().replace("-", "_") for name in names} | {"si_sdr"}
    if unknown := names.difference(METRICS):
        raise ValueError(f"unknown metric {min(unknown)!r}: choose from {', '.join(METRICS)}.")
    if not has_targets:
        names &= {"wer"}
    for name in names & _PACKAGES.keys():
        require(*_PACKAGES[name])
    return tuple(name for name in METRICS if name in names)


def si_sdr(estimate: np.ndarray, target: np.ndarray) -> float:
    """Return the scale-invariant signal-to-distortion ratio in dB (Le Roux et al., 2019)."""
    metric = _torchmetrics().scale_invariant_signal_distortion_ratio
    return float(metric(_tensor(estimate), _tensor(target)))


def stoi(estimate: np.ndarray, target: np.ndarray, rate: int) -> float:
    """Return the short-time objective intelligibility (Taal et al., 2011)."""
    metric = _torchmetrics().short_time_objective_intelligibility

    def score(estimate: np.ndarray, target: np.ndarray) -> float | None:
        if len(target) < 0.4 * rate:
            return None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = float(metric(_tensor(estimate), _tensor(target), rate))
        # With too little speech pystoi warns, and returns 1e-5 as if that were a score.
        return None if any("Not enough" in str(w.message) for w in caught) else value

    return _mean_of_pieces(score, estimate, target, _STOI_SECONDS * rate)


def pesq(estimate: np.ndarray, target: np.ndarray, rate: int) -> float:
    """Return PESQ (Rix et al., 2001): wide-band, or narrow-band for audio below 16 kHz."""
    from pesq import PesqError

    metric = _torchmetrics().perceptual_evaluation_speech_quality
    new_rate, mode = (16000, "wb") if rate >= 16000 else (8000, "nb")

    def score(estimate: np.ndarray, target: np.ndarray) -> float | None:
        pair = (_tensor(soxr.resample(signal, rate, new_rate)) for signal in (estimate, target))
        try:
            return float(metric(*pair, new_rate, mode))
        except (PesqError, ValueError):
            return None

    return _mean_of_pieces(score, estimate, target, _PESQ_SECONDS * rate)


def _mean_of_pieces(
    score: Callable[[np.ndarray, np.ndarray], float | None],
    estimate: np.ndarray,
    target: np.ndarray,
    longest: int,
) -> float:
    count = math.ceil(len(target) / longest)
    pieces = list(zip(np.array_split(estimate, count), np.array_split(target, count), strict=True))
    energies = [np.square(clean, dtype=np.float64).sum() for _, clean in pieces]
    spoken = [p for p, e in zip(pieces, energies, strict=True) if e > _SILENCE * max(energies)]
    if not all(piece.any() for piece, _ in spoken):
        raise UnscorableError("it is silent for a stretch in which the target speaks")
    values = [value for piece in spoken if (value := score(*piece)) is not None]
    if not values:
        raise UnscorableError("the target holds too little speech")
    return float(np.mean(values))


def _tensor(signal: np.ndarray) -> Any:
    """Scale ``signal`` to a peak of 1, so that torchmetrics' epsilons cannot bias a quiet file."""
    import torch

    return torch.from_numpy(signal / (np.abs(signal).max() or np.float32(1)))


def _torchmetrics() -> Any:
    return require(*_PACKAGES["si_sdr"])
