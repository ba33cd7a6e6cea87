"""Spatial features: where a frame's sound comes from, without knowing the array.

The feature of a point is ``uuᴴ − I/M`` for its unit vector ``u``. Frames of one source correlate
in it, and a frame of two sources is a blend of theirs (Laufer-Goldshtein, Talmon and Gannot, 2018,
"Source counting and separation based on simplex analysis").
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.functional.frames import spectra
from torchive.stages.chunk import Chunk
from torchive.stages.diarization.cacgmm import CACGMM, MOST_CHANNELS, unit
from torchive.stages.levels import power, ratio, smooth

STRIDE = 2
"""Every so many frames are compared. Closer ones share most of their samples."""

_BANDS = 8
_POINTS = 2000  # bins times channels, which is enough to average over
_NEIGHBOURS = 8  # bins or frames on either side that are averaged
_BRIEF = 0.2  # a cluster's pairs of frames, by weight, under which its coherence is unreliable


def sampled_bins(chunk: Chunk) -> slice:
    """Return the bins of the speech band that features are made of: fewer for more channels."""
    bins, channels = range(chunk.band.start, chunk.band.stop), len(chunk.waveform)
    bins = bins[:: max(round(len(bins) * np.clip(channels, 4, MOST_CHANNELS) / _POINTS), 1)]
    bins = bins[: len(bins) - len(bins) % _BANDS or None]
    return slice(bins.start, bins.stop, bins.step)


def _sampled(chunk: Chunk, analysed: bool = False) -> Tensor:
    """Return those bins of up to eight channels, in every second frame."""
    channels, stft = slice(None, None, -(-len(chunk.waveform) // MOST_CHANNELS)), chunk.module.stft
    if chunk.kept or analysed:
        x = chunk.x[sampled_bins(chunk), channels, ::STRIDE]
    else:  # The passes over a long recording would each compute the whole STFT again.
        waveform = pad(chunk.waveform[channels], (stft.n_fft // 2, 3 * stft.n_fft // 2))
        window, hop = chunk.module.spectrogram.window, STRIDE * stft.hop_length
        x = spectra(waveform, window, hop, True, sampled_bins(chunk)).permute(2, 0, 1)
        x = x[..., : len(chunk.times[::STRIDE])]
    return x.to("cpu", torch.complex64).contiguous()


def _in_bands(values: Tensor) -> Tensor:
    """Turn ``(freq, ..., last)`` into ``(band, rest, last)``."""
    return values.reshape(min(_BANDS, len(values)), -1, values.shape[-1])


def whitener(chunks: Iterable[Chunk]) -> Tensor:
    """Return ``(freq, channel, channel)`` filters that remove what all sources have in common."""
    total = sum(x @ x.mH for x in (unit(_sampled(chunk)) for chunk in chunks))
    parts = smooth(torch.view_as_real(torch.as_tensor(total)).movedim(0, -1), _NEIGHBOURS)
    covariance = torch.view_as_complex(parts.movedim(-1, 0).contiguous())
    levels = covariance.diagonal(dim1=1, dim2=2).real
    loading = 0.02 * levels + 1e-5 * levels.mean() + 1e-20
    return torch.linalg.inv(torch.linalg.cholesky(covariance + loading.diag_embed()))


def spatial_features(chunk: Chunk, whitener: Tensor, analysed: bool = False) -> CACGMM:
    """Return a chunk's whitened directions, as the data of a mixture model.

    A point's weight is near one where it stands out from the last and the next second, and near
    zero elsewhere. So frames of any level, and of any chunk, can be compared.

    Args:
        analysed: whether the chunk's whole STFT is needed anyway
    """
    x = _sampled(chunk, analysed)
    level = power(x).sum(1)
    mean = smooth(level, _NEIGHBOURS).abs() + 1e-20
    floor = 2 * smooth((level + 1e-3 * mean).log(), _NEIGHBOURS).exp() + 0.02 * mean
    return CACGMM(unit(whitener @ x), ratio(level, level + floor).square())


def frame_products(features: CACGMM) -> np.ndarray:
    """Return ``(2, band, frame, frame)``: the products of frames' features and of their weights."""
    weights = features.weights[:, None]
    u = features.directions * weights.sqrt()
    real, imag = u.real.contiguous(), u.imag.contiguous()

    def products(part: Tensor) -> Tensor:
        return _in_bands(part).mT @ _in_bands(part)

    sums = products(real * real + imag * imag - weights / features.channels)
    for k in range(1, features.channels):  # The k-th diagonal stands for its mirror image too.
        a, b, c, d = real[:, k:], imag[:, k:], real[:, :-k], imag[:, :-k]
        sums.add_(products(torch.cat([a * c + b * d, b * c - a * d], 1)), alpha=2)
    return torch.stack([sums, products(weights)]).numpy()


