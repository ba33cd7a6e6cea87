"""The extractor module and its result."""

import copy
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchive._arguments import MAX_CHANNELS, count
from torchive.extractor import adaptation, blind_wiener, checks, description, initialization, scores
from torchive.extractor.piloting import Piloting, keywords
from torchive.extractor.steps import STEPS, ImplicitSteps
from torchive.functional import equations as fn
from torchive.functional.image import spatial_image
from torchive.functional.mixture import Mixture
from torchive.functional.stft import STFT
from torchive.kernels import native
from torchive.kernels.split import joined, split
from torchive.pilots import PilotNetwork
from torchive.pilots.custom import import_class
from torchive.weights import saving

_DEFAULT_STEP_SIZE = {"implicit": 1e3, "gradient": 0.1}
_MOST_SPLIT_CHANNELS = 16  # The solver is unrolled over them, so more take too long to compile.


class Extraction(NamedTuple):
    """What :meth:`OGIVEExtractor.solve` found.

    Attributes:
        output: ``(batch, freq, time)``, the talker at the reference microphone. It is ``wᴴx``,
            plus a correction that changes in time if the extractor has ``adaptations``.
        separating: ``(batch, freq, channel)``, the fixed filter ``w``
        mixing: ``(batch, freq, channel)``, the talker's ``a``, which is one at the reference
        branch: ``(batch, iterations, freq)``, true for a step in ``w`` and false for one in ``a``
        contrast: ``(batch, iterations)``, after each step, up to a constant; higher is better
        pilot: the magnitude of the last pilot that was used, or None
        reference: ``(batch,)``, the reference channel, or the one that replaced it if it is dead
    """

    output: Tensor
    separating: Tensor
    mixing: Tensor
    branch: Tensor
    contrast: Tensor
    pilot: Tensor | None
    reference: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """Filter another STFT from the same microphones, ``(batch, freq, channel, any time)``."""
        checks.shaped_like(x, self.separating.shape)
        return fn.apply_filter(self.separating.to(x.dtype), x)

    def image(self, x: Tensor | None = None) -> Tensor:
        """Return the talker at every microphone, ``(batch, freq, channel, time)``, differentiably.

        The reference channel is ``output``. Pass the STFT that was solved: without it the result
        is ``mixing`` times ``output``, which has less of each microphone's own reverberation.
        """
        if x is None:
            return self.mixing[..., None] * self.output[:, :, None]
        checks.shaped_like(x, (*self.separating.shape, self.output.shape[-1]))
        return spatial_image(x.to(self.output.dtype), self.output, self.reference)


class _Run(NamedTuple):
    """The state of the iterations, and their history if it was asked for."""

    mixture: Mixture
    piloting: Piloting
    steps: ImplicitSteps
    branches: list[Tensor]
    contrasts: list[Tensor]


