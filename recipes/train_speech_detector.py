"""Train the small detector that tells people from fans, doors, animals and crowds.

    python recipes/train_speech_detector.py OUT --speech DIR... --noise DIR... --rooms DIR

Each folder is searched for 16 kHz audio. Some of the speech is turned into whispers and song.
Sounds are mixed as powers in mel bands, so training takes a few minutes on one core. It needs the
`train` extra.
"""

import argparse
import random
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, conv1d, interpolate

from torchive.stages.levels import smooth
from torchive.stages.vad import BANDS, SpeechDetector, mel_bands, spectrum
from torchive.training.synthetic import synthetic_music, synthetic_noise
from torchive.training.vocoder import sung, whispered
from torchive.weights import saving

RATE, FRAMES, BATCH = 16000, 160, 48


def sounds(folders: list[Path], most: int) -> list[Tensor]:
    """Return up to 12 s of each of so many files."""
    kinds = (".wav", ".flac", ".opus", ".ogg")
    paths = sorted(path for folder in folders for path in folder.rglob("*") if path.suffix in kinds)
    chosen = random.sample(paths, min(most, len(paths)))
    clips = [soundfile.read(path, 12 * RATE, dtype="float32", always_2d=True)[0] for path in chosen]
    return [torch.from_numpy(clip[:, 0].copy()) for clip in clips if clip.any()]


def curve(rows: int, knots: int, length: int) -> Tensor:
    """Return straight lines between random values in 0..1."""
    return interpolate(torch.rand(1, rows, knots), length, mode="linear")[0]


def buzz() -> Tensor:
    """Return syllables of a wavering buzz with breath, so that synthetic voices count too."""
    length, syllables = 5 * RATE, random.randint(25, 42)
    pitch = random.uniform(85, 330) * (0.88 + 0.24 * curve(1, syllables, length)[0])
    orders = torch.arange(1, int(random.uniform(1500, 3500) / pitch.mean()))[:, None]
    phase = (pitch.double().cumsum(0) / RATE % 1).float() * 2 * torch.pi
    tone = ((orders * phase).sin() / orders ** random.uniform(0.3, 1)).sum(0)
    envelope = interpolate(torch.rand(1, 1, syllables) ** 3, length, mode="linear")[0, 0]
    return (tone + random.uniform(0, 2.5) * torch.randn(length)) * envelope


def joined(clips: list[Tensor], rooms: list[Tensor], warps: list[float]) -> Tensor:
    """Return the bands of all clips in a row, most of them in a room, ``(band, frame)``."""
    parts = []
    for warp in warps:
        filters = mel_bands(warp)
        for clip in random.sample(clips, len(clips)):
            if random.random() < 0.7:
                size = 1 << len(clip).bit_length()
                response = torch.fft.rfft(random.choice(rooms)[:RATE], size)
                clip = torch.fft.irfft(torch.fft.rfft(clip, size) * response)[: len(clip)]
            bands = filters @ spectrum(clip, RATE)
            parts.append(bands / bands.mean())
    return torch.cat(parts, 1)


def drawn(bands: Tensor, count: int = BATCH) -> Tensor:
    """Return random excerpts, each with a colour of its own, ``(count, band, frame)``."""
    starts = torch.randint(bands.shape[1] - FRAMES, (count,))
    colour = 10 ** (1.6 * curve(count, 6, BANDS) - 0.8)
    return bands.unfold(1, FRAMES, 1).transpose(0, 1)[starts] * colour[..., None]


def chance(share: float) -> Tensor:
    return torch.rand(BATCH, 1, 1) < share


def decibels(low: float, high: float) -> Tensor:
    return 10 ** (torch.empty(BATCH, 1, 1).uniform_(low, high) / 10)


def turns() -> Tensor:
    """Return when somebody speaks, ``(batch, 1, frame)``: throughout, in a turn, or in a word."""
    start = torch.randint(FRAMES - 20, (BATCH, 1, 1))
    length = torch.where(chance(0.5), *(torch.randint(9, n, start.shape) for n in (30, FRAMES)))
    since = torch.arange(FRAMES) - start
    decay = 0.5 ** (since - length).clamp(0, 20) * (since >= 0)
    return torch.where(chance(0.4), 1, decay)


