"""The Lightning module: a loss on the extracted waveform, through the unrolled iterations."""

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

from torchive.extractor import OGIVEExtractor
from torchive.modules.postfilter import PostFilter
from torchive.modules.waveform import WaveformExtractor
from torchive.training.examples import log_example
from torchive.training.guidance import batch_pilot
from torchive.training.losses import SNRLoss, snr
from torchive.training.schedule import progress, rate_factor
from torchive.training.stream import Batch

CHECKPOINT_VERSION = 1
_MOST_SKIPS_IN_A_ROW = 100


class ExtractionTask(LightningModule):
    """Trains an extractor's pilot network and step sizes, a post-filter, or both end to end.

    A batch is a dict of ``mixture`` ``(batch, channel, time)``, ``target`` ``(batch, time)`` and
    ``sample_rate``. It may add ``lengths`` in samples; the guidance ``activity`` (ones for none)
    and ``signal`` (zeros for none), both ``(batch, time)``; and the lists of names ``kind`` and
    ``guidance``, by which the validation gain is broken down. With ``early``, a target without
    late reverberation, a post-filter learns to dereverberate the items marked ``dereverberated``.

    Args:
        extractor: the extractor to train
        pretrained: ``shipped``, or a saved model's path or name, to fine-tune. If ``extractor``
            is given too, it starts from that model's weights.
        loss: called as ``loss(output, target)`` on waveforms. By default :class:`SNRLoss`.
        optimizer: builds the optimizer from parameter groups; in a config, a ``class_path``. By
            default AdamW. Its rate and weight decay are set by the arguments below.
        learning_rate: the peak rate. It falls linearly until the trainer's ``max_steps`` or
            ``max_time``, whichever comes first.
        warmup_steps: the steps over which the rate rises
        weight_decay: for matrices and kernels only
        examples: the most validation clips to log as audio and pictures, one for each kind
        postfilter: a post-filter to train after the extractor
        pretrained_postfilter: ``shipped``, or the path of a saved post-filter, to fine-tune
        freeze_extractor: train the post-filter alone
        bypass: the share of training clips whose extraction is undone, in part or in whole, so
            that the post-filter learns to serve a poor array and a lone microphone
    """

    def __init__(
        self,
        extractor: OGIVEExtractor | None = None,
        *,
        pretrained: str | Path | None = None,
        loss: nn.Module | None = None,
        optimizer: OptimizerCallable | None = None,
        learning_rate: float = 2e-3,
        warmup_steps: int = 50,
        weight_decay: float = 0.01,
        examples: int = 3,
        postfilter: PostFilter | None = None,
        pretrained_postfilter: str | Path | None = None,
        freeze_extractor: bool = False,
        bypass: float = 0.0,
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < float("inf"):
            raise ValueError(f"learning_rate must be positive, not {learning_rate}")
        self.extractor = _starting_point(extractor, pretrained)
        self.postfilter = _postfilter(postfilter, pretrained_postfilter)
        if self.postfilter is None and (freeze_extractor or bypass):
            raise ValueError("freeze_extractor and bypass are for training a postfilter: give one")
        if not 0 <= bypass <= 1:
            raise ValueError(f"bypass is a share from 0 to 1, not {bypass}")
        if freeze_extractor:
            self.extractor.requires_grad_(False)
        self._bypass = bypass
        self.loss = SNRLoss() if loss is None else loss
        self.skipped_batches = 0
        self._learning_rate, self._warmup_steps = learning_rate, warmup_steps
        self._weight_decay, self._examples = weight_decay, examples
        self._optimizer = optimizer or partial(torch.optim.AdamW, betas=(0.9, 0.98))
        self._skips_in_a_row = 0
        self._recent_gains: deque[Tensor] = deque(maxlen=50)
        self._buffers_before: list[Tensor] = []
        self._scores: list[tuple[list[str], float]] = []
        self._shown: set[str] = set()

    def forward(self, batch: Batch) -> Tensor:
        """Return the ``(batch, time)`` waveforms extracted from ``batch``."""
        model = WaveformExtractor(self.extractor, _sample_rate(batch)).to(self.device)
        pilot = batch_pilot(model, batch.get("activity"), batch.get("signal"))
        output = model(batch["mixture"], pilot, batch.get("lengths"))
        if self.postfilter is None:
            return output
        microphone = batch["mixture"][:, self.extractor.reference_channel]
        if self.training and self._bypass:
            output = torch.lerp(output, microphone, self._undone(batch)[:, None].to(output))
        return self.postfilter(
            output,
            microphone - output,
            _sample_rate(batch),
            lengths=batch.get("lengths"),
            dereverb=batch.get("dereverberated", False),
        )

    def _undone(self, batch: Batch) -> Tensor:
        """Return how much of each item's extraction to undo. A rival would be as good a target."""
        count = len(batch["mixture"])
        alone = torch.tensor(["talker" not in kind for kind in batch.get("kind", [""] * count)])
        share = torch.where(alone, (2 * torch.rand(count)).clamp_max(1), 0.3 * torch.rand(count))
        return share * (torch.rand(count) < self._bypass)

    def _target(self, batch: Batch) -> Tensor:
        dry = self.postfilter is not None and "early" in batch
        return _inside(batch, batch["early" if dry else "target"])

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._buffers_before = self._buffers_before or [b.clone() for b in self.buffers()]
        if _is_finite(batch):
            output, target = self(batch), self._target(batch)
            loss = self.loss(output, target).mean()
            if loss.isfinite():
                self._log_training(loss, self._gain(batch, output.detach()).mean())
                # DDP waits for a gradient of every parameter, used by this batch or not.
                return loss + self._touch_all(0.0) if self.trainer.world_size > 1 else loss
        # Gradients are averaged over the ranks, so these make all of them skip the step.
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
        microphone = _inside(batch, batch["mixture"][:, self.extractor.reference_channel])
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
        output = self(batch)
        self._scores.append((["val_loss"], float(self.loss(output, self._target(batch)).mean())))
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
            "microphone": batch["mixture"][item, self.extractor.reference_channel, :end],
            "output": output[item, :end],
            "target": batch["target"][item, :end],
        }
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and self.trainer.is_global_zero:
                log_example(logger.experiment, kind, signals, _sample_rate(batch), self.global_step)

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