def handovers(features: CACGMM, groups: Tensor) -> Tensor:
    """Return ``(2, group, group)``: the same products, over frames about half a second apart.

    Args:
        groups: ``(group, frame)``, one on a group's frames and zero elsewhere
    """
    u, weights, total = features.directions, features.weights, torch.zeros(2, 1, 1)
    for lag in (3, 4):
        pairs = weights[:, lag:] * weights[:, :-lag]
        alike = power((u[..., lag:] * u[..., :-lag].conj()).sum(1)) - 1 / features.channels
        products = torch.stack([alike * pairs, pairs]).mean(1, keepdim=True)
        total = total + (groups[:, lag:] * products) @ groups[:, :-lag].T
    return total + total.mT


@dataclass(eq=False)
class SpatialCluster:
    """The summed features of frames whose sound comes from one place.

    Attributes:
        scatter: ``(freq, channel, channel)``, the weighted sum of ``uuᴴ``
        own: ``(2, band)``, the :func:`frame_products` of its frames with each other
    """

    scatter: Tensor
    own: Tensor

    @property
    def weights(self) -> Tensor:
        """The summed weights of its frames, ``(freq,)``."""
        return self.scatter.diagonal(dim1=1, dim2=2).real.sum(1)

    def sums(self) -> tuple[Tensor, Tensor]:
        """Return its features and its weights, each ``(band, value)``."""
        weights, channels = self.weights[:, None, None], self.scatter.shape[-1]
        features = torch.view_as_real(self.scatter - weights * torch.eye(channels) / channels)
        return _in_bands(features).flatten(1), _in_bands(weights).flatten(1)

    def __add__(self, other: "SpatialCluster") -> "SpatialCluster":
        across = [(a * b).sum(1) for a, b in zip(self.sums(), other.sums(), strict=True)]
        own = self.own + other.own + 2 * torch.stack(across)
        return SpatialCluster(self.scatter + other.scatter, own)


def spatial_affinity(clusters: list[SpatialCluster]) -> np.ndarray:
    """Return the cosine of each pair of clusters: about 1 for one source, and 0 for two.

    Two are compared in the bands that both fill, so a talker's vowels and fricatives are alike.
    """
    features, weights = (torch.stack(s, 1) for s in zip(*(c.sums() for c in clusters), strict=True))
    products, pairs = torch.stack([cluster.own for cluster in clusters], -1)
    # A brief cluster is taken to be as coherent as the others.
    usual, prior = ratio(products.sum(1), pairs.sum(1))[:, None], _BRIEF * weights.shape[-1]
    coherence = ((products + prior * usual) / (pairs + prior)).clamp_min(1e-3)
    weights = weights * coherence.sqrt()[..., None]
    cosines = ratio((features @ features.mT).sum(0), (weights @ weights.mT).sum(0))
    return cosines.clamp(-1, 1).fill_diagonal_(1).numpy()


def nonnegative(gram: np.ndarray, targets: np.ndarray, others: bool = False) -> np.ndarray:
    """Solve ``gram @ x = targets`` for ``x ≥ 0``. With ``others``, the diagonal of ``x`` is 0."""
    x = np.zeros_like(targets)
    for _ in range(12):
        for k, row in enumerate(gram):
            x[k] = np.maximum(x[k] + (targets[k] - row @ x) / row[k], 0)
            if others:
                x[k, k] = 0
    return x
