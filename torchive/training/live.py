"""The task that trains the network of a live stream."""

from pathlib import Path

import torch
from lightning.pytorch.cli import OptimizerCallable
from torch import Tensor, nn
from torch.nn import functional as F

from torchive._arguments import count
from torchive.kernels.recursions import TINY, power
from torchive.live.frames import Frames, with_bins
from torchive.live.loop import LiveState, taught
from torchive.live.model import LiveModel
from torchive.live.wiener import WienerState
from torchive.pilots.causal import BINS
from torchive.training.losses import SpectralLoss
from torchive.training.stream import Batch
from torchive.training.task import MODEL_NAME, Task, inside, sample_rate

_LINEAR = 0.4  # the weight of the linear filter's error, which gives the pilot a short path
_TALKER = 0.5  # the weight of the output's error by the same measure
_LATE = 0.05  # the share of the late reverberation that a listener's target keeps
_NOISY, _CLEAN = 6.0, 14.0  # the SNRs in dB between which all terms turn to a listener's target
_LOOKBACK = 0.85  # the share of the clips with one wanted talker that are given a lookback
_MISLED = 0.2  # the share of the clips whose filter is taught that all or none of them is wanted
_LOST = 0.6  # the weight of each dB by which a word is too faint, where everybody is to be kept
_WORD, _SLACK = 24, 3.0  # a word's length in frames, and the dB that it may lose for nothing


