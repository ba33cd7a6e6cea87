"""What every training task shares: the optimizer, skipped batches, validation and checkpoints."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Mapping
from functools import partial
from math import isfinite
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.cli import OptimizerCallable
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, distributed, nn

from torchive.training.examples import log_example
from torchive.training.losses import snr
from torchive.training.schedule import progress, rate_factor
from torchive.training.stream import Batch

CHECKPOINT_VERSION = 1
MODEL_NAME = "model.safetensors"
_MOST_SKIPS_IN_A_ROW = 100


class Task(LightningModule, ABC):
    """Trains whatever ``forward`` runs to turn a batch into ``(batch, time)`` waveforms."""

    def __init__(
        self,
        loss: nn.Module,
        optimizer: OptimizerCallable | None,
        learning_rate: float,
        warmup_steps: int,
        weight_decay: float,
        examples: int,
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < float("inf"):
            raise ValueError(f"learning_rate must be positive, not {learning_rate}")
        self.loss = loss
        self.skipped_batches = 0
        self._learning_rate, self._warmup_steps = learning_rate, warmup_steps
        self._weight_decay, self._examples = weight_decay, examples
        self._optimizer = optimizer or partial(torch.optim.AdamW, betas=(0.9, 0.98))
        self._skips_in_a_row = 0
        self._recent_gains: deque[Tensor] = deque(maxlen=50)
        self._buffers_before: list[Tensor] = []
        self._scores: list[tuple[list[str], float]] = []
        self._shown: set[str] = set()

    @abstractmethod
    def save_models(self, folder: Path) -> None:
        """Write what was trained, in the format of ``from_pretrained``."""

    def _microphone(self, batch: Batch) -> Tensor:
        return batch["mixture"][:, 0]

    def _target(self, batch: Batch) -> Tensor:
        return inside(batch, batch["target"])

    def _output_and_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        output = self(batch)
        return output, self.loss(output, self._target(batch)).mean()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._buffers_before = self._buffers_before or [b.clone() for b in self.buffers()]
        if _is_finite(batch):
            output, loss = self._output_and_loss(batch)
            if loss.isfinite():
                self._log_training(loss, self._gain(batch, output.detach()).mean())
                # DDP waits for a gradient of every parameter, used by this batch or not.
                return loss + self._touch_all(0.0) if self.trainer.world_size > 1 else loss
        # Gradients are averaged over the ranks, so a NaN here makes all of them skip.
        return self._touch_all(float("nan"))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        done = progress(self.trainer)
        rate = self._learning_rate * rate_factor(self.global_step, self._warmup_steps, done)
        for group in optimizer.param_groups:
            group["lr"] = rate
        norms = [p.grad.norm() for p in self.parameters() if p.grad is not None]
        norm = torch.stack(norms).norm()
        if norm.isfinite():
            self._skips_in_a_row = 0
            self.log("train/gradient_norm", norm)
        else:
            self._skip(optimizer)
        self._buffers_before = []
        self.log_dict({"train/learning_rate": rate, "train/skipped": float(self.skipped_batches)})
        shown = {"done": done, "skipped": float(self.skipped_batches)}
        self.log_dict(shown, prog_bar=True, logger=False)

    def _skip(self, optimizer: torch.optim.Optimizer) -> None:
        # An optimizer leaves alone a parameter that has no gradient, and its moments.
        optimizer.zero_grad(set_to_none=True)
        for buffer, before in zip(self.buffers(), self._buffers_before, strict=False):
            buffer.copy_(before)
        self.skipped_batches += 1
        self._skips_in_a_row += 1
        if self._skips_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            raise ValueError(
                f"the last {self._skips_in_a_row} batches were all skipped, because their samples, "
                "loss or gradients were not finite. Check the data, the network and the loss."
            )

    def _touch_all(self, factor: float) -> Tensor:
        return factor * torch.stack([p.sum() for p in self.parameters() if p.requires_grad]).sum()

    def _log_training(self, loss: Tensor, gain: Tensor) -> None:
        self.log_dict({"train/loss": loss.detach(), "train/gain": gain}, batch_size=1)
        self._recent_gains.append(gain)
        recent = torch.stack(list(self._recent_gains)).nanmean()
        self.log("gain", recent, prog_bar=True, logger=False, batch_size=1)

    def _gain(self, batch: Batch, output: Tensor) -> Tensor:
        microphone = inside(batch, self._microphone(batch))
        after, before = snr(
            torch.stack([output, microphone]), self._target(batch), cap=80, scale_invariant=True
        )
        return after - before

    def on_validation_epoch_start(self) -> None:
        self._scores, self._shown = [], set()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if not _is_finite(batch):
            self._scores += [(["val_gain"], float("nan"))] * len(batch["mixture"])
            return
        output, loss = self._output_and_loss(batch)
        self._scores.append((["val_loss"], float(loss)))
        for item, gain in enumerate(self._gain(batch, output).tolist()):
            kind = batch["kind"][item] if "kind" in batch else "all"
            guidance = batch["guidance"][item] if "guidance" in batch else "none"
            self._scores.append(
                (["val_gain", f"val_gain/{kind}", f"val_gain/{kind}/{guidance}"], gain)
            )
            if kind not in self._shown and len(self._shown) < self._examples and isfinite(gain):
                self._shown.add(kind)
                self._show(kind, batch, output, item)

    def _show(self, kind: str, batch: Batch, output: Tensor, item: int) -> None:
        end = int(batch["lengths"][item]) if "lengths" in batch else None
        signals = {
            "microphone": self._microphone(batch)[item, :end],
            "output": output[item, :end],
            "target": batch["target"][item, :end],
        }
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and self.trainer.is_global_zero:
                log_example(logger.experiment, kind, signals, sample_rate(batch), self.global_step)

    def on_validation_epoch_end(self) -> None:
        ranks = [self._scores] * self.trainer.world_size
        if len(ranks) > 1:
            distributed.all_gather_object(ranks, self._scores)
        groups, failed = defaultdict(list), 0
        for names, score in (pair for rank in ranks for pair in rank):
            if isfinite(score):
                for name in names:
                    groups[name].append(score)
            else:
                failed += "val_gain" in names
        means = {name: fmean(scores) for name, scores in sorted(groups.items())}
        self.log_dict(means | {"val_non_finite": float(failed)}, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [p for p in self.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError(
                "the extractor has nothing to learn. Give it a pilot_network, "
                "or set learn_step_size."
            )
        groups = [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": self._weight_decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        return self._optimizer(groups)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchive"] = {"version": CHECKPOINT_VERSION, "skipped": self.skipped_batches}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_checkpoint(checkpoint)
        self.skipped_batches = checkpoint["torchive"]["skipped"]


def check_checkpoint(checkpoint: Any) -> None:
    """Refuse a checkpoint that is not ours, or is of a newer format."""
    if not isinstance(checkpoint, Mapping) or "torchive" not in checkpoint:
        raise ValueError("the checkpoint was not written by torchive's training.")
    if (version := checkpoint["torchive"]["version"]) > CHECKPOINT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, but this torchive reads up to "
            f"{CHECKPOINT_VERSION}. Upgrade torchive."
        )


def sample_rate(batch: Batch) -> int:
    """Return the rate that the clips of a batch share."""
    rates = torch.as_tensor(batch["sample_rate"]).unique().tolist()
    if len(rates) != 1:
        raise ValueError(f"the clips of a batch must share a sample rate, but have {rates}")
    return int(rates[0])


def _is_finite(batch: Batch) -> bool:
    required = {"mixture", "target", "sample_rate"}
    if not isinstance(batch, Mapping) or not required <= batch.keys():
        raise ValueError(f"a batch must be a dict with the keys {', '.join(sorted(required))}.")
    keys = batch.keys() & {"mixture", "target", "activity", "signal", "playback"}
    return bool(torch.stack([batch[key].sum() for key in keys]).isfinite().all())


def inside(batch: Batch, waveform: Tensor) -> Tensor:
    """Return ``(batch, time)`` waveforms with zeros after each item's length."""
    if "lengths" not in batch:
        return waveform
    time = torch.arange(waveform.shape[-1], device=waveform.device)
    return waveform * (time < batch["lengths"][:, None])