def bursts() -> Tensor:
    """Return the envelopes of crackle, knocks and slams, ``(batch, 1, frame)``."""
    onsets = torch.rand(BATCH, 1, FRAMES) < 0.15 * torch.rand(BATCH, 1, 1) ** 2
    levels = onsets * 10 ** -(1.5 * torch.rand(BATCH, 1, FRAMES))
    lags = torch.arange(24) - torch.randint(12, (BATCH, 1, 1)) * chance(0.5)
    shapes = (0.02 + 0.65 * torch.rand(BATCH, 1, 1)) ** lags.clamp(0, 12)
    return conv1d(levels.transpose(0, 1), shapes.flip(2), padding=23, groups=BATCH)[
        0, :, None, :-23
    ]


def batch(speech: Tensor, voices: Tensor, noise: Tensor, hiss: Tensor) -> tuple[Tensor, Tensor]:
    """Return mixtures, and the frames in which a voice is not far under the rest."""
    first, second = (torch.where(chance(0.3), drawn(voices), drawn(speech)) for _ in range(2))
    first = first * turns() * chance(0.75) * decibels(0, 20) ** chance(0.15)
    talker = first + second * turns() * chance(0.3) * decibels(-18, 0)
    crowd = drawn(speech, 8 * 7).unflatten(0, (8, 7)).mean(1).repeat(BATCH // 8, 1, 1)
    rest = drawn(noise) + drawn(noise) * chance(0.6) * decibels(-15, 0)
    rest = torch.where(chance(0.12), crowd, rest) + drawn(noise) * chance(0.4) * decibels(-20, 0)
    rest = rest + drawn(hiss) * bursts() * chance(0.25) * decibels(0, 30)
    rest = (rest * chance(0.93) + drawn(hiss) * decibels(-40, 0)) * decibels(-30, 4)
    passed = (torch.arange(BANDS)[:, None] < torch.randint(34, BANDS, (BATCH, 1, 1))) | chance(0.8)
    own, other = (smooth((part * passed).mean(1), 4) for part in (talker, rest))
    return (talker + rest) * passed, ((own > 0.004) & (own > 0.25 * other)).float()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    for name in ("--speech", "--noise", "--rooms"):
        parser.add_argument(name, type=Path, nargs="+", required=True)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--start", type=Path, help="a detector to train further")
    args = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)

    rooms = sounds(args.rooms, 200)
    clips, rng = sounds(args.speech, 1200), np.random.default_rng(0)
    speech = joined(clips, rooms, [1.0])
    made = [make(rng, 5 * RATE, RATE) for make in (synthetic_music, synthetic_noise) * 30]
    noise = joined([*sounds(args.noise, 1000), *map(torch.tensor, made)], rooms, [1.0, 0.8, 1.2])
    styles = zip([whispered, whispered, sung] * 130, clips, strict=False)
    styled = [torch.tensor(style(rng, clip.numpy(), RATE)) for style, clip in styles]
    buzzes = joined([buzz() for _ in range(60)], [*rooms[:20], *[torch.ones(1)] * 60], [1.0])
    voices = torch.cat([joined(styled, rooms, [1.0]), buzzes], 1)
    hiss = joined([torch.randn(60 * RATE)], [torch.ones(1)], [1.0])

    detector = SpeechDetector()
    if args.start:
        detector = saving.load(args.start, "SpeechDetector", lambda _: SpeechDetector())
    optimizer = torch.optim.AdamW(detector.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=args.steps)
    for step in range(args.steps):
        bands, labels = batch(speech, voices, noise, hiss)
        loss = binary_cross_entropy_with_logits(detector(bands), labels)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(detector.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % 250 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    saving.save(detector, {"module": "SpeechDetector"}, args.out)


if __name__ == "__main__":
    main()
