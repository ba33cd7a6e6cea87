"""Find slams, claps and beeps: loud sounds on all microphones that are not speech."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchive.stages.levels import power, ratio
from torchive.stages.screening.block import Bands, Block, runs, widened
from torchive.stages.screening.thresholds import DEVIATION, OFTEN, SHORTEST, TONAL, TRANSIENT


def find(block: Block, faulty: Tensor) -> Tensor:
    """Return ``(2, frame)``: where transients peak, and where they sound, with their decay.

    The ``faulty`` frames, ``(channel, frame)``, are ignored.
    """

    def relative(values: Tensor) -> Tensor:
        values = values.masked_fill(faulty, torch.nan)
        values = ratio(values, values.nanquantile(1 - OFTEN, 1, keepdim=True))
        return values.nanmedian(0).values.nan_to_num(0)

    level = relative(block.power.sum(1))
    # A clap is so brief that it stands out more by its peak than by a frame's power.
    decibels = 10 * level.maximum(relative(block.hop_peaks.square())).log10()

    def matter(events: list[slice]) -> bool:
        energy = sum(level[run].sum() for run in events if decibels[run].max() > TRANSIENT)
        return bool(energy > OFTEN / 2 * level.sum())

    def loudest(run: slice, within: float) -> slice:
        frames = run.start + (level[run] > level[run].max() / 10 ** (within / 10)).nonzero()
        return slice(max(int(frames[0]) - 1, 0), int(frames[-1]) + 1)

    def is_speech(run: slice) -> bool:
        samples = block.samples[int(faulty[:, run].sum(1).argmin())]
        return not _tonal(samples, loudest(run, 20), block.bands) and _voice(
            samples, loudest(run, TRANSIENT), block.bands
        )

    events = [run for run in runs(widened(level > 1, 1)) if decibels[run].max() > DEVIATION]
    events = [run for run in events if not is_speech(run)] if matter(events) else []
    found = torch.zeros(2, len(level), dtype=torch.bool)
    for run in events if matter(events) else ():
        peak = loudest(run, DEVIATION)
        found[0, peak] = found[1, peak.start : 2 * run.stop - peak.start] = True
    return found


def _tonal(samples: Tensor, run: slice, bands: Bands) -> bool:
    """Tell whether 20 Hz of the spectrum hold all of a sound, as in a beep and in no voice."""
    sound = samples[run.start * bands.frames.hop : run.stop * bands.frames.hop]
    lines = power(torch.fft.rfft(sound * torch.hann_window(len(sound))))
    return bool(lines.topk(round(20 * len(sound) / bands.rate)).values.sum() > TONAL * lines.sum())


def _voice(samples: Tensor, run: slice, bands: Bands) -> bool:
    """Tell whether a sound swells as a voice does, or is mostly speech to the detector."""
    hop, context = bands.frames.hop, round(SHORTEST / bands.step)
    sound, first = samples[run.start * hop : run.stop * hop], max(run.start - context, 0)
    # A slam or a clap jumps to its full level within 8 ms, which is half a hop.
    rise = samples[max(run.start - 1, 0) * hop : run.stop * hop].square()
    rise = avg_pool1d(rise[None], hop // 2, 1)[0]
    before, after = rise[: -(hop // 2)], rise[hop // 2 :]
    if not ((after > rise.max() / 4) & (after > before * 10 ** (TRANSIENT / 10))).any():
        return True
    # With the context turned down, the detector can tell a loud syllable by the rest of its word,
    # and misses the speech under a slam.
    heard = samples[first * hop : (run.stop + context) * hop] / 10 ** (TRANSIENT / 20)
    heard[(run.start - first) * hop :][: len(sound)] = sound
    speech = bands.speech(heard[None])[0, run.start - first : run.stop - first]
    return bool(speech.float().mean() > 0.5)
