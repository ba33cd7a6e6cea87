"""Short conversations of real voices in a measured room."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve, stft

from torchive import WaveformExtractor
from torchive.stages.chunk import Chunks
from torchive.stages.recording import ArrayRecording, Recording

RATE = 16000
DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs ../shared/data")


@cache
def voice(talker):
    """Return a talker's speech without its pauses, at unit power."""
    folder = sorted((DATA / "speech" / "dev").iterdir())[talker]
    samples = np.concatenate([soundfile.read(path)[0] for path in sorted(folder.iterdir())[:4]])
    blocks = samples[: len(samples) // 3200 * 3200].reshape(-1, 3200)
    return blocks[blocks.std(1) > 0.3 * samples.std()].ravel() / samples.std()


def image(dry, seat, start, seconds):
    """Return dry speech from one of four seats at four microphones, in a clip of ``seconds``."""
    response = soundfile.read(sorted((DATA / "rooms" / "small2").iterdir())[seat])[0].T[::2]
    wet = fftconvolve(dry[None], response / np.linalg.norm(response[0]), axes=1)
    return np.pad(wet, ((0, 0), (round(start * RATE), seconds * RATE)))[:, : seconds * RATE]


def turn(talker, seat, start, end, seconds):
    return image(voice(talker)[round(start * RATE) : round(end * RATE)], seat, start, seconds)


def mix(*images):
    total = sum(images)
    return (0.02 * (total + 0.03 * np.random.default_rng(0).standard_normal(total.shape))).astype(
        "f4"
    )


def kept(output, person, start, end):
    """Return the gain in dB with which a person's image is in an output of :func:`mix`."""
    part = slice(round(start * RATE), round(end * RATE))
    got, said = (np.abs(stft(x[part], nperseg=512)[2]) for x in (output, 0.02 * person[0]))
    return 20 * np.log10(np.vdot(got, said) / np.vdot(said, said) + 1e-6)


def chunks_of(mixture):
    return Chunks(Recording.of(ArrayRecording(mixture, RATE)), WaveformExtractor())
