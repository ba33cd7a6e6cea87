"""Follow one channel's clock against another's, through a recording of any length."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchive.stages.coherence import Spectra
from torchive.stages.guidance.related import FRAME_RATE, chance, find_offset, onsets
from torchive.stages.recording import Buffer, Recording
from torchive.stages.synchronization.measures import FARTHEST, advanced, cross_phases, delay, drifts

_STEP = 10  # seconds from one measurement to the next
_CLEAR = 6.0  # A real peak is so many times a cross-spectrum's norm; chance reaches about three.
_SIMILAR = 0.35  # A delay is believed if the cross-spectrum is this similar to the earlier ones.
_WANDER = 3e-4  # seconds by which a clock can stray from its prediction in a step
_JUMP = 2.5e-3  # seconds: the smallest buffer that a device drops
_SMOOTHING = 6  # steps on either side through which a line is fitted


@dataclass(frozen=True)
class Clock:
    """By how many seconds a channel lags the reference, at some of the reference's times.

    Attributes:
        drift: seconds a second, over the whole recording
        jumps: the time and the size of each dropped buffer, in seconds
        shared: whether this is the reference's own clock, as far as sound can tell
    """

    times: np.ndarray
    lags: np.ndarray
    drift: float = 0.0
    jumps: tuple[tuple[float, float], ...] = ()
    shared: bool = False

    def lag(self, times: np.ndarray) -> np.ndarray:
        """Return the lag at any times."""
        beyond = times - times.clip(self.times[0], self.times[-1])
        return np.interp(times, self.times, self.lags) + self.drift * beyond


def measure(own: Recording, reference: Recording) -> Clock | None:
    """Return the clock of one mono recording against another, or None if they share no sound."""
    clock = _Tracker(own, reference, _JUMP).run()
    signs = (
        set() if clock is None else {size > 0 for _, size in clock.jumps if abs(size) < FARTHEST}
    )
    # Dropped buffers all shift the lag one way. Small jumps both ways are talkers taking turns.
    return _Tracker(own, reference, FARTHEST).run() if len(signs) > 1 else clock


@dataclass
class _Run:
    """The lags that were measured between two jumps."""

    start: float
    times: list[float] = field(default_factory=list)
    lags: list[float] = field(default_factory=list)


class _Tracker:
    """Predicts each step's lag, and corrects it against a template: the earlier cross-spectra."""

    def __init__(self, own: Recording, reference: Recording, least_jump: float) -> None:
        self.own, self.buffers = own, (Buffer(reference), Buffer(own))
        self.rate, self.least_jump = reference.sample_rate, least_jump
        self.time = self.lag = self.drift = 0.0  # The prediction is a line through this point.
        self.drifting = False
        self.runs = [_Run(-np.inf)]

    def run(self) -> Clock | None:
        start, template = 0, None
        while (
            self.buffers[0].read(max(start - _STEP, 0) * self.rate, start * self.rate + 1).shape[1]
            > min(start, _STEP) * self.rate
        ):
            template = self._acquire(start) if template is None else template
            if template is not None:
                template = self._step(start, template)
            start += _STEP
        return self._clock() if template is not None else None

    def _spectra(self, start: int, stop: int, lag: float) -> Spectra:
        """Return the reference and the channel, the latter read ``lag`` later, to a sample."""
        rows, count = [], (stop - start) * self.rate
        for buffer, shift in zip(self.buffers, (0, round(lag * self.rate)), strict=True):
            # The buffer keeps one earlier step, because locating a jump looks back that far.
            back = (2 * _STEP - (stop - start) + bool(shift)) * self.rate
            first = start * self.rate + shift
            rows.append(buffer.padded(first - back, first + count)[0, back:])
        heard = np.flatnonzero(rows[0])
        samples = np.stack(rows)[:, : heard[-1] + 1 if len(heard) else 1]
        samples = samples / np.maximum(np.abs(samples).max(1, keepdims=True), 1e-37)
        return Spectra(torch.from_numpy(samples).float(), self.rate)

    def _cross(self, start: int, stop: int, jump: float = 0.0) -> tuple[Tensor, Spectra]:
        """Return each frame's cross-spectrum with the predicted lag, and a jump, undone."""
        lag = self.lag + jump + self.drift * (start - self.time)
        spectra = self._spectra(start, stop, lag)
        left = lag - round(lag * self.rate) / self.rate + self.drift * spectra.times
        return advanced(cross_phases(spectra, 1, 0), spectra, left), spectra

    @cached_property
    def _onsets(self) -> Tensor:
        blocks = self.own.blocks(_STEP * self.rate)
        return torch.cat([onsets(torch.tensor(block[0]), self.rate) for block in blocks], 1)

    def _search(self, start: int, stop: int) -> float | None:
        """Return the lag, to 20 ms, at which the whole channel matches a part of the reference."""
        back = (2 * _STEP - (stop - start)) * self.rate
        part = self.buffers[0].padded(start * self.rate - back, stop * self.rate)[0, back:]
        theirs = onsets(torch.from_numpy(part), self.rate)
        lag, score = find_offset(theirs, self._onsets)
        return lag / FRAME_RATE - start if score > chance(theirs, self._onsets) else None

    def _acquire(self, start: int) -> Tensor | None:
        """Find the lag and the drift in two steps' sound, and return its cross-spectrum."""
        stop = start + 2 * _STEP
        for searched in (False, True):
            guess = self._search(start, stop) if searched else 0.0
            if guess is None:
                break
            drift = drifts(self._spectra(start, stop, guess), [1], 0)[0]
            apart = drift.real or abs(guess) > 2 * FARTHEST
            self.time, self.lag, self.drift = start, guess, drift.rate if apart else 0.0
            cross, spectra = self._cross(start, stop)
            lag, peak, _ = delay(cross.sum(0), spectra)
            if peak > _CLEAR * float(cross.sum(0).norm()) and (searched or abs(lag) < FARTHEST):
                self.lag, self.drifting = guess + lag, drift.real
                return self._cross(start, stop)[0].sum(0) / 2
        return None

    def _step(self, start: int, template: Tensor) -> Tensor:
        """Measure one step, and return the template with that step in it."""

        def compare(jump: float) -> tuple[float, float, float]:
            cross, spectra = self._cross(start, start + _STEP, jump)
            total = cross.sum(0)
            error, peak, at_zero = delay(total * template.conj(), spectra, finer=8)
            scale = float(total.norm() * template.norm()) + 1e-20
            return jump + error, peak / scale, at_zero / scale

        error, similarity, unmoved = compare(0.0)
        middle = start + _STEP / 2
        predicted = self.lag + self.drift * (middle - self.time)
        if similarity < _SIMILAR and (found := self._search(start, start + _STEP)) is not None:
            error, similarity, _ = compare(found - predicted)
        jumped = abs(error) > self.least_jump and similarity > 2 * unmoved
        if similarity > _SIMILAR and (jumped or abs(error) < _WANDER):
            if jumped:
                self.runs.append(_Run(self._locate(start, error, template)))
            run = self.runs[-1]
            run.times.append(middle)
            run.lags.append(predicted + error)
            self.time, self.lag = middle, predicted + error
            if len(run.times) > 2:
                self.drift = np.polyfit(run.times[-_SMOOTHING:], run.lags[-_SMOOTHING:], 1)[0]
        return 0.9 * template + self._cross(start, start + _STEP)[0].sum(0)

    def _locate(self, start: int, jump: float, template: Tensor) -> float:
        """Return the time, in this step or the last, from which a jump fits the template better."""
        first = max(start - _STEP, 0)
        (before, spectra), (after, _) = (self._cross(first, start + _STEP, j) for j in (0, jump))
        lead = ((before - after) @ template.conj()).real.cumsum(0)
        time = first + float(spectra.times[lead.argmax()] + spectra.times[0] / 2)
        return max(time, self.runs[-1].start + 1)

    def _clock(self) -> Clock:
        runs = [run for run in self.runs if run.times] or [_Run(0, [self.time], [self.lag])]
        spans = [np.array(run.times) - np.mean(run.times) for run in runs]
        spread = sum(span @ span for span in spans)
        drift = self.drift
        if max(len(span) for span in spans) > 2:
            drift = sum(span @ run.lags for span, run in zip(spans, runs, strict=True)) / spread

        times: list[float] = []
        lags: list[float] = []
        jumps = []
        for run, end in zip(runs, [run.start for run in runs[1:]] + [None], strict=True):
            at = np.array(run.times)
            level = _smoothed(np.array(run.lags) - drift * at)
            first = run.start if times else at[0] - _STEP
            last = at[-1] + _STEP if end is None else end - 1e-3
            knots = np.r_[first, at[(at > first) & (at < last)], last]
            line = np.interp(knots, at, level) + drift * knots
            if times:
                jumps.append((first, float(line[0] - lags[-1])))
            times += knots.tolist()
            lags += line.tolist()

        # A talker who walks moves the lag too, but not far, and not along a line.
        swing, bend = np.ptp(runs[0].lags), np.std(runs[0].lags - drift * np.array(runs[0].times))
        steady = len(runs[0].lags) > 2 and swing > max(5e-5, 20 * bend)
        moves = self.drifting or steady or swing > 4 * _WANDER
        shared = not (moves or jumps or abs(lags[0]) > FARTHEST)
        return Clock(np.array(times), np.array(lags), float(drift), tuple(jumps), shared)


def _smoothed(values: np.ndarray) -> np.ndarray:
    reach = range(len(values))
    return np.array([values[max(k - _SMOOTHING, 0) : k + _SMOOTHING + 1].mean() for k in reach])
