"""Speaker embeddings, by the GE2E encoder (Wan et al., 2018) that Resemblyzer trained."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, normalize, pad

from torchive.functional.frames import Spectrogram
from torchive.stages.levels import ratio, relative, resample
from torchive.weights import resemblyzer
from torchive.weights.resemblyzer import find as _weights_file

Encoder = Callable[[Tensor], Tensor]
"""Turns a mono 16 kHz waveform ``(time,)`` into an embedding ``(dim,)``."""

THRESHOLD = 0.25
"""The ``threshold`` of an encoder that states none."""

RATE = 16000
_PARTIAL = 160  # The network was trained on pieces of this many 10 ms frames.
_LEVEL = 10 ** (-30 / 20)  # It was trained at this RMS level.


class ResemblyzerEncoder(nn.Module):
    """The pretrained network of Resemblyzer (Apache 2.0). Missing weights are fetched once."""

    threshold = 0.68
    """Below this cosine similarity, two embeddings seem to be of different people."""

    def __init__(self) -> None:
        super().__init__()
        state = resemblyzer.read(_weights_file() or resemblyzer.fetch())
        with torch.random.fork_rng([]):  # Initial weights should not use up the caller's seed.
            self.lstm = nn.LSTM(40, 256, 3, batch_first=True)
            self.linear = nn.Linear(256, 256)
        self.load_state_dict({name: state[name] for name in self.state_dict()})

    def forward(self, waveform: Tensor) -> Tensor:
        """Return the mean embedding of the 1.6 s pieces of ``waveform``, without its pauses."""
        mel = mel_spectrogram(ratio(waveform, waveform.square().mean().sqrt()) * _LEVEL).T
        loud = max_pool1d(relative(mel.sum(1))[None], 19, 1, 9)[0] > 0.05
        if loud.any():
            mel = mel[loud]
        count = max(round(len(mel) / _PARTIAL * 1.5), 1)
        starts = torch.linspace(0, max(len(mel) - _PARTIAL, 0), count).long().unique()
        _, (hidden, _) = self.lstm(torch.stack([mel[start : start + _PARTIAL] for start in starts]))
        return normalize(self.linear(hidden[-1]).relu(), dim=1).mean(0)


def mel_spectrogram(waveform: Tensor) -> Tensor:
    """Return the power in 40 triangles of equal area on Slaney's mel scale, every 10 ms."""
    mel = np.linspace(0, 15 + 27 * np.log(8) / np.log(6.4), 42)  # 15 is 1 kHz, and the top 8 kHz
    edges = np.where(mel < 15, mel * 1000 / 15, 1000 * 6.4 ** ((mel - 15) / 27))
    hertz = np.fft.rfftfreq(400, 1 / RATE)
    bank = [
        np.interp(hertz, [low, middle, high], [0, 2 / (high - low), 0])
        for low, middle, high in np.lib.stride_tricks.sliding_window_view(edges, 3)
    ]
    stft = Spectrogram(400, 160)(waveform)
    return waveform.new_tensor(np.stack(bank)) @ stft.abs().square()


def has_default_encoder() -> bool:
    """Tell whether the default encoder's weights are at hand, so that nothing is fetched."""
    return _weights_file() is not None


@cache
def default_encoder() -> Encoder:
    """Return Resemblyzer's encoder, loaded once."""
    return ResemblyzerEncoder().eval()


def embed(encoder: Encoder, waveform: Tensor, sample_rate: int) -> Tensor:
    """Return the unit-length embedding of a mono waveform at any rate, on the CPU."""
    samples = max(round(len(waveform) * RATE / sample_rate), 1)
    waveform = resample(waveform.cpu(), samples)
    waveform = (0.5 * ratio(waveform, waveform.abs().max())).float()
    waveform = pad(waveform, (0, max(RATE // 2 - samples, 0)))  # Encoders need half a second.
    embedding = torch.as_tensor(encoder(waveform)).detach().cpu().float().squeeze()
    if embedding.ndim != 1 or not embedding.isfinite().all():
        raise ValueError(
            "the encoder must turn a 16 kHz waveform (time,) into one finite vector (dim,), "
            f"but it returned shape {tuple(embedding.shape)} or values that are not finite"
        )
    return normalize(embedding, dim=0)