def _starting_point(
    extractor: OGIVEExtractor | None, pretrained: str | Path | None
) -> OGIVEExtractor:
    if pretrained is None:
        if extractor is None:
            raise ValueError("give an extractor to train, or a pretrained model to fine-tune.")
        return extractor
    path = None if pretrained == "shipped" else pretrained
    if extractor is None:
        return OGIVEExtractor.from_pretrained(path).train()
    # A file cannot rebuild a user's own modules, so the extractor's stand in for them.
    score = extractor.score if isinstance(extractor.score, nn.Module) else None
    saved = OGIVEExtractor.from_pretrained(path, pilot_network=extractor.pilot_network, score=score)
    try:
        extractor.train().load_state_dict(saved.state_dict())
    except RuntimeError as error:
        raise ValueError(
            f"the weights of {pretrained} do not fit the extractor. Leave the extractor out to "
            f"fine-tune the model as it is. {error}"
        ) from error
    return extractor


def _postfilter(given: PostFilter | None, pretrained: str | Path | None) -> PostFilter | None:
    if pretrained is None:
        return given
    saved = PostFilter.from_pretrained(None if pretrained == "shipped" else pretrained).train()
    if given is not None and given.arguments != saved.arguments:
        raise ValueError(f"{pretrained} has {saved.arguments}: leave the postfilter out to use it")
    return saved


def _sample_rate(batch: Batch) -> int:
    rates = torch.as_tensor(batch["sample_rate"]).unique().tolist()
    if len(rates) != 1:
        raise ValueError(f"the clips of a batch must share a sample rate, but have {rates}")
    return int(rates[0])


def _is_finite(batch: Batch) -> bool:
    required = {"mixture", "target", "sample_rate"}
    if not isinstance(batch, Mapping) or not required <= batch.keys():
        raise ValueError(f"a batch must be a dict with the keys {', '.join(sorted(required))}.")
    keys = batch.keys() & {"mixture", "target", "activity", "signal"}
    return bool(torch.stack([batch[key].sum() for key in keys]).isfinite().all())


def _inside(batch: Batch, waveform: Tensor) -> Tensor:
    """Return ``(batch, time)`` waveforms with zeros after each item's length."""
    if "lengths" not in batch:
        return waveform
    time = torch.arange(waveform.shape[-1], device=waveform.device)
    return waveform * (time < batch["lengths"][:, None])
