import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.training.parts import TinyNetwork
from torchive import OGIVEExtractor
from torchive.training.cli import main

ROOT = Path(__file__).resolve().parents[2]
PARTS = "tests.training.parts"


@pytest.fixture(autouse=True)
def _keep_the_process_as_it_was(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def arguments(tmp_path, room_cache):
    """Return the arguments of a tiny run in a folder of the given name."""
    extractor = {
        "iterations": 1,
        "pilot_network": {"class_path": f"{PARTS}.TinyNetwork"},
        "stft": {"sample_rate": 8000, "window": 0.032, "hop": 0.016},
    }
    data = {
        "seconds": 0.5,
        "batch_size": 1,
        "sample_rates": {8000: 1},
        "rooms": {"count": 2, "t60": [0.2, 0.3]},
        "validation_batches": 3,
        "cache_dir": str(room_cache),
    }
    config = {
        "checkpoint_seconds": 0,
        "trainer": {"accelerator": "cpu", "max_steps": 6, "val_check_interval": 4},
        "model": {
            "extractor": {"class_path": "torchive.OGIVEExtractor", "init_args": extractor},
            "warmup_steps": 1,
            "examples": 0,
        },
        "data": {"class_path": "torchive.training.MixingDataModule", "init_args": data},
    }
    path = tmp_path / "config.yaml"
    path.write_text(yaml.safe_dump(config))

    def make(name, *more):
        folder = f"--trainer.default_root_dir={tmp_path / name}"
        return [f"--config={path}", folder, f"--trainer.callbacks+={PARTS}.Witness", *more]

    return make


def command(arguments, **environment):
    line = [sys.executable, "-m", "torchive", "train", *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    return subprocess.run(
        line, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600
    )


def steps(folder, rank=0):
    return [json.loads(line) for line in (folder / f"rank{rank}.jsonl").read_text().splitlines()]


def weights(folder):
    return OGIVEExtractor.from_pretrained(folder, pilot_network=TinyNetwork()).state_dict()


def test_a_killed_run_resumes_as_if_never_stopped(arguments, tmp_path, capsys):
    assert main(arguments("whole", "--model.examples=1")) == 0
    assert "step 6: validation gain" in capsys.readouterr().out
    logs = EventAccumulator(str(tmp_path / "whole/lightning_logs/version_0")).Reload().Tags()
    assert (len(logs["audio"]), len(logs["images"])) == (3, 1)
    assert "val_gain" in logs["scalars"]

    killed = command(arguments("killed", "--trainer.callbacks.kill_at=3"))
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert main(arguments("killed")) == 0
    whole, resumed = steps(tmp_path / "whole"), steps(tmp_path / "killed")
    assert [row["step"] for row in resumed] == [1, 2, 3, 3, 4, 5, 6]
    assert [row["batch"] for row in resumed[3:]] == [row["batch"] for row in whole[2:]]
    torch.testing.assert_close(weights(tmp_path / "killed"), weights(tmp_path / "whole"))


def test_two_ranks_keep_the_same_weights_and_skip_together(arguments, tmp_path):
    options = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_time=00:01:00:00"]
    # Each rank validates on two batches before the first step.
    options += [f"--model.loss={PARTS}.FaultyLoss", "--model.loss.call=5"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    run = command(arguments("run", *options), MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=loopback)
    assert run.returncode == 0, run.stderr
    first, second = steps(tmp_path / "run", 0), steps(tmp_path / "run", 1)
    assert len({row.pop("batch") for row in first + second}) == 12
    assert first == second
    assert [row["skipped"] for row in first] == [0, 0, 1, 1, 1, 1]
    assert first[0]["weights"] != first[1]["weights"] == first[2]["weights"] != first[3]["weights"]
    assert "of which 1 were skipped" in run.stdout


def test_an_earlier_run_is_not_lost_or_mistaken(arguments, tmp_path):
    short = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0"]
    main(arguments("run", *short))
    with pytest.raises(ValueError, match=r"another data\.seconds"):
        main(arguments("run", "--data.seconds=0.6"))
    main(
        arguments("run", *short, "--data.seconds=0.6", "--trainer.max_steps=2", "--ckpt_path=last")
    )
    assert [row["step"] for row in steps(tmp_path / "run")] == [1, 2]

    path = tmp_path / "run/last.ckpt"
    torch.save(torch.load(path) | {"torchive": {"version": 2}}, path)
    with pytest.raises(ValueError, match="format version 2"):
        main(arguments("run"))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        main(arguments("run"))
    path.unlink()
    with pytest.raises(FileExistsError, match=r"model\.safetensors"):
        main(arguments("run"))


def test_a_bad_setting_gets_one_plain_line(arguments):
    with pytest.raises(ValueError, match=r"^batch_size must be at least 1, not 0$"):
        main(arguments("run", "--data.batch_size=0"))


def test_a_newer_config_is_refused(tmp_path):
    (tmp_path / "new.yaml").write_text("version: 2\nunheard_of: 1\n")
    with pytest.raises(ValueError, match=r"new\.yaml has format version 2"):
        main(["--config", str(tmp_path / "new.yaml")])


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_config_in_another_encoding_is_named(tmp_path, encoding):
    (tmp_path / "mine.yaml").write_text("version: 1 # café\n", encoding=encoding)
    with pytest.raises(ValueError, match=r"mine\.yaml is not UTF-8"):
        main(["--config", str(tmp_path / "mine.yaml")])


@pytest.mark.parametrize("name", ["quick", "shipped", "gpu"])
def test_the_configs_parse(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--config", str(ROOT / "configs" / f"{name}.yaml"), "--print_config"])
    assert stop.value.code == 0
    assert yaml.safe_load(capsys.readouterr().out)["trainer"]["default_root_dir"] == f"runs/{name}"


def test_a_config_saved_by_notepad_is_read(tmp_path, capsys):
    text = (ROOT / "configs/quick.yaml").read_text().replace("\n", "\r\n")
    (tmp_path / "config.yaml").write_bytes(text.encode("utf-8-sig"))
    with pytest.raises(SystemExit) as stop:
        main(["--config", str(tmp_path / "config.yaml"), "--print_config"])
    assert stop.value.code == 0
    assert yaml.safe_load(capsys.readouterr().out)["data"]["init_args"]["seconds"] == 3


def test_apples_mps_gives_way_to_the_cpu(arguments, monkeypatch, capsys):
    available = staticmethod(lambda: True)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", available)
    more = "--trainer.accelerator=auto", "--trainer.max_steps=1", "--trainer.deterministic=true"
    try:
        assert main(arguments("run", *more)) == 0
    finally:
        torch.use_deterministic_algorithms(False)
    assert "Training on the CPU" in capsys.readouterr().err
