"""The stage that runs the post-filter on tracks of any length."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import torch

from torchive.modules.postfilter import PostFilter
from torchive.stages.recording import OverlapAdd
from torchive.stages.talkers.blocks import Extracted

_CONTEXT = 2  # seconds of each neighbouring piece that the network hears
_FADE = 0.25  # seconds of crossfade between pieces


@torch.no_grad()
def denoise(
    tracks: Iterator[list[Extracted]],
    postfilter: PostFilter,
    rate: int,
    dereverb: bool,
    max_attenuation: float | None,
) -> Iterator[list[Extracted]]:
    """Yield a piece of each track at a time, with less noise."""
    device, reach = next(postfilter.parameters()).device, _CONTEXT * rate
    join, before = OverlapAdd(round(_FADE * rate)), None
    for pieces, following in pairwise(chain(tracks, [[]])):
        heard = np.stack([piece[:2] for piece in pieces])
        length = heard.shape[-1]
        heard = heard if before is None else np.concatenate([before, heard], -1)
        start, before = heard.shape[-1] - length, heard[..., -reach:].copy()
        if following:
            after = [(piece.samples[:reach], piece.removed[:reach]) for piece in following]
            heard = np.concatenate([heard, after], -1)
        clean = torch.cat(
            [
                postfilter(*pair[:, None], rate, dereverb=dereverb, max_attenuation=max_attenuation)
                for pair in torch.from_numpy(heard).to(device)
            ]
        )
        clean = torch.nn.functional.pad(clean, (0, len(join.rise)))
        samples = join(clean[:, start : start + length + len(join.rise)].cpu().numpy(), False)
        yield [
            piece._replace(samples=row, removed=piece.removed + piece.samples - row)
            for piece, row in zip(pieces, samples, strict=True)
        ]
