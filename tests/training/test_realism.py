"""The scenes that are as real recordings are, and training a post-filter on them."""

from itertools import islice

import numpy as np
import pytest
import torch
from scipy.signal import coherence, fftconvolve, spectrogram, welch

from tests.training.test_module import tiny, trainer
from torchive import PostFilter
from torchive.training import ExtractionTask, RoomSettings, SceneSettings, SpectralLoss
from torchive.training.audio import gated
from torchive.training.hardware import add_wind
from torchive.training.motion import moving_image
from torchive.training.simulation import POSITIONS, _tail
from torchive.training.synthetic import synthetic_music, synthetic_voice

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

QUIET = {"kinds": {"clean": 1}, "clean_snr": (90, 90), "sensor_snr": (90, 90)}
ROOMS = RoomSettings(count=2, t60=(0.5, 0.5), stops=12)


def first(data):
    return next(iter(data.train_dataloader()))


def decibels(signal, other):
    return 10 * torch.log10(signal.square().sum(-1) / other.square().sum(-1))


def test_the_tail_changes_along_a_path_as_a_diffuse_field_does():
    line = np.outer(np.arange(8), [0.1, 0, 0])
    tail = _tail(np.random.default_rng(0), 9 * line, np.zeros(4000), 0.5, 8000, line[:2])[
        POSITIONS:
    ]
    frequency, measured = coherence(tail[0].ravel(), tail[1].ravel(), 8000, nperseg=64)
    np.testing.assert_allclose(measured, np.sinc(2 * frequency * 0.1 / 343) ** 2, atol=0.1)


def test_a_path_of_equal_responses_is_a_convolution():
    rng = np.random.default_rng(0)
    response, dry = (
        rng.standard_normal((2, 300)).astype("f4"),
        rng.standard_normal(5000).astype("f4"),
    )
    response[:, :40], response[0, 0] = 0, 9  # a direct sound on the first channel alone
    image = moving_image(rng, "walk", dry, np.stack([response] * 5), 4000)
    np.testing.assert_allclose(image[1], fftconvolve(dry, response[1])[:5000], atol=1e-3)


def test_the_more_a_talker_moves_the_less_one_filter_fits(mixing):
    def steadiness(motion):
        scenes = SceneSettings(**QUIET, motion={motion: 1})
        batch = first(mixing(scenes=scenes, rooms=ROOMS, seconds=6, batch_size=4))
        assert decibels(batch["target"], batch["mixture"][:, 0] - batch["target"]).min() > 60
        return coherence(*batch["mixture"].numpy().swapaxes(0, 1)[:2], nperseg=4096)[1].mean()

    assert steadiness("still") > steadiness("sway") > steadiness("walk")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"kinds": {"babble": 1}, "babble_snr": (3, 3)}, 3),
        ({"self_noise": 1, "self_noise_snr": (12, 12)}, 12),
        ({"wind": 1, "wind_snr": (-7, -7)}, -7),
        ({"kinds": {"noise": 1}, "snr": (2, 2), "music": 1}, 2),
        ({"kinds": {"noise": 1}, "snr": (5, 5), "scattered": 1, "faults": 1, "neighbour": 1}, 5),
    ],
)
def test_levels_hold_at_the_first_microphone_whatever_the_others_hear(mixing, settings, expected):
    batch = first(mixing(scenes=SceneSettings(**QUIET | settings), seconds=4, batch_size=6))
    measured = decibels(batch["target"], batch["mixture"][:, 0] - batch["target"])
    assert measured.tolist() == pytest.approx([expected] * 6, abs=1.6)


@pytest.mark.parametrize("seed", range(8))
def test_wind_is_low_and_not_the_same_on_two_microphones(seed):
    wind = np.zeros((2, 64000), "f4")
    add_wind(np.random.default_rng(seed), wind, 0.1, 16000)
    frequency, power = welch(wind[0], 16000)
    assert power[frequency < 800].sum() > 0.7 * power.sum()
    assert abs(np.corrcoef(wind)[0, 1]) < 0.97


@pytest.mark.parametrize("seed", range(8))
def test_music_holds_its_notes(seed):
    music = synthetic_music(np.random.default_rng(seed), 64000, 16000)
    lines = np.sort(spectrogram(music, window="hann", nperseg=2048)[2], 0)
    assert lines[-150:].sum() > 0.9 * lines.sum()
    assert music.std() == pytest.approx(1, abs=1e-4)


