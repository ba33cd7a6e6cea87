"""Screen a recording's blocks, one after the other."""

import numpy as np
import torch
from torch import Tensor

from torchive.stages.coherence import Spectra
from torchive.stages.microphones import bangs, belonging, limits, moments, repairs
from torchive.stages.microphones.findings import Log

_SHORTEST = 1.0  # seconds: less says too little about which channels belong together


class Screen:
    """Mends each block that it is called with. A healthy block comes back as it is.

    A channel that cannot be used becomes zeros, which every later stage takes for a dead
    microphone. So the channels keep their numbers, and one can come back when it is good.

    Attributes:
        log: the faults so far
        gains: by which each channel is scaled. They are set when it is first used.
        substitute: the channel that took the reference's place, if one did
        length: the samples so far
        heard: whether any block had sound
        varied: whether any had two different microphones
    """

    def __init__(self, rate: int, channels: int, reference: int) -> None:
        self.rate, self.reference = rate, reference
        self.order = sorted(range(channels), key=lambda channel: channel != reference)
        self.log, self.rebuilder = Log(), repairs.Rebuilder(rate)
        self.gains, self.levelled = [1.0] * channels, set[int]()
        self.faults: dict[int, str] = {}
        self.near: set[int] = set()
        self.substitute: int | None = None
        self.length, self.heard, self.varied = 0, False, False

    @torch.no_grad()
    def __call__(self, block: np.ndarray, start: int) -> np.ndarray:
        self.span = start / self.rate, (start + block.shape[1]) / self.rate
        self.length = start + block.shape[1]
        peaks = np.maximum(block.max(1), -block.min(1))[:, None]
        if not peaks.any():
            return block
        self.heard = True
        # Each channel at a peak of one, so that no power overflows and no gain matters.
        scales = torch.from_numpy(np.where(peaks > 1e-37, peaks, max(peaks.max(), 1e-37)))
        given = self.given = (torch.tensor(block) / scales).float()
        samples = self._steadied(given)
        live = [c for c in self.order if peaks[c] > 1e-37 and samples[c].any()]
        spectra = Spectra(samples, self.rate)
        array = self._array(samples, spectra, live)
        if not array:
            return np.zeros_like(block)

        if played := [c for c, fault in self.faults.items() if fault == "playback" and c in live]:
            samples = samples.clone()
            samples[array] = repairs.cancelled(samples[array], samples[played], self.rate)
        bands = moments.Bands(samples, self.rate)
        self._level(bands, scales[:, 0], array)
        mended, used = self._mended(samples, spectra, bands, array, scales)
        self.varied = self.varied or _differ(mended[used])
        if self.reference not in used and self.substitute is None:
            self.substitute = min(used)
        if mended is given and len(used) == len(block) and set(self.gains) == {1}:
            return block
        gains = torch.tensor([self.gains[c] * (c in used) for c in range(len(block))])
        return (mended * (scales * gains[:, None])).numpy().astype(block.dtype)

    def _note(
        self, fault: str, channel: int, spans: list[tuple[float, float]] | None = None
    ) -> None:
        """Log a fault of this block: of all of it, or of spans that count from its start."""
        start, end = self.span
        self.log.add(
            fault,
            channel,
            [(start, end)] if spans is None else [(start + a, start + b) for a, b in spans],
        )

    def _steadied(self, samples: Tensor) -> Tensor:
        """Remove offsets and rumble, if they are strong enough to be taken for a source."""
        step = max(self.rate // 40, 1)
        if samples.shape[1] < 8 * step:
            return samples
        slow = samples[:, : samples.shape[1] // step * step].unflatten(1, (-1, step)).mean(2)
        total, below = samples.square().mean(1), slow.square().mean(1)
        if not (below > limits.RUMBLE * (total - below)).any():
            return samples
        for channel in (slow.median(1).values.square() > total / 4).nonzero()[:, 0].tolist():
            self._note("offset", channel)
        # A channel that is only switched on for a while is exactly silent for the rest.
        still = (samples.diff(dim=1, prepend=samples[:, :1]) == 0).float()
        still = torch.nn.functional.avg_pool1d(still[:, None], 33, 1, 16, count_include_pad=False)
        return repairs.without_rumble(samples, self.rate) * (still[:, 0] < 1)

    def _array(self, samples: Tensor, spectra: Spectra, live: list[int]) -> list[int]:
        """Return the channels that belong together, with the reference first."""
        if len(live) > 1 and samples.shape[1] >= _SHORTEST * self.rate:
            faults, sure = belonging.judge(samples, spectra, live)
            # A loudspeaker's signal is as hard to know while it is faint as a clock in a pause.
            kept = {c: f for c, f in self.faults.items() if f in ("playback", "processed", "clock")}
            self.faults = (faults if sure else self.faults) | kept
        faults = dict.fromkeys((c for c in self.order if c not in live), "dead") | self.faults
        array = [c for c in live if c not in faults] or live
        if self.substitute is not None and len(array) > 1:  # changing back would be heard
            array = [c for c in array if c != self.reference]
        for channel, fault in faults.items():
            if channel not in array:
                self._note("dropouts" if self._rebuildable(channel, array) else fault, channel)
        return array

    def _rebuildable(self, channel: int, array: list[int]) -> bool:
        """Tell whether a channel that is out now was a good microphone in an earlier block."""
        failed = self.faults.get(channel, "foreign") == "foreign"
        return failed and self.rebuilder.knows(channel, array)

    def _level(self, bands: moments.Bands, scales: Tensor, array: list[int]) -> None:
        """Bring a microphone that is far louder or quieter to the level of the first."""
        if self.levelled >= set(array):
            return
        total = bands.power.sum(1)
        levels = (
            torch.where(total > 0, total, torch.nan).nanquantile(0.7, 1).sqrt().double() * scales
        )
        first = min(array, key=lambda c: (c not in self.levelled, c != self.reference, c))
        for channel in set(array) - self.levelled:
            gain = float((levels[first] * self.gains[first] / levels[channel]).clamp(1e-6, 1e6))
            if abs(20 * np.log10(gain)) > limits.LEVEL:
                self.gains[channel] = gain
        self.levelled |= set(array)

    def _mended(
        self,
        samples: Tensor,
        spectra: Spectra,
        bands: moments.Bands,
        array: list[int],
        scales: Tensor,
    ) -> tuple[Tensor, list[int]]:
        """Return the samples with their bad moments mended, and the channels to use."""
        length, frames = samples.shape[1], bands.power.shape[2]
        absent = [c for c in self.order if c not in array and self._rebuildable(c, array)]
        bad = torch.zeros(len(samples), *bands.power.shape[1:], dtype=torch.bool)
        bad[absent] = True
        if len(array) > 1 and length >= _SHORTEST * self.rate:
            dropouts, bursts = moments.bad_moments(bands, spectra, array, self.near)
            faults = {
                "dropouts": dropouts | moments.strayed(spectra, array, frames),
                "clipping": moments.clipped(bands, self.given[array]),
            }
            spoilt = faults["dropouts"] | faults["clipping"]
            faults["gain"] = moments.regained(spectra, array, frames) & ~spoilt.any(1, keepdim=True)
            bad[array] = bursts | (spoilt | faults["gain"])[:, None]
            faults["bursts"] = bursts.any(1) & ~(faults["dropouts"] | faults["gain"])
            for fault, rows in faults.items():
                for channel, row in zip(array, rows, strict=True):
                    self._note(fault, channel, bands.spans(row, length))
        share = bad.any(1).float().mean(1)
        used = [c for c in array if share[c] < limits.USELESS or self.rebuilder.knows(c, array)]
        used = (used or array) + absent

        # The predictions are of channels at their levels in the file, whatever a block's peaks.
        relative = (scales / scales.max()).float().clamp_min(1e-12)
        if bad[used].any():
            mended = self.rebuilder.rebuilt(samples * relative, used, bad[used][:, bands.of_bin])
            samples = samples.clone()
            samples[used] = mended / relative[used]
            bands = moments.Bands(samples, self.rate)
        if share[used].max() < 0.1:
            self.rebuilder.learn(samples, relative, used)
        if (loud := bangs.find(bands, samples, used)) is not None:
            samples = repairs.masked(samples, bangs.gains(bands, samples[used], loud), self.rate)
            for channel in used:
                self._note("bangs", channel, bands.spans(loud, length))
        return samples, used


def _differ(samples: Tensor) -> bool:
    """Tell whether two channels are more than copies at another gain or polarity."""
    rows = samples[:, :: max(samples.shape[1] // 20000, 1)].double()
    values = torch.linalg.eigvalsh(rows @ rows.T)
    return len(values) > 1 and bool(values[-2] > 1e-7 * values[-1])
