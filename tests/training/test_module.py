from datetime import timedelta

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from torch.utils.data import DataLoader
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio as si_sdr

from tests.training.parts import TinyNetwork
from torchive import STFT, OGIVEExtractor, WaveformExtractor
from torchive.pilots.network import PilotNetwork
from torchive.training import ExtractionTask, SceneSettings
from torchive.training.guidance import batch_pilot

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def tiny():
    return OGIVEExtractor(1, pilot_network=TinyNetwork(), stft=STFT(8000, 0.032, 0.016))


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False) | options)


def batch():
    target = torch.randn(2, 2000)
    mixture = target[:, None] + torch.randn(2, 2, 2000)
    return {"mixture": mixture, "target": target, "sample_rate": 8000}


def loader(batches):
    return DataLoader(batches, batch_size=None)


def test_training_raises_the_validation_gain(mixing):
    network = PilotNetwork(bands=16, width=16, band_width=8, dilations=(1,))
    extractor = OGIVEExtractor(2, pilot_network=network, wiener=True, stft=STFT(4000))
    task = ExtractionTask(extractor, learning_rate=0.02, warmup_steps=1)
    scenes = SceneSettings(kinds={"noise": 1}, guidance={"none": 1})
    data = mixing(scenes=scenes, sample_rates={4000: 1}, batch_size=4, seconds=2)
    run = trainer(max_steps=20, num_sanity_val_steps=0)
    before = run.validate(task, data, verbose=False)[0]["val_gain"]
    run.fit(task, data)
    assert run.validate(task, data, verbose=False)[0]["val_gain"] > before + 1


def test_the_logged_gain_is_that_of_each_clip_alone():
    task, padded = ExtractionTask(tiny()).eval(), batch()
    padded |= {"lengths": torch.tensor([2000, 1200]), "kind": ["long", "short"]}
    logged = trainer().validate(task, loader([padded]), verbose=False)[0]
    for item, (kind, end) in enumerate([("long", 2000), ("short", 1200)]):
        mixture, target = padded["mixture"][item, :, :end], padded["target"][item, :end]
        output = WaveformExtractor(task.extractor, 8000)(mixture[None])[0].detach()
        gain = float(si_sdr(output, target) - si_sdr(mixture[0], target))
        assert logged[f"val_gain/{kind}/none"] == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize("fault", ["input", "network", "loss", "gradient"])
def test_a_non_finite_batch_changes_nothing_and_is_counted(fault):
    task, batches, states = ExtractionTask(tiny(), warmup_steps=1), [batch() for _ in "abc"], []
    network = task.extractor.pilot_network

    def spoil(value):
        return value * float("nan") if task.global_step == 1 else value

    if fault == "input":
        batches[1]["mixture"][0, 1, 7] = float("inf")
    elif fault == "gradient":
        network.layer.weight.register_hook(spoil)
    else:
        spoiled = network if fault == "network" else task.loss
        spoiled.register_forward_hook(lambda _, inputs, result: spoil(result))

    class Watch(Callback):
        def on_train_batch_end(self, *args):
            states.append(torch.cat([v.flatten() for v in task.state_dict().values()]))

    trainer(max_epochs=1, gradient_clip_val=1, callbacks=Watch()).fit(task, loader(batches))
    assert task.skipped_batches == 1
    assert torch.equal(states[0], states[1])
    assert not torch.equal(states[1], states[2])
    assert states[2].isfinite().all()


def test_a_run_of_only_bad_batches_stops(monkeypatch):
    monkeypatch.setattr("torchive.training.task._MOST_SKIPS_IN_A_ROW", 3)
    bad = batch() | {"target": torch.full((2, 2000), float("nan"))}
    with pytest.raises(ValueError, match="last 3 batches were all skipped"):
        trainer(max_epochs=1).fit(ExtractionTask(tiny()), loader([bad] * 5))


@pytest.mark.parametrize("limit", ["steps", "epochs", "time"])
def test_the_rate_falls_towards_whichever_limit_ends_the_run(limit):
    task, rates = ExtractionTask(tiny(), learning_rate=1e-3, warmup_steps=2), []

    class StepClock(Timer):
        def time_elapsed(self, stage="train"):
            return task.global_step

    class Watch(Callback):
        def on_train_batch_end(self, trainer, *args):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    clock = StepClock(timedelta(seconds=4 if limit == "time" else 100))
    options = {
        "max_steps": 4 if limit == "steps" else 50,
        "max_epochs": 2 if limit == "epochs" else 9,
    }
    trainer(callbacks=[clock, Watch()], **options).fit(task, loader([batch()] * 2))
    assert rates == pytest.approx([0.5e-3, 0.755e-3, 0.51e-3, 0.265e-3])


def test_guidance_becomes_one_pilot():
    model = WaveformExtractor(tiny(), 8000)
    activity, signal = torch.ones(4, 1280), torch.zeros(4, 1280)
    assert batch_pilot(model, activity, signal) is None
    activity[[1, 3], 640:] = 0
    frames = torch.tensor([1, 1, 1, 1, 1, 0.5, 0, 0, 0, 0, 0])
    assert torch.equal(batch_pilot(model, activity, signal)[1], frames)
    signal[2:] = torch.randn(1280)
    pilot, magnitude = batch_pilot(model, activity, signal), model.analyze(signal)[2].abs()
    ones = torch.ones_like(magnitude)
    expected = torch.stack([ones, ones * frames, magnitude, magnitude * frames])
    torch.testing.assert_close(pilot, expected)


def test_fine_tuning_starts_from_saved_weights(tmp_path):
    saved, path = tiny(), tmp_path / "model.safetensors"
    saved.save_pretrained(path)
    task = ExtractionTask(OGIVEExtractor(3, pilot_network=TinyNetwork()), pretrained=path)
    assert task.extractor.iterations == 3
    assert task.extractor.training
    torch.testing.assert_close(task.extractor.state_dict(), saved.state_dict())
    other = OGIVEExtractor(3, pilot_network=TinyNetwork(), learn_step_size=True)
    with pytest.raises(ValueError, match="do not fit"):
        ExtractionTask(other, pretrained=path)


def test_the_shipped_model_can_be_fine_tuned():
    task, shipped = ExtractionTask(pretrained="shipped"), OGIVEExtractor.from_pretrained()
    trainer(max_steps=1).fit(task, loader([batch()]))
    pairs = zip(task.extractor.parameters(), shipped.parameters(), strict=True)
    assert 0 < max(float((new - old).detach().abs().max()) for new, old in pairs) < 1e-3


def test_mixed_scenes_refuse_another_reference_channel(mixing):
    task = ExtractionTask(OGIVEExtractor(learn_step_size=True, reference_channel=1))
    with pytest.raises(ValueError, match="reference_channel is 1"):
        trainer(max_steps=1).fit(task, mixing())


def test_a_blind_extractor_has_nothing_to_learn():
    with pytest.raises(ValueError, match="nothing to learn"):
        trainer(max_steps=1).fit(ExtractionTask(OGIVEExtractor()), loader([batch()]))
