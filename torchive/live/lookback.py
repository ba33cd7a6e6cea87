"""Keep a stream on the most prominent talker, by looking back on its last seconds.

A causal network must choose between two talkers within their first syllables, and its filter then
confirms that choice, right or wrong. So every second or two the offline extractor hears the recent
past as a whole, and the filter is fitted anew to the talker that it finds. The work is spread over
the frames that follow, so that no chunk waits for all of it.
"""

from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from torchive.extractor.module import OGIVEExtractor
from torchive.extractor.stepwise import masked_stepwise
from torchive.live import reference
from torchive.live.frames import Frames, with_bins
from torchive.live.loop import LiveState, taught
from torchive.live.model import Step
from torchive.modules.waveform import WaveformExtractor
from torchive.pilots.causal import BINS
from torchive.stages import vad

_RATE = 16000  # The stream's bins below 8 kHz are those of this rate.
_SPAN, _PERIOD = 384, 64  # frames that are heard, and frames between two looks: 6.1 s and 1 s
_BLOCK = 48  # frames that the filter learns from in one step
_MOST_CHANNELS = 4  # Twice as many gain 0.1 dB.
_JUMP = 10.0  # Frames from before a change of level by this factor are dropped.
_LEAST_SPEECH = 0.3  # seconds
_FAINTER = 0.5  # Somebody with less than this share of the talker's power does not replace them.
_FADE = 0.95  # the factor on that power after each look, so a silent talker is given up in the end


class _Frame(NamedTuple):
    """The microphones after the echo canceller, the level, and which channels the network heard."""

    spectra: Tensor
    level: float
    choice: list[list[float]]


class Lookback:
    """The recent frames of one stream, whose state before any sound is ``blank``."""

    def __init__(self, blank: LiveState) -> None:
        with torch.random.fork_rng([]):  # Initial weights should not use up the caller's seed.
            extractor = OGIVEExtractor.from_pretrained()
        self.module = WaveformExtractor(extractor).to(blank.levels.device)
        self.frames, self.blank = Frames(_RATE).to(blank.levels.device), blank
        self._rehearse()
        self.reset()

    @torch.inference_mode()
    def _rehearse(self) -> None:
        """Look once at a full span, so that no chunk waits for weights or for fresh memory."""
        # After freeing a block this large, glibc keeps what later looks free, and reuses it.
        torch.empty(30 << 20, dtype=torch.uint8)
        assert self.blank.reference is not None
        self.reset()
        self._past.extend([_Frame(self.blank.wiener.past[:, -1:], 1.0, [])] * _SPAN)
        for _ in self._look(self.blank.reference):
            pass

    def reset(self) -> None:
        """Forget the frames and the talker."""
        self._past: deque[_Frame] = deque(maxlen=_SPAN)
        self._work: Generator[None, None, LiveState | None] | None = None
        self._waited, self._power = 0, 0.0

    def __call__(self, step: Step) -> LiveState:
        """Note a frame and do a part of the work. Return the state to go on from."""
        state, level = step.state, float(step.level)
        assert state.reference is not None
        choice = state.reference.counts[:, 2].tolist()
        frame = _Frame(state.wiener.past[:, -1:].clone(), level, choice)
        oldest = self._past[0] if self._past else frame
        if choice != oldest.choice or not 1 / _JUMP < level / oldest.level < _JUMP:
            self.reset()
        self._past.append(frame)
        self._waited += 1
        # Once the span is full, a further second changes little.
        if self._waited >= _PERIOD * (1 + len(self._past) // _SPAN):
            self._work, self._waited = self._look(state.reference), 0
        try:
            if self._work is not None:
                next(self._work)
                if 2 * len(self._past) < _SPAN:  # The steps are short, and the choice is urgent.
                    next(self._work)
        except StopIteration as finished:
            self._work, new = None, finished.value
            if new is not None:
                linear = new.wiener._replace(past=state.wiener.past)
                return state._replace(wiener=linear, scatters=new.scatters)
        return state

    def _look(self, choice: reference.ReferenceState) -> Generator[None, None, LiveState | None]:
        """Return the state that the talker teaches, or None if there is no talker to follow."""
        spectra, level = torch.cat([frame.spectra for frame in self._past], 1), self._past[-1].level
        microphone, skip = (
            reference.microphone(spectra, choice),
            -(-spectra.shape[2] // _MOST_CHANNELS),
        )
        count, hop, x = spectra.shape[1], self.frames.hop, []
        for channel in microphone, *spectra[:, :, skip::skip].unbind(2):
            yield
            samples = self.frames.synthesize(with_bins(channel, hop + 1), channel.new_zeros(1, hop))
            x.append(self.module.analyze(samples[0]))
        yield
        mixture = torch.stack([channel.mT for channel in x], 1).permute(0, 3, 1, 2)
        yield
        found = yield from masked_stepwise(self.module.extractor, mixture)
        yield
        talker = self.module.synthesize(found, count * hop)
        yield
        speech = vad.speech_probability(talker, _RATE)
        power, self._power = float(talker.square().mean()), _FADE * self._power
        if (speech > 0.5).sum() * vad.HOP < _LEAST_SPEECH or power < _FAINTER * self._power:
            return None
        self._power, state = max(power, self._power), self.blank
        yield
        # The newest frame is left out, since only half of it has been synthesized.
        wanted = with_bins(self.frames.analyze(talker[:, None]), BINS)[:, :, 0]
        blocks = (part[:, : count - 1].split(_BLOCK, 1) for part in (spectra, microphone, wanted))
        for heard, mixed, own in zip(*blocks, strict=True):
            yield
            state = taught(heard, mixed, own, own.new_full(own.shape[:2], level), state)
        return state
