"""Voice activity detection (VAD): tell speech from every other sound, frame by frame."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchive.functional.frames import Spectrogram
from torchive.stages.levels import power, ratio, resample, smooth
from torchive.weights import saving

HOP = 0.032
"""Seconds from one frame to the next."""

BANDS = 48
_RATE = 8000
_WINDOW = 512
_CONTEXT = 48  # frames on either side, against which a band's level is measured


def spectrum(waveform: Tensor, sample_rate: int) -> Tensor:
    """Return the power up to 4 kHz of ``(..., time)`` at any level, ``(..., 257, frame)``."""
    waveform = waveform.cpu()
    waveform = ratio(waveform, waveform.abs().amax(-1, keepdim=True)).float()
    if sample_rate % _RATE:
        samples = max(round(waveform.shape[-1] * _RATE / sample_rate), 1)
        waveform, sample_rate = resample(waveform, samples), _RATE
    size = _WINDOW * sample_rate // _RATE
    return power(Spectrogram(size, size // 2)(waveform)[..., : _WINDOW // 2 + 1, :])


def mel_bands(warp: float = 1.0) -> Tensor:
    """Return triangular filters from 60 Hz up, ``(band, 257)``. Training warps their scale."""
    mel = torch.log1p(torch.linspace(0, _RATE / 2, _WINDOW // 2 + 1) * warp / 700)
    low, high = torch.log1p(torch.tensor([60, 3800]) / 700).tolist()
    centres = torch.linspace(low, high, BANDS)
    return (1 - (mel - centres[:, None]).abs() / (centres[1] - centres[0])).clamp_min(0)


class SpeechDetector(nn.Module):
    """Dilated convolutions over two seconds. ``recipes/train_speech_detector.py`` trains it."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.hear = nn.Conv1d(2 * BANDS, width, 1)
        self.layers = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in (1, 1, 2, 4, 8, 16)
        )
        self.answer = nn.Conv1d(width, 1, 1)

    def forward(self, bands: Tensor) -> Tensor:
        """Turn the powers ``(batch, band, frame)`` into logits ``(batch, frame)``."""
        usual = smooth(bands, _CONTEXT)
        total = usual.mean(1, keepdim=True)
        changes, shape = ratio(bands, usual + 1e-4 * total), ratio(bands, total)
        state = self.hear(torch.cat([(changes + 3e-3).log() + 2, (shape + 1e-4).log() + 4], 1) / 2)
        for layer in self.layers:
            state = state + layer(silu(state))
        return self.answer(silu(state))[:, 0]


@cache
def _detector() -> tuple[SpeechDetector, Tensor]:
    with torch.random.fork_rng([]):  # the initial weights should not use up the caller's seed
        path = saving.locate("speech-2", "speech")
        return saving.load(path, "SpeechDetector", lambda _: SpeechDetector()), mel_bands()


@torch.no_grad()
def speech_probability(waveform: Tensor, sample_rate: int) -> Tensor:
    """Return the chance that a voice stands out in each frame of ``(signal, time)``, on the CPU."""
    detector, filters = _detector()
    bands = filters @ spectrum(waveform, sample_rate)
    return detector(bands).sigmoid() * (bands.sum(1) > 0)