class OGIVEExtractor(nn.Module):
    """Extract one talker from a multichannel STFT by unrolled OGIVE_s iterations.

    Args:
        iterations: how many to run; there is no early stopping
        step: ``"implicit"``, which converges in a few, or the paper's ``"gradient"``
        step_size: a number, one for each iteration, or a function of the iteration
        learn_step_size: make the step sizes a parameter, ``log_step_size``
        score: ``"sparse"``, ``"gauss"``, ``"laplace"``, the paper's ``"tanh"``, or a module
            ``score(source, pilot_power)`` that returns the weights ``α`` in ``φ = α·conj(s)``
        threshold: a bin steps in ``w`` when the switch's criterion is below this, else in ``a``
        switch_period: iterations between evaluations of the criterion
        reference_channel: the microphone at which the talker's image is estimated
        pilot_network: a module ``network(mixture, estimate)`` that returns a pilot
        pilot_period: iterations between calls of the network; by default it is called once
        wiener: end with a multichannel Wiener filter, which is still fixed and linear. It comes
            from one more answer of the network, read as a mask, or else from the talker's pauses.
        stft: the STFT that the network was made for; any other number of bins is refused
        adaptations: let that Wiener filter change in time, to follow a talker who moves. Each
            round after the first asks the network again.

    Example:
        >>> x = torch.randn(1, 257, 4, 100, dtype=torch.complex64)
        >>> OGIVEExtractor()(x).shape
        torch.Size([1, 257, 100])
    """

    def __init__(
        self,
        iterations: int = 10,
        *,
        step: str = "implicit",
        step_size: float | Sequence[float] | Callable[[int], float] | None = None,
        learn_step_size: bool = False,
        score: str | nn.Module = "sparse",
        threshold: float = 0.1,
        switch_period: int = 10,
        reference_channel: int = 0,
        pilot_network: nn.Module | None = None,
        pilot_period: int | None = None,
        wiener: bool = False,
        stft: STFT | None = None,
        adaptations: int = 0,
    ) -> None:
        super().__init__()
        if step not in _DEFAULT_STEP_SIZE:
            raise ValueError(f"step must be 'implicit' or 'gradient', not {step!r}")
        if not isinstance(score, nn.Module) and score not in scores.NAMED:
            raise ValueError(f"score must be a module or one of {[*scores.NAMED]}, not {score!r}")
        if pilot_network is not None and not isinstance(pilot_network, nn.Module):
            raise TypeError(f"pilot_network must be an nn.Module, not {type(pilot_network)}")
        if not threshold >= 0:
            raise ValueError(f"threshold must be zero or more, not {threshold}")
        self.iterations = count("iterations", iterations, 0)
        self.step = step
        self.step_size = checks.schedule(
            _DEFAULT_STEP_SIZE[step] if step_size is None else step_size,
            self.iterations,
            finite=learn_step_size or step == "gradient",
        )
        logarithms = torch.tensor([math.log(size) for size in self.step_size])
        self.log_step_size = nn.Parameter(logarithms) if learn_step_size else None
        self.score = score
        self.threshold = float(threshold)
        self.switch_period = count("switch_period", switch_period, 1)
        self.reference_channel = count("reference_channel", reference_channel, -MAX_CHANNELS)
        self.pilot_network = pilot_network
        self.pilot_period = None if pilot_period is None else count("pilot_period", pilot_period, 1)
        self.wiener = wiener
        self.stft = stft
        self.adaptations = count("adaptations", adaptations, 0)
        if adaptations and not (wiener and pilot_network is not None):
            raise ValueError("adaptations need a pilot_network and wiener=True")
        self._keywords = () if pilot_network is None else keywords(pilot_network)

    def forward(
        self,
        x: Tensor,
        pilot: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        initial_mixing: Tensor | None = None,
    ) -> Tensor:
        """Return the talker as the reference microphone hears them, ``(batch, freq, time)``.

        Args:
            x: a complex STFT, ``(batch, freq, channel, time)``
            pilot: a signal that is strong where the target is, real or complex, at any scale:
                ``(batch, time)`` or ``(batch, freq, time)``. With a network it is the guidance.
            lengths: each item's frames. Later frames are ignored, and zero in the result.
            initial_mixing: a guess of the talker's mixing vector, ``(batch, freq, channel)``
        """
        run = self._unroll(x, pilot, lengths, initial_mixing, trace=False)
        output = self._finish(run)[0]
        return joined(output) if isinstance(x, Tensor) else output

    def solve(
        self,
        x: Tensor,
        pilot: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        initial_mixing: Tensor | None = None,
    ) -> Extraction:
        """Do what :meth:`forward` does, and return the filter and its history too."""
        run = self._unroll(x, pilot, lengths, initial_mixing, trace=True)
        output, separating = self._finish(run)
        mixture, mixing, power = run.mixture, run.steps.a, run.piloting.power
        none = mixture.peaks.new_zeros(mixture.batch, 0, mixture.bins)
        mixing = mixing * fn.inverse(mixing.gather(-1, mixture.reference))
        if isinstance(x, Tensor):
            output, separating, mixing = joined(output), joined(separating), joined(mixing)
        return Extraction(
            output,
            separating,
            mixing,
            torch.stack(run.branches, 1) if run.branches else none.bool(),
            torch.stack(run.contrasts, 1) if run.contrasts else none[..., 0],
            None if power is None else power.detach().sqrt(),
            mixture.reference[:, 0, 0],
        )

    def _unroll(
        self,
        x: Tensor,
        pilot: Tensor | None,
        lengths: Tensor | Sequence[int] | None,
        initial_mixing: Tensor | None,
        trace: bool,
    ) -> _Run:
        """Run the paper's Algorithm OGIVE_s, with a pilot that a network may update."""
        checks.arguments(x, pilot, initial_mixing, self.reference_channel, self.stft)
        lengths = checks.lengths(lengths, x)
        mixture = Mixture(split(x) if self._splits(x) else x, lengths, self.reference_channel)
        piloting = Piloting(mixture, pilot, self.pilot_network, self._keywords)
        start = initialization.choose(mixture, piloting.power, initial_mixing)
        steps = STEPS[self.step](mixture, start, initial_mixing)
        model = scores.source_model(self.score, mixture, piloting.power)

        run = _Run(mixture, piloting, steps, [], [])
        for i, step_size in enumerate(self._step_sizes()):
            if self.pilot_network is not None and i % (self.pilot_period or self.iterations) == 0:
                piloting.update(mixture.projected(steps.w, steps.a))
                model = scores.source_model(self.score, mixture, piloting.power)
            if i % self.switch_period == 0:
                steps.switch(self.threshold)
            steps.take(model, step_size)
            if trace:
                run.branches.append(steps.in_w)
                run.contrasts.append(model.contrast(steps.w, steps.a))
        return run

    def _splits(self, x: Tensor) -> bool:
        """Say whether to use real arithmetic, for Inductor. Users' modules need complex input."""
        if not torch.compiler.is_dynamo_compiling() or (x.is_cpu and native.library is not None):
            return False
        ours = self.pilot_network is None or type(self.pilot_network) is PilotNetwork
        return ours and isinstance(self.score, str) and x.shape[2] <= _MOST_SPLIT_CHANNELS

    def _finish(self, run: _Run) -> tuple[Tensor, Tensor]:
        """Return the output and the fixed filter, after the Wiener filter if there is one."""
        mixture, piloting, w, a = run.mixture, run.piloting, run.steps.w, run.steps.a
        if not self.wiener:
            separating = mixture.projected(w, a)
        elif self.pilot_network is None:
            separating = blind_wiener.wiener(mixture, piloting.power, w, a)
        else:
            target = piloting.masked_estimate(mixture.filtered(mixture.projected(w, a)))
            if self.adaptations:
                return adaptation.adapted(mixture, piloting, target, self.adaptations)
            separating = mixture.nearest_filter(target)
        return mixture.filtered(fn.scaled(separating, mixture.peaks)), separating

    def _step_sizes(self) -> Sequence[float | Tensor]:
        if self.log_step_size is None:
            return self.step_size
        return self.log_step_size.clamp(-30, 30).exp().unbind()

    def at_rate(self, sample_rate: int) -> "OGIVEExtractor":
        """Return this extractor, with the same parameters, for its STFT at another sample rate."""
        if self.stft is None or self.stft.sample_rate == sample_rate:
            return self
        other = copy.copy(self)
        other.stft = dataclasses.replace(self.stft, sample_rate=sample_rate)
        return other

    def save_pretrained(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and options as one safetensors file, whole or not at all."""
        saving.save(self, description.describe(self), path)

    @classmethod
    def from_pretrained(
        cls,
        path: str | os.PathLike[str] | None = None,
        *,
        sample_rate: int | None = None,
        reference_channel: int | None = None,
        pilot_network: nn.Module | str | None = None,
        score: nn.Module | None = None,
    ) -> "OGIVEExtractor":
        """Load a saved extractor, in evaluation mode. Nothing that the file names is imported.

        Args:
            path: a file from :meth:`save_pretrained` or ``torchive train``, or the name of a model
                that ships with the package: ``"pilot-1"``, or the default, ``"pilot-2"``
            sample_rate: of the audio, where it is not the model's own
            reference_channel: in place of the saved one
            pilot_network: if the network is your own, an instance to load the weights into, or
                ``"module.Class"``, which is imported and built with the saved arguments
            score: an instance to load the weights into, if the score is a module
        """

        if path is None and isinstance(pilot_network, str):
            raise ValueError(f"{pilot_network} needs its weights: give the model that you trained")
        own = import_class(pilot_network) if isinstance(pilot_network, str) else pilot_network

        def build(saved: dict[str, Any]) -> "OGIVEExtractor":
            options = description.arguments(saved, own, score)
            if reference_channel is not None:
                options["reference_channel"] = reference_channel
            return cls(**options)

        extractor = saving.load(saving.locate(path, "pilot"), "OGIVEExtractor", build)
        return extractor if sample_rate is None else extractor.at_rate(sample_rate)

    def extra_repr(self) -> str:
        score = f", score={self.score!r}" if isinstance(self.score, str) else ""
        return f"iterations={self.iterations}, step={self.step!r}{score}"
