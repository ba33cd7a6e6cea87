"""What screening found, and its wording."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from torchive.segments import Span
from torchive.segments.spans import union
from torchive.stages.screening.channel_selection import Selection

_LEFT_OUT, _REBUILT = "it was left out", "those parts were rebuilt from the other microphones"
# Each fault's wording, and what is done about it.
_FAULTS = {
    "dead": ("is dead", _LEFT_OUT),
    "foreign": ("shares no sound with the other microphones", _LEFT_OUT),
    "processed": ("seems to be a processed mix of the others", _REBUILT),
    "playback": ("seems to hold what a loudspeaker plays", "that was cancelled from the others"),
    "clock": ("is on another clock", f"{_LEFT_OUT}. Pass --sync (sync=True) to use it"),
    "dropouts": ("cuts out", _REBUILT),
    "clipping": ("clips", _REBUILT),
    "gain": ("changes its gain", _REBUILT),
    "bursts": ("has knocks or crackle of its own", _REBUILT),
    "offset": ("has a DC offset", "it was removed"),
    "bangs": ("has a loud moment that is not speech", "it was turned down"),
}
_SPANS_SHOWN = 4
_BRIDGED = 0.1  # Spans that are fewer seconds apart are reported as one.


@dataclass(frozen=True)
class Finding:
    """One fault of some channels. ``str(finding)`` is the line for a user.

    Attributes:
        channels: counted from 0
        fault: ``dead``, ``foreign``, ``processed``, ``playback``, ``clock``, ``dropouts``,
            ``clipping``, ``gain``, ``bursts``, ``offset`` or ``bangs``
        spans: when, as ``(start, end)`` in seconds
        message: the channels, the fault, the times and what was done, in words
    """

    channels: tuple[int, ...]
    fault: str
    spans: tuple[Span, ...]
    message: str

    def __str__(self) -> str:
        return self.message


def findings(
    spans: dict[tuple[str, int], list[Span]],
    selection: Selection,
    reference: int,
    numbers: Sequence[int],
    duration: float,
) -> tuple[Finding, ...]:
    """Return one finding for all the channels that have the same fault at the same times.

    Args:
        spans: the times of each fault and channel, for the channels that are used
        reference: the channel that was asked for
        numbers: the user's number for each channel
    """
    spans = {(fault, c): [(0.0, duration)] for c, fault in selection.faults.items()} | spans
    groups = defaultdict(list)
    for (fault, channel), times in sorted(spans.items(), key=lambda item: item[0][1]):
        if times:
            joined = tuple((round(a, 2), round(b, 2)) for a, b in union(times, _BRIDGED))
            groups[fault, joined, channel in selection.faults].append(channel)
    found = []
    for (fault, joined, left_out), channels in groups.items():
        (what, action), names = _FAULTS[fault], tuple(numbers[c] for c in channels)
        who = f"each of the channels {', '.join(map(str, names))}"
        who = who if len(names) > 1 else f"channel {names[0]}"
        if left_out and action == _REBUILT:
            action = _LEFT_OUT
        if fault == "foreign" and selection.speaking & set(channels):
            action += " with the speech that it seems to hold"
        if left_out and reference in channels and selection.array:
            who = who if len(names) > 1 else f"the reference channel, {names[0]},"
            action += f", so channel {numbers[selection.array[0]]} is the reference"
        message = f"{who} {what} {_when(joined, duration)}: {action}"
        found.append(Finding(names, fault, joined, message))
    return tuple(found)


def _when(spans: tuple[Span, ...], duration: float) -> str:
    if spans[0][1] - spans[0][0] > duration - _BRIDGED:
        return "throughout"
    shown = ", ".join(
        f"{start:.1f} to {max(end, start + 0.1):.1f} s" for start, end in spans[:_SPANS_SHOWN]
    )
    more = len(spans) - _SPANS_SHOWN
    return f"at {shown}" + (f" and {more} more" if more > 0 else "")
