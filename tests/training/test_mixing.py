from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchive.io import InputError
from torchive.training import RoomSettings, SceneSettings
from torchive.training.activity import active_spans

QUIET = (90.0, 90.0)


def take(loader, count):
    return list(islice(loader, count))


def ratio(target, mixture):
    return 10 * torch.log10(target.square().sum(-1) / (mixture - target).square().sum(-1))


def fingerprints(batches):
    return [float(batch["mixture"].abs().sum()) for batch in batches]


@pytest.fixture
def talkers(tmp_path, write):
    """Six talkers whose voices are tones that no change of speed can confuse."""
    for index in range(6):
        tone = np.sin(2 * np.pi * 150 * 1.7**index * np.arange(6000) / 8000) * np.hanning(6000)
        write(tmp_path / "speech" / f"talker{index}" / "chapter" / "a.wav", tone)
    return tmp_path / "speech"


def heard(batches):
    targets = torch.cat([batch["target"] for batch in batches])
    hertz = torch.fft.rfft(targets).abs().argmax(-1) * 8000 / targets.shape[-1]
    return set((torch.log(hertz / 150) / np.log(1.7)).round().int().tolist())


def test_a_batch_shares_a_rate_and_a_microphone_count(mixing):
    seen = set()
    for batch in take(mixing(sample_rates={8000: 1, 4000: 1}).train_dataloader(), 16):
        rate, microphones = batch["sample_rate"], batch["mixture"].shape[1]
        assert batch["mixture"].shape == (2, microphones, 1.5 * rate)
        for name in "mixture", "target", "activity", "signal":
            assert batch[name].dtype == torch.float32
            assert batch[name].isfinite().all()
        seen.add((rate, microphones))
    assert seen == {(4000, 2), (4000, 3), (8000, 2), (8000, 3)}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"kinds": {"noise": 1}, "snr": (-3, -3)}, -3),
        ({"kinds": {"talker": 1}, "guidance": {"none": 1}, "unguided_sir": (4, 4)}, 4),
        ({"kinds": {"talker": 1}, "guidance": {"activity": 1}, "guided_sir": (-5, -5)}, -5),
        ({"kinds": {"clean": 1}, "clean_snr": QUIET, "sensor_snr": (30, 30)}, 30),
    ],
)
def test_levels_hold_at_the_first_microphone(mixing, settings, expected):
    base = {"talker_snr": QUIET, "sensor_snr": QUIET, "partial_overlap": 0}
    data = mixing(scenes=SceneSettings(**base | settings), seconds=4, batch_size=6)
    batch = next(iter(data.train_dataloader()))
    measured = ratio(batch["target"], batch["mixture"][:, 0])
    assert measured.tolist() == pytest.approx([expected] * 6, abs=0.7)


def test_guidance_tells_of_the_target(mixing):
    scenes = SceneSettings(
        kinds={"talker": 1}, partial_overlap=1, leak=(-20, -20), guided_sir=(0, 0)
    )
    batch = next(iter(mixing(scenes=scenes, seconds=4, batch_size=20).train_dataloader()))
    assert set(batch["guidance"]) >= {"none", "activity", "signal"}
    for index, guidance in enumerate(batch["guidance"]):
        target, activity, signal = (batch[k][index] for k in ("target", "activity", "signal"))
        assert signal.any() == (guidance in ("signal", "both"))
        if guidance in ("activity", "both"):
            assert (target * activity).square().sum() > 0.5 * target.square().sum()
            assert activity.mean() < 1
        else:
            assert activity.all()
        if signal.any():
            rest = batch["mixture"][index, 0] - target
            levels = torch.stack([signal, target, rest]).unflatten(1, (20, -1)).std(-1)
            _, with_target, with_rest = torch.corrcoef(levels)[0]
            assert with_target > with_rest


def test_short_pauses_are_bridged():
    signal = np.repeat([0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 1], 100).astype(float)
    np.testing.assert_allclose(active_spans(signal, 1000), [[0.1, 0.6], [1.0, 1.2]])


def test_batches_depend_on_the_seed_and_not_on_workers_or_cache(mixing, talkers):
    def run(**options):
        return fingerprints(take(mixing(speech=talkers, **options).train_dataloader(), 3))

    assert run() == run(workers=2) == run(cache_gigabytes=0)
    assert not set(run()) & set(run(seed=1))


def test_ranks_share_out_the_batches(mixing):
    alone = fingerprints(take(mixing().train_dataloader(), 4))
    for rank in range(2):
        data = mixing()
        data.trainer = SimpleNamespace(global_rank=rank, world_size=2, lightning_module=None)
        assert fingerprints(take(data.train_dataloader(), 2)) == alone[rank::2]


def test_validation_talkers_are_apart(mixing, talkers):
    data = mixing(speech=talkers, batch_size=16)
    training, validation = heard(take(data.train_dataloader(), 2)), heard(data.val_dataloader())
    assert (len(training), len(validation), len(training | validation)) == (4, 2, 6)


def test_a_bad_file_is_named_and_left_out(mixing, talkers):
    for folder in talkers.iterdir():
        (folder / "broken.wav").write_text("not audio")
    with pytest.warns(UserWarning, match="broken.wav"):
        batches = take(mixing(speech=talkers).train_dataloader(), 2)
    assert all(batch["target"].any(-1).all() for batch in batches)


def test_a_corpus_of_only_bad_files_is_an_error(mixing, tmp_path, write):
    for name in "ab":
        write(tmp_path / f"{name}.wav", np.zeros(100))
    with pytest.warns(UserWarning, match="silent"), pytest.raises(InputError, match=r"[ab]\.wav"):
        take(mixing(noise=tmp_path).train_dataloader(), 2)


def test_noise_of_mostly_digital_silence_still_reaches_its_level(mixing, tmp_path, write):
    for name in "ab":
        write(tmp_path / f"{name}.wav", np.r_[np.random.default_rng(0).random(400), [0] * 80000])
    scenes = SceneSettings(kinds={"noise": 1}, snr=(0, 0), synthetic_noise=0)
    batch = next(iter(mixing(noise=tmp_path, scenes=scenes, batch_size=6).train_dataloader()))
    assert ratio(batch["target"], batch["mixture"][:, 0]).abs().max() < 3


def test_measured_responses_are_used(mixing, tmp_path, write):
    for name in "one/a", "one/b", "two/a", "two/b":
        write(tmp_path / f"{name}.wav", [[0, 1.0, 0], [0, -1.0, 0]])
    scenes = SceneSettings(sensor_snr=QUIET, microphone_gain=0)
    data = mixing(responses=tmp_path, microphones={2: 1}, scenes=scenes)
    mixture = next(iter(data.train_dataloader()))["mixture"]
    assert mixture.sum(1).norm() < 1e-3 * mixture.norm()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mixing: mixing(microphones={0: 1}), "at least 1"),
        (lambda mixing: mixing(microphones={9: 1}), "at most 8"),
        (lambda mixing: mixing(sample_rates={16: 1}), "hertz"),
        (lambda mixing: mixing(batch_size=0), "batch_size"),
        (lambda mixing: mixing(speech="no/such/folder").setup(), "no/such/folder"),
        (lambda _: SceneSettings(kinds={"music": 1}), "music"),
        (lambda _: SceneSettings(guidance={"none": 0}), "all zero"),
        (lambda _: SceneSettings(snr=(5, -5)), "low, high"),
        (lambda _: RoomSettings(aperture=(4, 40)), "aperture"),
    ],
)
def test_bad_settings_are_named(mixing, make, message):
    with pytest.raises(ValueError, match=message):
        make(mixing)
