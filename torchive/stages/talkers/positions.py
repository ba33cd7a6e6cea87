"""Find the positions that a block's sound comes from, beside those that are known."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchive.stages.talkers.likeness import Likeness, nonnegative
from torchive.stages.talkers.masks import frame_shares
from torchive.stages.talkers.thresholds import LIMITS


@dataclass
class Found:
    """The positions of a block.

    Attributes:
        shares: ``(position, frame)``, each one's share of the sound of the block's frames
        purity: the same, but lower for a frame that it only explains better than the others do
        heirs: ``(known, position)``, what became of each known position. It stays, joins another,
            or is shared among those whose overlap it was.
        cosines: ``(position, position)``, how alike they are
        handovers: the same, of the frames in which the sound passes from one to the other
        evidence: how many pairs of frames that rests on
    """

    shares: np.ndarray
    purity: np.ndarray
    heirs: np.ndarray
    cosines: np.ndarray
    handovers: np.ndarray
    evidence: np.ndarray


def find_positions(x: Tensor, times: np.ndarray, owners: np.ndarray) -> Found:
    """Group frames by where their sound comes from.

    Args:
        x: the bearings of the known positions' frames and then of the block's
        times: of all these frames, in seconds
        owners: for each of the former, its position's number
    """
    likeness, known = Likeness(x, times), len(owners)
    count = owners.max(initial=-1) + 1
    groups = np.zeros((count, len(times)), np.float32)
    groups[owners, np.arange(known)] = 1
    heirs = np.eye(count)
    free = np.arange(len(times)) >= known
    for _ in range(LIMITS.proposals):
        members, convincing = _proposal(likeness, groups, free)
        free &= ~members
        if convincing:
            groups, heirs = np.vstack([groups, members]), np.pad(heirs, ((0, 0), (0, 1)))
            groups, heirs = _reduced(likeness, groups, heirs)
    if not len(groups) or len(times) - known <= LIMITS.seed:
        nothing = np.zeros((len(groups),) * 2)
        return Found(groups[:, known:], groups[:, known:], heirs, nothing, nothing, nothing)

    # Frames that were picked for being alike overstate how alike a position's frames are. All
    # the frames that it fills do not, so the groups are compared once more.
    while True:
        parts = likeness.explained(groups)[0]
        priors = parts / parts.sum(0).clip(1)
        priors[:, :known] = groups[:, :known]
        shares = frame_shares(x, torch.from_numpy(priors).float(), known).numpy()
        purity = np.minimum(shares, parts * LIMITS.pure / LIMITS.typical)
        pure = (purity > LIMITS.pure).astype(np.float32)
        groups, heirs = _reduced(likeness, np.maximum(groups, pure), heirs)
        if len(groups) == len(shares):
            break
    near = likeness.valid * (likeness.lags < LIMITS.apart + 2 * LIMITS.step)
    near[:known] = near[:, :known] = 0
    pure = (shares > 0.5).astype(np.float32)
    handovers = likeness.cosines(pure, near)
    return Found(
        shares[:, known:],
        purity[:, known:],
        heirs,
        likeness.cosines(groups),
        handovers,
        pure @ near @ pure.T,
    )


def _proposal(likeness: Likeness, groups: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the free frames that are most alike in what the groups do not explain."""
    members, frames = np.zeros_like(free), np.flatnonzero(free)
    size = LIMITS.seed
    if len(frames) <= size:
        return members, False
    left, valid = (
        t[np.ix_(frames, frames)] for t in (likeness.explained(groups)[1], likeness.valid)
    )
    nearest = np.argpartition(-left, size, 1)[:, :size]
    pairs = nearest[:, :, None], nearest[:, None]
    chosen = nearest[
        (left[pairs].sum((1, 2)) / valid[pairs].sum((1, 2)).clip(size**2 / 2)).argmax()
    ]
    for _ in range(2):
        closeness = left[chosen].sum(0) / valid[chosen].sum(0).clip(1)
        best = np.argsort(-closeness)[: 2 * size]
        best = best[closeness[best] > 0.6 * closeness[best[:size]].mean()]
        chosen = best if len(best) > size // 2 else chosen
    members[frames[chosen]] = True
    among = np.ix_(chosen, chosen)
    if not valid[among].any():
        return members, False
    rows = left[chosen][valid[chosen] > 0]
    chance = 1.48 * np.median(np.abs(rows - np.median(rows)))
    return members, bool(left[among].sum() > LIMITS.above_chance * chance * valid[among].sum())


def _reduced(
    likeness: Likeness, groups: np.ndarray, heirs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join the groups that are one position, and drop those that are a blend of others."""
    while len(groups) > 1:
        cosines = likeness.cosines(groups).clip(0)  # two opposites do not add up to a third
        parts = nonnegative(cosines, cosines, others=True)
        explained = (parts * cosines).sum(0)
        np.fill_diagonal(cosines, -1)
        # What the nearest group explains nearly as well by itself is a part of it, and no blend.
        blends = explained * (cosines.max(0) ** 2 < 0.8 * explained)
        if blends.max() > max(LIMITS.blend, cosines.max() ** 2):
            gone = int(blends.argmax())
            legacy = parts[:, gone] / parts[:, gone].sum()
        elif cosines.max() > LIMITS.same_position:
            kept, gone = sorted(map(int, np.unravel_index(cosines.argmax(), cosines.shape)))
            groups[kept] += groups[gone]
            legacy = np.arange(len(groups)) == kept
        else:
            break
        heirs = np.delete(heirs + np.outer(heirs[:, gone], legacy), gone, 1)
        groups = np.delete(groups, gone, 0)
    return groups, heirs