class LiveTask(Task):
    """Trains the causal network of a :class:`torchive.live.LiveModel`.

    The network's pilot teaches the linear filter, whose output the network then hears. Gradients
    pass through that whole loop, so the pilot learns what helps the filter in the seconds to come.

    A batch is as for :class:`ExtractionTask`. It may add ``playback``, ``(batch, time)``, and
    ``one_talker``, ``(batch,)``, which is true where the target leaves out other talkers. With
    ``early``, ``loss`` asks for little of the late reverberation. The linear filter is asked for
    the same only in clips with little noise: in the others it has none of its freedom to spare.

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
    ) -> None:
        loss = SpectralLoss(waveform=0.0) if loss is None else loss
        super().__init__(loss, optimizer, learning_rate, warmup_steps, weight_decay, examples)
        if pretrained is None:
            self.live = LiveModel(pilot_network)
        else:
            path = None if pretrained == "shipped" else pretrained
            self.live = LiveModel.from_pretrained(path, pilot_network=pilot_network).train()
        self._period = count("period", period, 1)
        self._carried: Tensor | None = None

    def save_models(self, folder: Path) -> None:
        self.live.save_pretrained(folder / MODEL_NAME)

    def forward(self, batch: Batch) -> Tensor:
        """Return the ``(batch, time)`` waveforms enhanced from ``batch``."""
        return self._output_and_loss(batch)[0]

    def _output_and_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        frames, target = Frames(sample_rate(batch)).to(self.device), self._target(batch)
        spectra = _analyzed(frames, batch["mixture"])
        dry = torch.lerp(inside(batch, batch.get("early", target)), target, _LATE)
        noise = inside(batch, batch["mixture"][:, 0]) - target
        snr = 10 * ((target.square().sum(1) + TINY) / (noise.square().sum(1) + TINY)).log10()
        clean = ((snr - _NOISY) / (_CLEAN - _NOISY)).clamp(0, 1)[:, None]
        targets = _analyzed(frames, torch.stack([torch.lerp(target, dry, clean), dry], 1))
        one_talker = batch.get("one_talker", spectra.new_ones(len(spectra))).to(spectra.dtype)
        talker, linear, speech, level = self._closed_loop(
            batch, frames, spectra, targets[:, :, 0], one_talker
        )
        level = level[..., None, None]
        output = with_bins(talker * level, frames.hop + 1)
        output = frames.synthesize(output, target.new_zeros(len(target), frames.hop))[0]
        output = inside(batch, output[:, frames.hop : frames.hop + target.shape[1]])

        wanted, said = (targets / level[..., None]).unbind(2)
        loudness, heard = power(wanted).mean(2), power(spectra[:, :, 0] / level)
        speaks = loudness > 0.01 * loudness.mean(1, keepdim=True) + 1e-6
        loss = self.loss(output, dry).mean() + _TALKER * _error(talker, wanted, heard)
        loss = loss + _LINEAR * _error(linear, wanted, heard)
        loss = loss + _LOST * ((1 - one_talker) * _lost(power(talker), power(said), heard)).mean()
        return output, loss + F.binary_cross_entropy_with_logits(speech.float(), speaks.float())

    def _closed_loop(
        self, batch: Batch, frames: Frames, spectra: Tensor, wanted: Tensor, one_talker: Tensor
    ) -> list[Tensor]:
        """Return the output, the filter's output, the log-odds of speech, and the level."""
        played = None
        if "playback" in batch:
            played = _analyzed(frames, batch["playback"][:, None], twice=True)
        state = self.live.initial_state(spectra, spectra.shape[2], int(played is not None))
        state = blank = state._replace(reference=None)  # The target is at channel 0.
        # Half of the clips go on from the network's state after the last batch. It thus learns to
        # run for longer than a clip, and to recover from a change of scene.
        if self.training and self._carried is not None:
            rows = torch.randint(len(self._carried), (len(spectra) // 2,))
            state.network[: len(rows)] = self._carried[rows].nan_to_num(0, 0, 0)
        parts, past = [], []
        lookback = int(torch.randint(40, 140, ())) if self.training else 90  # a frame
        for first in range(0, spectra.shape[1], self._period):
            last = first + self._period
            sent = None if played is None else played[:, 2 * first : 2 * last]
            found, heard, level, state = self.live(spectra[:, first:last], sent, one_talker, state)
            parts.append((found.talker, heard.estimate, found.speech, level))
            past.append((heard.microphones * level[..., None, None, None], level))
            if first < lookback <= last and spectra.shape[2] > 1:
                so_far, levels = (torch.cat(part, 1) for part in zip(*past, strict=True))
                state = _after_lookback(so_far, levels, wanted[:, :last], one_talker, blank, state)
        if self.training and self.live.builtin:
            self._carried = state.network.detach()
        return [torch.cat(part, 1) for part in zip(*parts, strict=True)]


def _after_lookback(
    spectra: Tensor,
    level: Tensor,
    wanted: Tensor,
    one_talker: Tensor,
    blank: LiveState,
    state: LiveState,
) -> LiveState:
    """Stand in for ``live.lookback``, with a target that some of the rest leaks into.

    In a few clips the whole sound is taught as wanted, and in a few as noise. The network thus
    learns to leave a state that confirms itself.
    """
    draws = torch.rand(3, len(wanted), 1, 1, 1, device=wanted.device)
    misled = draws[0] < _MISLED
    one_talker = one_talker.view(-1, 1, 1, 1)
    with torch.no_grad():
        microphone = spectra[:, :, 0]
        wrong = microphone * (draws[1] + one_talker > 0.5)
        talker = torch.where(misled, wrong, torch.lerp(wanted, microphone, 0.4 * draws[1]))
        new = taught(spectra, microphone, talker, level, blank)
    chosen = misled | (one_talker * draws[2] > 1 - _LOOKBACK)
    fit = (
        torch.where(chosen, *pair) for pair in zip(new.wiener[1:], state.wiener[1:], strict=True)
    )
    scatters = torch.where(chosen[..., None], new.scatters, state.scatters)
    return state._replace(wiener=WienerState(state.wiener.past, *fit), scatters=scatters)


def _analyzed(frames: Frames, samples: Tensor, twice: bool = False) -> Tensor:
    """Return the spectra of whole clips, framed as a stream would frame them."""
    lead, analyze = (frames.lead, frames.analyze_twice) if twice else (frames.hop, frames.analyze)
    padded = F.pad(samples, (lead, frames.hop + -samples.shape[-1] % frames.hop))
    return with_bins(analyze(padded), BINS)


def _error(estimate: Tensor, wanted: Tensor, heard: Tensor) -> Tensor:
    """Return a spectrum's error in dB. Loud points and the first third of a clip count for less."""
    rise = torch.linspace(0, 3, heard.shape[1], device=heard.device).clamp_max(1)
    weights = (heard + 1).rsqrt() * rise[:, None]
    error = (power(estimate - wanted) * weights).sum((1, 2))
    return 10 * (error / ((heard * weights).sum((1, 2)) + 1e-3) + 1e-2).log10().mean()


def _lost(kept: Tensor, said: Tensor, heard: Tensor) -> Tensor:
    """Return the mean dB that each clip's words lack, given ``(batch, frame, freq)`` powers.

    A faint word counts as much as a loud one, unless other sound buries it.
    """
    sums = torch.stack([(kept * said + TINY).sqrt(), said, heard], 1).sum(3)
    shared, said, heard = (F.avg_pool1d(sums, _WORD, _WORD // 2, _WORD // 2) + 1e-6).unbind(1)
    audible = (3 * said / (heard + 1e-3)).clamp_max(1)
    return (audible * (20 * (said / shared).log10() - _SLACK).relu()).mean(1)
