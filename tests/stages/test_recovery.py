from dataclasses import replace

import numpy as np
import pytest
import torch

from torchive import PostFilter, WaveformExtractor, demo
from torchive.io import read_audio
from torchive.stages import vad
from torchive.stages.chunk import Chunk
from torchive.stages.denoising import Denoiser
from torchive.stages.extraction import Tracks
from torchive.stages.recovery import recover
from torchive.stages.thresholds import Thresholds


@torch.no_grad()
@pytest.mark.parametrize("word", [True, False], ids=["a word", "a burst of noise"])
def test_a_lost_word_that_the_detector_misses_is_still_found(word, monkeypatch):
    (voice,), rate = read_audio(demo.TARGET)
    voice, gone = voice[: 5 * rate] / voice.std(), slice(2 * rate, int(2.8 * rate))
    rng, kept = np.random.default_rng(0), voice.copy()
    kept[gone] = 0
    if not word:
        voice[gone] = rng.normal(0, 0.2, len(voice[gone]))
    samples = (voice + rng.normal(0, 0.01, (2, len(voice)))).astype("f4")
    chunk = Chunk(WaveformExtractor(sample_rate=rate), samples)
    detect = vad.speech_probability
    monkeypatch.setattr(vad, "speech_probability", lambda *inputs: 0.3 * detect(*inputs))
    nowhere = np.zeros((1, len(chunk.times)), bool)
    tracks = Tracks(torch.from_numpy(kept / chunk.peak)[None], [0], nowhere, 0.0 * nowhere)
    options = Denoiser(PostFilter.from_pretrained()), Thresholds()

    lost = recover(chunk, tracks, *options, catch_all=False)[1]
    assert [2 < start < end < 2.8 for start, end in lost] == [True] * word
    # Where the track's own speaker is known to speak, the word goes back into it.
    restored, lost = recover(chunk, replace(tracks, speaks=~nowhere), *options, catch_all=False)
    assert not lost
    assert (restored.samples[0, gone].norm() > 0.5 * chunk.microphone[gone].norm()) == word
