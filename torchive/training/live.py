"""The task that trains the network of a live stream."""

from collections import deque
from pathlib import Path

import torch
from lightning.pytorch.cli import OptimizerCallable
from torch import Tensor, nn
from torch.nn import functional as F

from torchive._arguments import count
from torchive.kernels.recursions import power
from torchive.live.frames import Frames, with_bins
from torchive.live.model import LiveModel
from torchive.pilots.causal import BINS, Estimates, Heard
from torchive.training.losses import SpectralLoss
from torchive.training.schedule import progress
from torchive.training.stream import Batch
from torchive.training.task import MODEL_NAME, Task, inside, sample_rate

_POOL = 32  # recent batches from which a replay is drawn


class LiveTask(Task):
    """Trains the causal network of a :class:`torchive.live.LiveModel`.

    The network's pilot teaches the linear filter, whose output the network then hears. Each clip
    first runs through that loop without gradients. The network then runs again on all that it
    heard, with them, so no gradient has to pass a recursion of the filter.

    A batch is as for :class:`ExtractionTask`. It may add ``playback``, ``(batch, time)``, and
    ``one_talker``, ``(batch,)``, which is true where the target leaves out other talkers.

    Args:
        pilot_network: the network to train. By default a new ``CausalNetwork``.
        pretrained: ``shipped``, or the path of a saved live model, to go on from
        loss: called as ``loss(output, target)`` on waveforms. By default :class:`SpectralLoss`.
        optimizer: as for :class:`ExtractionTask`, like the next four
        learning_rate: the peak rate
        warmup_steps: the steps over which the rate rises
        weight_decay: for matrices only
        examples: the most validation clips to log
        period: frames between two fits of the filter. A longer period trains faster, and a shorter
            one is nearer to a live stream, which fits after every frame.
        replays: the steps on recent batches that follow each step on a new one. They skip the
            loop, which is half of a step's work on a CPU.
        teacher_forcing: the share of clips whose pilot is moved towards the target, by a random
            amount, before the filter is fitted to it. It falls to zero at 80% of the run. A new
            network needs this: its first filters are so poor that it would learn to ignore them.
    """

    def __init__(
        self,
        pilot_network: nn.Module | None = None,
        *,
        pretrained: str | Path | None = None,
        loss: nn.Module | None = None,
        optimizer: OptimizerCallable | None = None,
        learning_rate: float = 2e-3,
        warmup_steps: int = 50,
        weight_decay: float = 0.01,
        examples: int = 3,
        period: int = 12,
        replays: int = 0,
        teacher_forcing: float = 0.0,
    ) -> None:
        loss = SpectralLoss(waveform=1.0) if loss is None else loss
        super().__init__(loss, optimizer, learning_rate, warmup_steps, weight_decay, examples)
        if pretrained is None:
            self.live = LiveModel(pilot_network)
        else:
            path = None if pretrained == "shipped" else pretrained
            self.live = LiveModel.from_pretrained(path, pilot_network=pilot_network).train()
        self._period = count("period", period, 1)
        if not 0 <= teacher_forcing <= 1:
            raise ValueError(f"teacher_forcing is a share from 0 to 1, not {teacher_forcing}")
        self._teacher_forcing = teacher_forcing
        self._replays = count("replays", replays, 0)
        self._pool: deque[Batch] = deque(maxlen=_POOL if replays else 0)
        self._carried: Tensor | None = None

    def save_models(self, folder: Path) -> None:
        self.live.save_pretrained(folder / MODEL_NAME)

    def forward(self, batch: Batch) -> Tensor:
        """Return the ``(batch, time)`` waveforms enhanced from ``batch``."""
        return self._output_and_loss(batch)[0]

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if self._pool and batch_idx % (self._replays + 1):
            batch = self._pool[int(torch.randint(len(self._pool), ()))]
        return super().training_step(batch, batch_idx)

    def _output_and_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        if "heard" not in batch:
            batch = batch | self._closed_loop(batch)
            if self.training:
                self._pool.append(batch)
        heard, level, target = batch["heard"], batch["level"], self._target(batch)
        estimates, _ = self.live.estimate(heard, batch["one_talker"], batch["start"])
        frames = Frames(sample_rate(batch)).to(self.device)
        spectra = with_bins(estimates.talker * level, frames.hop + 1)
        output = frames.synthesize(spectra, target.new_zeros(len(target), frames.hop))[0]
        output = inside(batch, output[:, frames.hop : frames.hop + target.shape[1]])
        wanted = _analyzed(frames, target[:, None])[:, :, 0] / level
        return output, self.loss(output, target).mean() + _side_losses(estimates, heard, wanted)

    @torch.no_grad()
    def _closed_loop(self, batch: Batch) -> Batch:
        """Return the network's inputs for a batch, and the level by which they are divided."""
        frames = Frames(sample_rate(batch)).to(self.device)
        spectra = _analyzed(frames, batch["mixture"])
        played = None
        if "playback" in batch:
            played = _analyzed(frames, batch["playback"][:, None], twice=True)
        one_talker = batch.get("one_talker", spectra.new_ones(len(spectra))).to(spectra.dtype)
        state = self.live.initial_state(spectra, spectra.shape[2], int(played is not None), True)
        state, start = state._replace(reference=None), state.network  # The target is at channel 0.
        # Half of the clips go on from the network's state after the last batch. It thus learns to
        # run for longer than a clip, and to recover from a change of scene.
        if self.training and self._carried is not None:
            rows = torch.randint(len(self._carried), (len(spectra) // 2,))
            start[: len(rows)] = self._carried[rows].nan_to_num(0, 0, 0)

        wanted, forcing = (
            _analyzed(frames, self._target(batch)[:, None])[:, :, 0],
            self._forcing(spectra),
        )
        heard, levels = [], []
        for first in range(0, spectra.shape[1], self._period):
            last = first + self._period
            sent = None if played is None else played[:, 2 * first : 2 * last]
            teacher = wanted[:, first:last], forcing
            step = self.live(spectra[:, first:last], sent, one_talker, state, teacher)
            _, part, level, state = step
            heard.append(part)
            levels.append(level)
        if self.training and self.live.builtin:
            self._carried = state.network
        # Autocast would reuse its copies of the weights, which were made without gradients.
        torch.clear_autocast_cache()
        return {
            "heard": Heard(*(torch.cat(parts, 1) for parts in zip(*heard, strict=True))),
            "level": torch.cat(levels, 1)[..., None, None],
            "one_talker": one_talker,
            "start": start,
        }

    def _forcing(self, like: Tensor) -> Tensor:
        """Return how far each clip's pilot is moved towards its target, ``(batch, 1, 1, 1)``."""
        share = 0.0
        if self.training and self._teacher_forcing:
            share = self._teacher_forcing * (1 - (progress(self.trainer) / 0.8) ** 2)
        amount, chance = torch.rand(2, len(like), 1, 1, 1, device=like.device)
        return amount.square() * (chance < share)


def _analyzed(frames: Frames, samples: Tensor, twice: bool = False) -> Tensor:
    """Return the spectra of whole clips, framed as a stream would frame them."""
    lead, analyze = (frames.lead, frames.analyze_twice) if twice else (frames.hop, frames.analyze)
    padded = F.pad(samples, (lead, frames.hop + -samples.shape[-1] % frames.hop))
    return with_bins(analyze(padded), BINS)


def _side_losses(estimates: Estimates, heard: Heard, wanted: Tensor) -> Tensor:
    """Return the pilot's error in dB, plus the cross-entropy of the probability of speech.

    The weights depend on the input alone, so the best pilot is the talker's conditional mean.
    A filter that is fitted to that is, on average, the one fitted to the talker.
    """
    microphone = power(heard.microphones[:, :, 0])
    weights = (microphone + 1).rsqrt()
    error = (power(estimates.pilot - wanted) * weights).sum((1, 2))
    pilot = 10 * (error / ((microphone * weights).sum((1, 2)) + 1e-3) + 3e-3).log10().mean()
    loudness = power(wanted).mean(2)
    speaks = loudness > 0.01 * loudness.mean(1, keepdim=True) + 1e-6
    return 0.5 * pilot + F.binary_cross_entropy_with_logits(estimates.speech, speaks.float())
