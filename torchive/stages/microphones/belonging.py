"""Which channels of a block are microphones in one room, on one clock."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchive.stages.clocks.measures import on_other_clocks
from torchive.stages.coherence import STRIDE, Spectra
from torchive.stages.levels import power, ratio
from torchive.stages.microphones import limits, repairs
from torchive.stages.pitch import pitches


class Verdicts(NamedTuple):
    """The fault of each channel that does not belong. They are ``sure`` if the room had sound."""

    faults: dict[int, str]
    sure: bool


def judge(samples: Tensor, spectra: Spectra, channels: list[int]) -> Verdicts:
    """Judge some channels of ``(channel, time)``. The first is the reference."""
    coherences, onsets = spectra.coherences(), _onsets(spectra)
    in_step = onsets.flatten(1) @ onsets.flatten(1).T
    chance = 1 / len(spectra.times)  # short clips have larger accidents
    linked = (coherences > limits.COHERENT + chance / 4) | (in_step > limits.IN_STEP + chance)
    groups = _groups(linked, channels)
    array = groups[0] if len(groups) == 1 else _choose(groups, samples, spectra, onsets)
    if array is None:
        return Verdicts({}, False)

    faults = {}
    for channel in (c for c in channels if c not in array):
        faults[channel] = "clock" if _lagging(onsets, channel, array[0]) else "foreign"
    alike = _groups(_alike(spectra, array) & (coherences > 5 * limits.COHERENT), array)
    for group in sorted(reversed(alike), key=len) if len(alike) > 1 else []:
        rest = [c for c in array if c not in group and c not in faults]
        beside_array = any(len(other) > len(group) for other in alike)
        if beside_array and len(rest) > 1 and _processed(spectra, group, rest):
            faults |= dict.fromkeys(group, "processed")
        elif len(rest) >= len(group) + (channels[0] in group) and _playback(
            samples, spectra, group, rest
        ):
            faults |= dict.fromkeys(group, "playback")
    first, *others = (c for c in array if c not in faults)
    if others:
        faults |= dict.fromkeys(on_other_clocks(spectra, others, first), "clock")
    swing = spectra.levels[first].nanmean(1).nanquantile(torch.tensor([0.1, 0.95])).diff()
    return Verdicts(faults, bool(swing > limits.LIVELY) or "foreign" not in faults.values())


def _groups(linked: Tensor, channels: list[int]) -> list[list[int]]:
    """Return the sets of channels that chains of links connect, in the order of ``channels``."""
    links, groups, left = linked.tolist(), [], list(channels)
    while left:
        group = [left.pop(0)]
        for member in group:
            group += [c for c in left if links[member][c]]
            left = [c for c in left if c not in group]
        groups.append(sorted(group, key=channels.index))
    return groups


def _onsets(spectra: Spectra) -> Tensor:
    """Return how levels rise and fall, ``(channel, frame, band)``, with a norm of one."""
    change = spectra.levels.diff(dim=1).nan_to_num(0).clamp(-10, 10)
    return ratio(change, change.flatten(1).norm(dim=1)[:, None, None])


def _lagging(onsets: Tensor, channel: int, other: int) -> bool:
    """Tell whether two channels hold the same sound at different times."""
    size = 2 * max(onsets.shape[1], 1)
    own, theirs = torch.fft.rfft(onsets[[channel, other]], size, dim=1)
    match = torch.fft.irfft((own * theirs.conj()).sum(1), size)
    return bool(match.max() > limits.IN_STEP / 2 + 8 / size and match.max() > 6 * match.std())


def _voiced(waveform: Tensor, rate: int) -> bool:
    """Tell whether a fortieth of a signal, or half a second, has a pitch that holds."""
    steady = pitches(waveform, rate).log().diff().abs() < 0.08  # two clicks have a pitch too
    held = int((steady[1:] & steady[:-1]).sum()) / 50
    return held >= min(max(len(waveform) / rate / 40, 0.1), 0.5)


def _choose(
    groups: list[list[int]], samples: Tensor, spectra: Spectra, onsets: Tensor
) -> list[int] | None:
    """Return the array: the largest group that holds speech, or none if nothing tells."""
    ranks = [(_voiced(samples[group[0]], spectra.rate), len(group)) for group in groups]
    if max(ranks) == (False, 1):
        return None
    best = groups[ranks.index(max(ranks))]
    # Of several devices in one room, the reference's is the one whose timing counts.
    return groups[0] if _lagging(onsets, groups[0][0], best[0]) else best


def _alike(spectra: Spectra, channels: list[int]) -> Tensor:
    """Return which pairs have bands that rise and fall together, as in one array."""
    levels = spectra.levels.flatten(1)
    alike = torch.zeros(len(levels), len(levels), dtype=torch.bool)
    for channel in channels:
        apart = (levels - levels[channel]).abs()
        alike[channel] = (apart > limits.ALIKE).sum(1) < 0.15 * apart.isfinite().sum(1)
    return alike


def _playback(samples: Tensor, spectra: Spectra, group: list[int], rest: list[int]) -> bool:
    """Tell whether the room hears these channels, they do not hear it, and somebody else speaks."""
    lead = spectra.levels[group[0]] - spectra.levels[rest].nanmean(0)
    low, high = lead.nanquantile(torch.tensor([0.3, 0.7]), dim=0)
    hears, heard = (spectra.coherence(group[0], rest, part) for part in (lead < low, lead > high))
    if hears > limits.DEAF * heard or heard < limits.COHERENT:
        return False
    # A lapel hears the others faintly, so what it does not explain of the array is in it too.
    microphone, rate = samples[rest[:1]], spectra.rate
    left = repairs.cancelled(microphone, samples[group], rate)
    if (
        Spectra(torch.cat([samples[group[:1]], left]), rate).coherence(0, [1], lead < low)
        > limits.COHERENT
    ):
        return False
    step = rate // 16
    signals = torch.cat([left, microphone, samples[group[:1]]])
    own, total, played = avg_pool1d(signals.square(), step, ceil_mode=True)
    # While it is silent, it could as well be a microphone that has cut out.
    unexplained = (own > limits.UNEXPLAINED * total) & (played > 1e-5 * played.mean())
    return _voiced(left[0] * unexplained.repeat_interleave(step)[: left.shape[1]], rate)


def _processed(spectra: Spectra, group: list[int], rest: list[int]) -> bool:
    """Tell whether a channel is often what the others predict, only much quieter."""
    x = spectra.x[..., ::STRIDE].permute(2, 0, 1)
    own, others = x[:, group[:1]], x[:, rest[:8]]
    predicted = repairs.regression(others @ others.mH, others @ own.mH).mH @ others
    bands = spectra.levels.shape[2]
    own_level, level = (power(y[:, 0]).unflatten(0, (bands, -1)).sum(1) for y in (own, predicted))
    gated = (own_level < level * 10 ** (-limits.GATED / 10)) & (own_level > 0)
    agreement = (own * predicted.conj()).sgn().real[:, 0].unflatten(0, (bands, -1)).mean(1)
    # A noise suppressor lets the array's loud moments through, and somebody's lapel does not.
    loud = spectra.levels[rest[0]].nanquantile(0.9) < spectra.levels[rest[0]].T
    often, when_loud = gated.float().mean(), gated[loud].float().mean()
    return bool(often > 0.2 and when_loud < often / 3 and agreement[gated].mean() > 0.25)
