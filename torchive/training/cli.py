"""``torchive train``: Lightning's command line, with resuming and a versioned config."""

import json
import logging
import os
import pickle
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.model_helpers import is_overridden

from torchive._extras import require
from torchive.io.documents import check_yaml
from torchive.training.callbacks import CHECKPOINT_NAME, Progress, SaveRun
from torchive.training.live import LiveTask
from torchive.training.module import ExtractionTask
from torchive.training.task import MODEL_NAME, check_checkpoint

CONFIG_VERSION = 1
_TASKS = {"extraction": ExtractionTask, "live": LiveTask}
_TRAINER_DEFAULTS = {
    "default_root_dir": "runs/default",
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 500,
    "num_sanity_val_steps": 0,
    "gradient_clip_val": 5.0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "enable_checkpointing": False,  # The SaveRun callback writes the checkpoints.
}
# These settings change no batch, so a run may resume with other values.
_LOGISTICS = ("workers", "cache_gigabytes", "cache_dir")
# Lightning's advice that does not apply to endless, numbered batches.
_NEEDLESS_WARNINGS = (
    "LightningCLI's args parameter is intended",
    ".*does not have many workers",
    "You're resuming from a checkpoint that ended",
    ".*LeafSpec.*is deprecated",
)
_NO_MPS = "Training on the CPU: Apple's MPS lacks the complex solver that the extractor needs."
_ESSENTIALS = """\
Train a pilot network. Start from a config, and change what you need:

    torchive train --config configs/quick.yaml --trainer.max_steps 500

The settings that matter most:

    --config FILE                    the settings as YAML; later files and flags win
    --task extraction|live           the offline extractor, or the network of `torchive live`
    --trainer.default_root_dir DIR   where the run goes; the same command resumes it
    --trainer.max_steps N            when to stop
    --trainer.max_time DD:HH:MM:SS   or stop after this long
    --trainer.accelerator cpu|gpu    what to train on
    --trainer.devices N              how many of them
    --model.pretrained PATH          fine-tune this model
    --model.learning_rate RATE       its peak, after the warm-up
    --data.speech FOLDER             clean speech, with a folder for each speaker
    --data.noise FOLDER              noises to mix with it
    --data.batch_size N              clips in a step
    --data.workers N                 processes that mix the clips

`--data.help torchive.training.MixingDataModule` lists the settings of the data, and
`--print_config` shows the values in use. All the other settings follow.
"""


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="The config's format version."
        )
        parser.add_argument(
            "--task",
            choices=list(_TASKS),
            default="extraction",
            help="What `model` trains: the extractor and its post-filter, or the live network.",
        )
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help=f"A checkpoint to resume from, or 'last'. By default the run's {CHECKPOINT_NAME}, "
            "if there is one and it was made with the same model and data settings.",
        )
        parser.add_argument(
            "--checkpoint_seconds", type=float, default=60.0, help="The time between checkpoints."
        )

    def before_instantiate_classes(self) -> None:
        _check_version(self.config["version"], "the config")
        config = json.loads(self.parser.dump(self.config, format="json"))
        for key in _LOGISTICS:
            config["data"].get("init_args", {}).pop(key, None)
        settings = _flatten({key: config[key] for key in ("model", "data")})
        settings.setdefault("model.pretrained", None)
        self.saver = SaveRun(self.config["checkpoint_seconds"], settings)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            # The parser wraps a constructor's error in a long report, of which only that is shown.
            if cause := re.search(r"Union subtypes.*?\n *- (.+)", str(error), re.DOTALL):
                raise ValueError(cause[1].splitlines()[0]) from error
            raise
        self._note_network_arguments()

    def _note_network_arguments(self) -> None:
        """Give a user's network its arguments, so that the saved model can build it again."""
        settings = json.loads(self.parser.dump(self.config, format="json"))["model"]
        if isinstance(self.model, LiveTask):
            network = self.model.live.pilot_network
        else:
            network = self.model.extractor.pilot_network
            settings = (settings.get("extractor") or {}).get("init_args", {})
        if (named := settings.get("pilot_network")) and not hasattr(network, "arguments"):
            network.arguments = named.get("init_args", {})

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config_init["trainer"]
        given = options["callbacks"] or []
        callbacks = list(given) if isinstance(given, list) else [given]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if options["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(Progress())
        if options["accelerator"] in ("auto", "gpu", "mps") and MPSAccelerator.is_available():
            print(_NO_MPS, file=sys.stderr)
            kwargs["accelerator"] = "cpu"
        return super().instantiate_trainer(callbacks=[*callbacks, self.saver], **kwargs)


def main(argv: Sequence[str] | None = None) -> int:
    """Train as the arguments say, and return the exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments[:1] == ["fit"]:  # Lightning's users may begin with this subcommand.
        del arguments[0]
    if {"-h", "--help"} & set(arguments):
        print(_ESSENTIALS, flush=True)
    for module in "jsonargparse", "tensorboard":
        require(module, "train")
    task = _read_ahead(arguments)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # A class_path may name a module in the current folder.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_not_a_tip)
    with warnings.catch_warnings():
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            _train(task, arguments)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error
        except SIGTERMException:
            return 143
    return 0


def _train(task: str, arguments: list[str]) -> None:
    cli = _CLI(
        _TASKS.get(task, ExtractionTask),  # The parser refuses an unknown name.
        LightningDataModule,
        subclass_mode_data=True,
        trainer_defaults=_TRAINER_DEFAULTS,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={
            "prog": "torchive train",
            "usage": "%(prog)s --config FILE [--SECTION.SETTING VALUE ...]",
            "description": "Every setting. Those of the trainer are Lightning's.",
        },
        args=arguments,
        run=False,
    )
    trainer, folder = cli.trainer, Path(cli.trainer.default_root_dir)
    start = _checkpoint_to_resume(cli.config["ckpt_path"], folder, cli.saver.settings)
    validate = partial(trainer.validate, cli.model, datamodule=cli.datamodule, verbose=False)
    validates = trainer.limit_val_batches != 0 and is_overridden("val_dataloader", cli.datamodule)
    if validates and start is None:
        validate()
    trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=start, weights_only=True)
    if validates and cli.saver.validated_step != trainer.global_step:
        validate()
    if trainer.is_global_zero and (folder / MODEL_NAME).exists():
        print(
            f"Trained for {trainer.global_step} steps, of which {cli.model.skipped_batches} were "
            f"skipped as not finite. The model is {folder / MODEL_NAME}"
        )


def _checkpoint_to_resume(asked: str | None, folder: Path, settings: dict[str, Any]) -> Path | None:
    path = folder / CHECKPOINT_NAME if asked in (None, "last") else Path(str(asked))
    if not path.exists():
        if asked not in (None, "last"):
            raise FileNotFoundError(f"there is no checkpoint {path}")
        if (folder / MODEL_NAME).exists():
            raise FileExistsError(
                f"training would replace {folder / MODEL_NAME}, which has no checkpoint to resume "
                "from. Move it, or choose another --trainer.default_root_dir."
            )
        return None
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        check_checkpoint(checkpoint)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
        raise ValueError(
            f"{path} is damaged or is not a checkpoint. To start from a saved model, "
            f"use --model.pretrained {folder / MODEL_NAME} and a new --trainer.default_root_dir."
        ) from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    before = checkpoint.get("torchive_settings", {})
    changed = sorted(key for key in before.keys() & settings if before[key] != settings[key])
    if asked is None and changed:
        raise ValueError(
            f"{folder} holds a run with another {', '.join(changed)}. Pass --ckpt_path last to "
            "go on with it under the new settings, or choose another --trainer.default_root_dir."
        )
    return path


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return each setting under its dotted name. Tables of shares stay whole."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict) and not all(isinstance(v, float) for v in value.values()):
            flat |= _flatten(value, prefix if key == "init_args" else f"{prefix}{key}.")
            flat[f"{prefix}{key}"] = True
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _read_ahead(arguments: list[str]) -> str:
    """Return the task, which decides what the parser accepts, and refuse a newer config."""
    task = "extraction"
    yaml = require("yaml", "train")
    words = [word for argument in arguments for word in argument.split("=", 1)]
    for flag, name in pairwise(words):
        if flag == "--task":
            task = name
        elif flag in ("-c", "--config"):
            try:
                check_yaml(Path(name), "train")
                config = yaml.safe_load(Path(name).read_text(encoding="utf-8-sig"))
            except UnicodeError:
                raise ValueError(f"the config {name} is not UTF-8 text: save it as that") from None
            except (OSError, yaml.YAMLError):
                continue  # The parser reports these errors itself.
            if isinstance(config, dict):
                task = str(config.get("task", task))
                if isinstance(config.get("version"), int):
                    _check_version(config["version"], name)
    return task


def _check_version(version: int, name: str) -> None:
    if version > CONFIG_VERSION:
        raise ValueError(
            f"{name} has format version {version}, but this torchive reads up to "
            f"{CONFIG_VERSION}. Upgrade torchive."
        )


def _is_not_a_tip(record: logging.LogRecord) -> bool:
    return "Tip:" not in record.getMessage()
