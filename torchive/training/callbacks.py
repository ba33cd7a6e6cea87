"""What a run shows and saves as it goes."""

import sys
import time
from pathlib import Path
from typing import Any, cast

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchive.training.task import Task

CHECKPOINT_NAME = "last.ckpt"


class SaveRun(Callback):
    """Keeps a checkpoint and the exported model in the trainer's ``default_root_dir``.

    Both are replaced every ``seconds``, at each validation, and at the end. ``settings`` is stored
    in the checkpoint, to tell later whether it belongs to a config.
    """

    def __init__(self, seconds: float, settings: dict[str, Any]) -> None:
        self.seconds, self.settings = seconds, settings
        self.validated_step = -1
        self._saved_at, self._step = time.monotonic(), 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at, self._step = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        stepped, self._step = trainer.global_step > self._step, trainer.global_step
        if stepped and trainer.strategy.broadcast(time.monotonic() - self._saved_at > self.seconds):
            self._save(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.validated_step = trainer.global_step
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Saving needs every rank, and the others may be gone.
        stopped = isinstance(exception, KeyboardInterrupt | SIGTERMException)
        if stopped and trainer.world_size == 1 and trainer.state.fn == "fit" and self._step:
            self._save(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["torchive_settings"] = self.settings

    def _save(self, trainer: Trainer) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        path = Path(trainer.default_root_dir, CHECKPOINT_NAME)
        partial = path.with_suffix(".partial")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(path)
            cast(Task, trainer.lightning_module).save_models(path.parent)
        self._saved_at = time.monotonic()


class Progress(TQDMProgressBar):
    """One bar for the whole run, and a line of gains after each validation."""

    def init_sanity_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_train_tqdm(self) -> Tqdm:
        steps = self.trainer.max_steps
        return Tqdm(
            desc="Training",
            initial=self.trainer.global_step,
            total=steps if steps > 0 else None,
            unit="step",
            file=sys.stdout,
            dynamic_ncols=True,
            disable=self.is_disabled,
            # A log file gets a line now and then, rather than one for each step.
            mininterval=0.2 if sys.stdout.isatty() else 15,
            miniters=1,
        )

    def on_train_epoch_start(self, *args: Any) -> None:
        """Keep the bar, where Lightning would start another."""

    def on_train_epoch_end(self, *args: Any, **kwargs: Any) -> None:
        """Keep the bar."""

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        bar = self.train_progress_bar
        bar.set_postfix(self.get_metrics(trainer, pl_module), refresh=False)
        bar.update(trainer.global_step - bar.n)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        metrics: dict[str, Any] = super().get_metrics(trainer, pl_module)
        metrics.pop("v_num", None)
        forms = {"gain": "{:.1f} dB", "done": "{:.0%}", "skipped": "{:.0f}"}
        return {k: forms[k].format(v) if k in forms else v for k, v in metrics.items()}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_validation_end(trainer, pl_module)
        metrics = trainer.callback_metrics
        if trainer.is_global_zero and not trainer.sanity_checking:
            parts = [
                f"{name.removeprefix('val_gain/')} {value:.1f}"
                for name, value in metrics.items()
                if name.count("/") == 2 and name.startswith("val_gain/")
            ]
            if failed := int(metrics.get("val_non_finite", 0)):
                parts.append(f"{failed} clips not finite")
            gain = metrics.get("val_gain", float("nan"))
            line = f"step {trainer.global_step}: validation gain {gain:.2f} dB ({', '.join(parts)})"
            Tqdm.write(line if sys.stdout.isatty() else f"\n{line}")
            sys.stdout.flush()
