"""The stage that runs the post-filter on a talker of any length."""

from collections.abc import Iterator

import numpy as np
import torch

from torchive.modules.postfilter import PostFilter
from torchive.stages.talkers.following import Extracted

_CONTEXT = 2  # seconds of each neighbouring piece that the network hears
_FADE = 0.25  # seconds over which a piece takes over from the last one's view of it


class Denoiser:
    """Runs a post-filter on a talker's pieces, and joins the results without a seam.

    A piece is finished only when the next has come, so each call returns the one before.
    """

    def __init__(
        self, postfilter: PostFilter, rate: int, dereverb: bool, max_attenuation: float | None
    ) -> None:
        self.postfilter, self.rate = postfilter, rate
        self.dereverb, self.max_attenuation = dereverb, max_attenuation
        self.before = np.zeros((2, 0), np.float32)
        self.tail = np.zeros(0, np.float32)
        self.waiting: Extracted | None = None

    @torch.no_grad()
    def __call__(self, following: Extracted | None) -> Extracted | None:
        """Take the next piece, or None at the end."""
        piece, self.waiting = self.waiting, following
        if piece is None:
            return None
        reach, start, length = _CONTEXT * self.rate, self.before.shape[1], len(piece.samples)
        heard = np.concatenate([self.before, np.stack(piece[:2])], 1)
        self.before = heard[:, -reach:].copy()
        if following is not None:
            heard = np.concatenate([heard, np.stack(following[:2])[:, :reach]], 1)
        output, removed = torch.from_numpy(heard).to(next(self.postfilter.parameters()).device)
        result = (
            self.postfilter(
                output[None],
                removed[None],
                self.rate,
                dereverb=self.dereverb,
                max_attenuation=self.max_attenuation,
            )[0, start:]
            .cpu()
            .numpy()
        )
        fade = len(self.tail)
        rise = np.sin(np.linspace(0, np.pi / 2, fade, dtype=np.float32)) ** 2
        result[:fade] = self.tail + (result[:fade] - self.tail) * rise
        samples, self.tail = result[:length], result[length:][: round(_FADE * self.rate)].copy()
        return piece._replace(samples=samples, removed=piece.removed + piece.samples - samples)


def denoised(pieces: Iterator[Extracted], denoiser: Denoiser) -> Iterator[Extracted]:
    """Yield a talker's pieces with less noise."""
    for piece in pieces:
        if (done := denoiser(piece)) is not None:
            yield done
    if (done := denoiser(None)) is not None:
        yield done
