"""Cancel the echo in every channel of a recording, ahead of the offline pipeline."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchive.kernels.recursions import TINY, power
from torchive.live.echo import initial_echo_state, subtract_echo
from torchive.live.frames import Frames, with_bins
from torchive.live.model import LiveModel
from torchive.pilots.causal import BINS

_PERIOD = 16  # frames in a step
_HEARD = 8  # the most channels that the network listens to
_REHEARSAL = 8.0  # seconds at the start that run twice, so that the filter has converged in them
_LEAK = 0.3  # a point counts as echo once this share of the cancelled power exceeds what is left


def cancel_echo(
    blocks: Iterable[tuple[np.ndarray, np.ndarray]], sample_rate: int
) -> Iterator[np.ndarray]:
    """Yield a recording without the echo of a playback, aligned with it and as long.

    A linear canceller runs on each channel. Where echo may be left, the live network then turns
    down what is not the near end's speech, by one gain for all channels, which keeps the spatial
    cues. Where nothing is played, the samples come back as they were.

    Args:
        blocks: pairs of the microphones and the playback, each ``(channel, time)``, of one length
            within a pair. The blocks that come out have other lengths.
        sample_rate: of both, in hertz
    """
    frames, source = Frames(sample_rate), iter(blocks)
    start: list[tuple[np.ndarray, np.ndarray]] = []
    for pair in source:
        start.append(pair)
        if sum(heard.shape[1] for heard, _ in start) >= _REHEARSAL * sample_rate:
            break
    if not start:
        return
    canceller = _Canceller(frames, len(start[0][0]), len(start[0][1]))
    for _ in canceller.run(start, flush=False):
        pass
    yield from canceller.run(chain(start, source))


class _Canceller:
    """Each run starts from the echo paths that the last one found."""

    def __init__(self, frames: Frames, channels: int, speakers: int) -> None:
        self.frames, self.channels, self.model = frames, channels, LiveModel.from_pretrained()
        self.bins, like = -(-(frames.hop + 1) // 16) * 16, torch.zeros(1)
        self.echo = initial_echo_state(like, channels, speakers, self.bins)
        self.state = self.model.initial_state(like, min(channels, _HEARD), 0)

    def run(
        self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], flush: bool = True
    ) -> Iterator[np.ndarray]:
        hop, lead = self.frames.hop, self.frames.lead
        self.echo = self.echo._replace(past=torch.zeros_like(self.echo.past))
        self.tail, size = torch.zeros(self.channels, hop), _PERIOD * hop
        waiting, owed, late = None, 0, hop
        for pair in chain(blocks, [None] * flush):
            if pair is None:  # Silence pushes the end through.
                assert waiting is not None
                waiting = np.pad(waiting, ((0, 0), (0, size + hop)))
            else:
                both = np.concatenate(pair, dtype=np.float32)
                waiting = np.zeros((len(both), lead), np.float32) if waiting is None else waiting
                waiting, owed = np.concatenate([waiting, both], 1), owed + both.shape[1]
            while waiting.shape[1] >= lead + size and owed:
                whole = self._step(torch.from_numpy(waiting[:, : lead + size])[None])
                output = whole[:, late : late + owed].numpy()
                waiting, owed, late = waiting[:, size:], owed - output.shape[1], 0
                yield output

    @torch.no_grad()
    def _step(self, samples: Tensor) -> Tensor:
        frames = self.frames
        heard = frames.analyze(samples[:, : self.channels, frames.lead - frames.hop :])
        played = frames.analyze_twice(samples[:, self.channels :])
        heard, played = with_bins(heard, self.bins), with_bins(played, self.bins)
        errors, residual, self.echo = subtract_echo(heard, played, self.echo)

        heard, few = heard[:, :, :_HEARD], errors[:, :, :_HEARD]
        low = [with_bins(x, BINS) for x in (heard, few, residual)]
        step = self.model.after_echo(low[0], low[1], low[2], torch.zeros(1), self.state)
        self.state = step.state
        kept, before = power(step.estimates.talker), power(step.heard.microphones[:, :, 0])
        gain = (kept / (before + TINY)).sqrt().clamp_max(1)
        above = gain[..., -BINS // 4 :].mean(2, keepdim=True).expand(-1, -1, self.bins)
        gain = torch.cat([gain, above], 2)[..., : self.bins]
        doubt = (_LEAK * power(heard - few).mean(2) + residual) / (power(few).mean(2) + TINY)
        gain = 1 - doubt.clamp_max(1) * (1 - gain)
        spectra = with_bins(errors * gain[:, :, None, None], frames.hop + 1)
        output, self.tail = frames.synthesize(spectra[0].transpose(0, 1), self.tail)
        return output
