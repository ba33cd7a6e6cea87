"""Moments that all microphones hear, that outweigh all else, and that are not speech."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchive.stages.levels import power, ratio
from torchive.stages.microphones import limits
from torchive.stages.microphones.moments import Bands, runs, widened
from torchive.stages.pitch import pitches, seems_speech
from torchive.stages.vad import HOP, speech_probability

_VOWEL_BANDS = 4
_RINGING = 20  # frames for which a bang may ring on
_LONGEST = 0.33  # seconds: where nothing else is said, a longer sound is a word


def find(bands: Bands, samples: Tensor, array: list[int]) -> Tensor | None:
    """Return the short frames ``(frame,)`` of a block's bangs and their echoes, if it has any."""
    level = bands.power[array]
    level = ratio(level, level.sum(1).quantile(0.9, 1)[:, None, None].clamp_min(1e-12))
    level = level.median(0).values
    total, low = level.sum(0), level[:_VOWEL_BANDS].sum(0)
    # A sibilant can be as loud, and is not voiced either, but it has nothing low in it.
    loud = (total > 10 ** (limits.BANG / 10)) & (low > 10 ** (limits.BANG / 20) * low.quantile(0.9))
    if total[loud].sum() <= limits.OUTWEIGHS * total[~loud].sum():
        return None
    waveform, hop, rate = samples[array[0]], bands.frames.hop, bands.rate
    during, chance = widened(loud, 1), speech_probability(waveform[None], rate)[0]
    chance = chance[(torch.arange(len(loud)) * hop / rate / HOP).long().clamp_max(len(chance) - 1)]
    quiet = waveform * ~during.repeat_interleave(hop)[: len(waveform)]
    elsewhere = float((chance > 0.5)[~widened(loud, _RINGING)].sum()) * hop / rate
    alone = elsewhere < 0.5 and not seems_speech(quiet, rate)
    moments = torch.zeros_like(loud)
    for start, stop in runs(during):
        sound = waveform[max(start - 1, 0) * hop : stop * hop]
        voiced = len(pitches(pad(sound, (0, len(sound))), rate)) > max(0.3 * (stop - start), 2)
        if alone:  # elsewhere, the detector would hear the speech under a bang
            said = voiced or len(sound) > _LONGEST * rate or float(chance[start:stop].max()) > 0.5
        else:  # a voice is not raised by more than this
            said = voiced and float(total[start:stop].max()) < 10 ** (limits.BANG / 5)
        if not said or _tonal(sound):
            ringing = int((total[stop : stop + _RINGING] > 1).cumprod(0).sum())
            moments[max(start - 1, 0) : stop + ringing + 1] = True
    return moments if total[moments].sum() > limits.OUTWEIGHS * total[~moments].sum() else None


def _tonal(sound: Tensor) -> bool:
    """Tell whether a few fixed frequencies hold a sound, as with a beep and with no voice."""
    lines = power(torch.fft.rfft(sound * torch.hann_window(len(sound))))
    few = min(6, len(lines) // 100)  # a short sound has too few lines to tell
    return bool(lines.topk(few).values.sum() > 0.97 * lines.sum())


def gains(bands: Bands, samples: Tensor, moments: Tensor) -> Tensor:
    """Return ``(freq, frame)`` gains that hold an array's bins to their usual level in bangs."""
    level = power(bands.frames.analyze(samples))
    level = ratio(level, level[:, ~moments].mean((1, 2), keepdim=True)).mean(0)
    level = avg_pool1d(level, 5, 1, 2, count_include_pad=False).T
    ceiling = level[:, ~moments].mean(1, keepdim=True) / 2
    return torch.where(moments, ratio(ceiling, widened(level, 1)).clamp_max(1).sqrt(), 1)