def test_labels_without_a_pause_come_with_a_quieter_rival(mixing):
    levels = {"talker_snr": (90, 90), "unguided_sir": (6, 6), "guided_sir": (-6, -6)}
    shares = {"kinds": {"talker": 1}, "guidance": {"activity": 1}, "partial_overlap": 0}
    for least_pause, expected in (0, -6), (1, 6):
        scenes = SceneSettings(**levels, **shares, least_pause=least_pause)
        batch = first(mixing(scenes=scenes, seconds=2, batch_size=4))
        measured = decibels(batch["target"], batch["mixture"][:, 0] - batch["target"])
        assert measured.tolist() == pytest.approx([expected] * 4, abs=1)


def test_a_dereverberated_scene_is_nearer_to_its_early_target(mixing):
    batch = first(
        mixing(scenes=SceneSettings(**QUIET, dereverberated=0.5), rooms=ROOMS, batch_size=8)
    )
    dry, late = batch["dereverberated"], batch["target"] - batch["early"]
    assert dry.any() and not late[~dry].any()
    assert 0 < decibels(batch["early"][dry], late[dry]).min() < 30


def test_faint_words_are_the_same_speech_up_to_25_db_down(mixing):
    def target(chance):
        scenes = SceneSettings(**QUIET, faint_words=chance)
        return first(mixing(scenes=scenes, seconds=12, batch_size=1))["target"].view(-1, 800)

    usual, varied = target(0), target(1)
    spoken = usual.norm(dim=1) > 0.3 * usual.norm(dim=1).max()
    change = decibels(varied, usual)[spoken]
    assert 10 < change.max() - change.min() < 27
    assert torch.cosine_similarity(usual, varied)[spoken].median() > 0.99


def test_nobody_speaks_and_clips_vary_in_length(mixing):
    data = mixing(scenes=SceneSettings(kinds={"nobody": 1}), durations={0.5: 1, 3.0: 1})
    batches = list(islice(data.train_dataloader(), 8))
    assert {tuple(batch["target"].shape) for batch in batches} == {(6, 4000), (1, 24000)}
    assert all(batch["mixture"].any() and not batch["target"].any() for batch in batches)


def test_measured_and_simulated_rooms_mix(mixing, tmp_path, write):
    for name in "one/a", "one/b", "two/a", "two/b":
        write(tmp_path / f"{name}.wav", [[0, 1.0, 0], [0, -1.0, 0]])
    scenes = SceneSettings(sensor_snr=(90, 90), microphone_gain=0)
    data = mixing(responses=tmp_path, measured_share=0.5, scenes=scenes)
    mixtures = [x for batch in islice(data.train_dataloader(), 12) for x in batch["mixture"]]
    seen = {(len(x), bool(x.sum(0).norm() < 1e-3 * x.norm())) for x in mixtures}
    assert seen == {(2, True), (2, False), (3, False)}


def test_the_gate_turns_down_steady_noise_and_keeps_speech():
    rng = np.random.default_rng(0)
    speech = np.pad(synthetic_voice(rng, 24000, 8000), (8000, 0))
    cleaned = gated(speech + 0.02 * rng.standard_normal(32000), 8000)
    assert cleaned[:7000].std() < 0.005 and (cleaned - speech).std() < 0.02


def test_movement_needs_a_path(mixing):
    with pytest.raises(ValueError, match="stops"):
        mixing(scenes=SceneSettings(motion={"walk": 1}))


def test_the_spectral_loss_hears_faint_noise_in_a_pause_and_takes_a_silent_target():
    target, noise = torch.randn(1, 8000) * (torch.arange(8000) < 4000), 0.03 * torch.randn(1, 8000)
    pause, loss = torch.arange(8000) >= 4000, SpectralLoss()
    assert loss(target + noise * pause, target) > loss(target + noise * ~pause, target) + 5
    silent = torch.zeros(1, 8000, requires_grad=True)
    assert loss(noise, silent.detach()) > loss(silent, silent.detach())
    loss(silent, target).backward()
    assert silent.grad.isfinite().all()


@pytest.mark.parametrize("frozen", [True, False])
def test_a_postfilter_trains_alone_or_end_to_end(mixing, frozen):
    task = ExtractionTask(
        tiny(),
        postfilter=PostFilter(1, 8, 8),
        freeze_extractor=frozen,
        bypass=0.3,
        loss=SpectralLoss(),
        learning_rate=0.02,
        warmup_steps=1,
    )
    scenes = SceneSettings(kinds={"noise": 1}, guidance={"none": 1}, dereverberated=0.5)
    data, run = mixing(scenes=scenes), trainer(max_steps=12, num_sanity_val_steps=0)
    weights = [parameter.detach().clone() for parameter in task.extractor.parameters()]
    before = run.validate(task, data, verbose=False)[0]["val_loss"]
    run.fit(task, data)
    assert run.validate(task, data, verbose=False)[0]["val_loss"] < before - 0.3
    assert all(map(torch.equal, weights, task.extractor.parameters())) == frozen
