import os
import sys
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from scipy.signal import correlate

from tests.live.parts import aligned, decibels
from torchive import LiveEnhancer
from torchive.live import LiveModel
from torchive.training import LiveTask, SceneSettings
from torchive.training.cli import main
from torchive.training.live import _lost


def test_the_echo_is_a_late_copy_of_the_playback(mixing):
    scenes = SceneSettings(kinds={"clean": 1}, guidance={"none": 1}, echo=1, echo_ser=(-10, -10))
    batch = next(iter(mixing(scenes=scenes, microphones={1: 1}, batch_size=5).train_dataloader()))
    echoes, levels, lags = (batch["mixture"][:, 0] - batch["target"]).numpy(), [], []
    for echo, target, played in zip(echoes, batch["target"], batch["playback"], strict=True):
        levels.append(decibels(echo, target.numpy()))
        lags.append(np.abs(correlate(echo, played.numpy())).argmax() - len(echo) + 1)
    assert np.median(levels) == pytest.approx(10, abs=1)
    assert 0 < np.median(lags) < 0.35 * batch["sample_rate"]


def test_a_conversation_has_both_talkers_in_its_target(mixing):
    scenes = SceneSettings(kinds={"conversation": 1}, conversation_snr=(30, 30), dereverberated=0.5)
    batch = next(iter(mixing(scenes=scenes, batch_size=3).train_dataloader()))
    assert not batch["one_talker"].any()
    assert (
        decibels((batch["mixture"][:, 0] - batch["target"]).numpy(), batch["target"].numpy()) < -24
    )


def test_the_early_target_is_the_target_without_its_late_reverberation(mixing):
    scenes = SceneSettings(kinds={"clean": 1}, early=True)
    batch = next(iter(mixing(scenes=scenes, batch_size=3).train_dataloader()))
    for early, target in zip(batch["early"].numpy(), batch["target"].numpy(), strict=True):
        assert -35 < decibels(target - early, target) < -1


def test_a_late_noise_is_faint_at_first(mixing):
    def rise(chance):
        scenes = SceneSettings(kinds={"noise": 1}, late_noise=chance, sensor_snr=(80, 80))
        batch = next(iter(mixing(scenes=scenes, batch_size=7).train_dataloader()))
        noises = (batch["mixture"][:, 0] - batch["target"]).unflatten(1, (10, -1)).numpy()
        return np.median([decibels(noise[-1], noise[0]) for noise in noises])

    assert rise(1) > 12 > rise(0)


def test_a_lost_word_costs_the_same_at_any_level_unless_it_is_buried():
    def cost(level, kept, noise=0.0):
        said = torch.full((1, 96, 8), level)
        return float(_lost(kept * said, said, said + noise))

    for level in 0.01, 100.0:
        assert cost(level, kept=0.01) == pytest.approx(20 - 3, abs=0.1)
        assert cost(level, kept=0.6) == cost(level, kept=4.0) == 0
    assert cost(0.01, kept=0.01, noise=100.0) < 0.01


def test_training_computes_what_a_stream_does(mixing):
    data = mixing(scenes=SceneSettings(echo=1), seconds=0.5, batch_size=1, microphones={1: 1})
    batch = next(iter(data.train_dataloader()))
    output = LiveTask(pretrained="shipped", period=1).eval()(batch)[0].detach().numpy()
    stream = LiveEnhancer(1, 8000, playback_channels=1, one_talker=bool(batch["one_talker"]))
    expected = aligned(stream, batch["mixture"][0].numpy(), batch["playback"].numpy())
    assert decibels(output - expected, expected) < -40


@pytest.mark.parametrize("own", [False, True])
def test_the_command_trains_a_live_model(tmp_path, room_cache, monkeypatch, own):
    monkeypatch.setattr(sys, "path", list(sys.path))
    name = "tests.live.parts.Smoother"
    network = {"pilot_network": {"class_path": name, "init_args": {"keep": 0.7}}}
    data = {"seconds": 0.5, "batch_size": 2, "sample_rates": {8000: 1}, "scenes": {"echo": 0.5}}
    data |= {"rooms": {"count": 2, "t60": [0.2, 0.3]}, "cache_dir": str(room_cache)}
    config = {
        "task": "live",
        "trainer": {"max_steps": 3, "limit_val_batches": 0, "default_root_dir": str(tmp_path)},
        "model": {"warmup_steps": 1} | (network if own else {"pretrained": "shipped"}),
        "data": {"class_path": "torchive.training.MixingDataModule", "init_args": data},
    }
    (tmp_path / "live.yaml").write_text(yaml.safe_dump(config))
    with mock.patch.dict(os.environ):
        assert main([f"--config={tmp_path / 'live.yaml'}"]) == 0
    trained = LiveModel.from_pretrained(tmp_path, pilot_network=name if own else None)
    if own:
        assert trained.pilot_network.keep == 0.7
    else:
        pairs = zip(trained.parameters(), LiveModel.from_pretrained().parameters(), strict=True)
        assert all(0 < (new - old).abs().max() < 0.05 for new, old in pairs)
    assert torch.load(tmp_path / "last.ckpt")["torchive"]["skipped"] == 0
