"""Repairs of ``(channel, time)`` samples."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchive.functional.frames import ShortFrames
from torchive.stages.levels import power, ratio, smooth
from torchive.stages.screening import thresholds
from torchive.stages.screening.block import Bands, at_times, widened

_ECHO_TAPS = range(-1, 5)  # hops of 64 ms by which a loudspeaker's sound may follow its signal


def _long_frames(rate: int) -> ShortFrames:
    """Return an STFT of 256 ms, in which a room's response is about one factor for each bin."""
    return ShortFrames(4 * rate, 4)  # At four times the rate, hops have four times the samples.


def regression(covariance: Tensor, moment: Tensor) -> Tensor:
    """Return least-squares filters ``C⁻¹r``, held back where ``C`` says too little."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    loading = 1e-4 * diagonal + 1e-6 * diagonal.mean(-1, keepdim=True) + 1e-20
    return torch.linalg.solve_ex(covariance + torch.diag_embed(loading), moment)[0]


def without_echo(microphones: Tensor, played: Tensor, rate: int) -> Tensor:
    """Remove the echo of what a loudspeaker played, by least squares that trusts pauses most."""
    frames = _long_frames(rate)
    x, source = (frames.analyze(y).permute(2, 0, 1).contiguous() for y in (microphones, played))
    shifted = torch.cat([pad(source, (tap, -tap)) for tap in _ECHO_TAPS], 1)
    left = x
    for _ in range(2):
        variance = smooth(power(left).mean(1).T, 2).T
        weights = (variance + 0.02 * variance.mean(1, keepdim=True) + 1e-20).reciprocal()
        weighted = shifted * (weights / weights.amax(1, keepdim=True))[:, None]
        left = x - regression(weighted @ shifted.mH, weighted @ x.mH).mH @ shifted
    return frames.synthesize(left.permute(1, 2, 0), microphones.shape[1])


def rebuilt(
    samples: Tensor, faulty: Tensor, bands: Bands, example: tuple[Tensor, Tensor]
) -> Tensor:
    """Replace what is ``faulty``, ``(channel, band, frame)``, by what the other channels predict.

    The predictor is fitted to the block's good frames. If those are few, it is also fitted to
    ``example``: the samples and the faults of the recording's best block.
    """
    frames = _long_frames(bands.rate)

    def analyzed(samples: Tensor, faulty: Tensor) -> tuple[Tensor, Tensor]:
        x = frames.analyze(samples).permute(2, 0, 1).contiguous()
        # A long frame is 16 short hops. Its outer eighths weigh too little to matter.
        centres = (torch.arange(x.shape[2]) - 1) * frames.hop / bands.frames.hop
        return x, at_times(widened(faulty.any(1), 6), centres)

    known, unusable = x, spoilt = analyzed(samples, faulty)
    if (~spoilt).float().mean(1).min() < 1 - thresholds.USELESS:
        more = zip((x, spoilt), analyzed(*example), strict=True)
        known, unusable = (torch.cat(both, -1) for both in more)
    guess = x.clone()
    for pattern in spoilt.unique(dim=1).T:
        good, during = ~pattern, (spoilt == pattern[:, None]).all(0)
        for channel in pattern.nonzero()[:, 0].tolist() if good.any() else ():
            shown = known[..., ~unusable[good].any(0) & ~unusable[channel]]
            others = shown[:, good]
            fit = regression(others @ others.mH, others @ shown[:, channel, :, None].conj())
            guess[:, channel, during] = (fit.mH @ x[..., during][:, good])[:, 0]
    mended, result = faulty.flatten(1).any(1), samples.clone()
    change = frames.synthesize((guess - x)[:, mended].permute(1, 2, 0), samples.shape[1])
    result[mended] += bands.masked(change, faulty[mended].float())
    return result


def without_transients(samples: Tensor, peaks: Tensor, during: Tensor, bands: Bands) -> Tensor:
    """Remove transients by a Wiener filter. Power that rises after their ``peaks`` is speech."""
    x = bands.frames.analyze(samples)
    level = power(x)
    level = ratio(level, level[:, ~during].mean((1, 2), keepdim=True)).mean(0)
    usual, transient = level[~during].mean(0), smooth(level, 4)
    for frame in (during & ~peaks).nonzero()[:, 0].tolist():
        transient[frame] = transient[frame].minimum(transient[frame - 1])
    speech = usual + (smooth(level, 1) - 3 * transient).clamp_min(0)
    x[:, during] *= ratio(speech, speech + transient)[during]
    return bands.frames.synthesize(x, samples.shape[1])
