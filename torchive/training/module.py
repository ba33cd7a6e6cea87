"""The Lightning module: a loss on the extracted waveform, through the unrolled iterations."""

from pathlib import Path

import torch
from lightning.pytorch.cli import OptimizerCallable
from torch import Tensor, nn

from torchive.extractor import OGIVEExtractor
from torchive.modules.postfilter import PostFilter
from torchive.modules.waveform import WaveformExtractor
from torchive.training.guidance import batch_pilot
from torchive.training.losses import SNRLoss
from torchive.training.stream import Batch
from torchive.training.task import MODEL_NAME, Task, inside, sample_rate


class ExtractionTask(Task):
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
        super().__init__(
            SNRLoss() if loss is None else loss,
            optimizer,
            learning_rate,
            warmup_steps,
            weight_decay,
            examples,
        )
        self.extractor = _starting_point(extractor, pretrained)
        self.postfilter = _postfilter(postfilter, pretrained_postfilter)
        if self.postfilter is None and (freeze_extractor or bypass):
            raise ValueError("freeze_extractor and bypass are for training a postfilter: give one")
        if not 0 <= bypass <= 1:
            raise ValueError(f"bypass is a share from 0 to 1, not {bypass}")
        if freeze_extractor:
            self.extractor.requires_grad_(False)
        self._bypass = bypass

    def forward(self, batch: Batch) -> Tensor:
        """Return the ``(batch, time)`` waveforms extracted from ``batch``."""
        model = WaveformExtractor(self.extractor, sample_rate(batch)).to(self.device)
        pilot = batch_pilot(model, batch.get("activity"), batch.get("signal"))
        output = model(batch["mixture"], pilot, batch.get("lengths"))
        if self.postfilter is None:
            return output
        microphone = self._microphone(batch)
        if self.training and self._bypass:
            output = torch.lerp(output, microphone, self._undone(batch)[:, None].to(output))
        return self.postfilter(
            output,
            microphone - output,
            sample_rate(batch),
            lengths=batch.get("lengths"),
            dereverb=batch.get("dereverberated", False),
        )

    def _undone(self, batch: Batch) -> Tensor:
        """Return how much of each item's extraction to undo.

        It is little beside a rival, since the post-filter could not tell the two talkers apart.
        """
        count = len(batch["mixture"])
        alone = torch.tensor(["talker" not in kind for kind in batch.get("kind", [""] * count)])
        share = torch.where(alone, (2 * torch.rand(count)).clamp_max(1), 0.3 * torch.rand(count))
        return share * (torch.rand(count) < self._bypass)

    def _target(self, batch: Batch) -> Tensor:
        dry = self.postfilter is not None and "early" in batch
        return inside(batch, batch["early" if dry else "target"])

    def _microphone(self, batch: Batch) -> Tensor:
        return batch["mixture"][:, self.extractor.reference_channel]

    def save_models(self, folder: Path) -> None:
        self.extractor.save_pretrained(folder / MODEL_NAME)
        if self.postfilter is not None:
            self.postfilter.save_pretrained(folder / "postfilter.safetensors")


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
    # A saved model cannot build a user's own modules, so those of `extractor` are used.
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
