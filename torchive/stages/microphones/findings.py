"""What screening found, and its wording."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Span = tuple[float, float]

_LEFT_OUT, _REBUILT = "it was left out", "those parts were rebuilt from the other microphones"
# Each fault's wording, and what is done about it.
_FAULTS = {
    "dead": ("is dead", _LEFT_OUT),
    "foreign": ("shares no sound with the other microphones", _LEFT_OUT),
    "processed": ("seems to be a processed mix of the others", _LEFT_OUT),
    "playback": ("seems to hold what a loudspeaker plays", "that was cancelled from the others"),
    "clock": (
        "is on another clock",
        "it was left out. Pass --sync (sync=True) to line it up and use it",
    ),
    "dropouts": ("cuts out", _REBUILT),
    "clipping": ("clips", _REBUILT),
    "gain": ("changes its gain", _REBUILT),
    "bursts": ("has knocks or crackle of its own", _REBUILT),
    "offset": ("has a DC offset", "it was removed"),
    "bangs": ("has a loud moment that is not speech", "it was turned down"),
}
_SPANS_SHOWN = 4
_BRIDGED = 0.1  # seconds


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


class Log:
    """Gathers the faults of a recording's blocks."""

    def __init__(self) -> None:
        self.spans: dict[tuple[str, int], list[Span]] = defaultdict(list)

    def add(self, fault: str, channel: int, spans: Iterable[Span]) -> None:
        self.spans[fault, channel] += spans

    def findings(
        self, duration: float, names: Sequence[int], replaced: tuple[int, int] | None
    ) -> list[Finding]:
        """Return a finding for each fault and set of times.

        Args:
            duration: of the recording
            names: each channel's number for the user
            replaced: the reference channel and the one that took its place, if one did
        """
        groups = defaultdict(list)
        for (fault, channel), spans in sorted(self.spans.items(), key=lambda item: item[0][1]):
            if spans:
                groups[fault, _joined(spans)].append(channel)
        findings = []
        for (fault, times), channels in groups.items():
            (what, action), numbers = _FAULTS[fault], tuple(names[c] for c in channels)
            when, who = _when(times, duration), f"channel {numbers[0]}"
            if when == "throughout" and action == _REBUILT:
                action = _LEFT_OUT
            if len(numbers) > 1:
                who = f"each of the channels {', '.join(map(str, numbers))}"
            if replaced and replaced[0] in channels and fault not in ("offset", "bangs"):
                who = f"the reference channel, {numbers[0]}," if len(numbers) == 1 else who
                action += (
                    f", so the output is the talker as channel {names[replaced[1]]} hears them"
                )
            message = f"{who} {what} {when}: {action}"
            findings.append(Finding(numbers, fault, times, message))
        return findings


def _joined(spans: list[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + _BRIDGED:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((round(start, 2), round(end, 2)))
    return tuple(joined)


def _when(spans: tuple[Span, ...], duration: float) -> str:
    if spans[0][1] - spans[0][0] > duration - _BRIDGED:
        return "throughout"
    shown = ", ".join(
        f"{start:.1f} to {max(end, start + 0.1):.1f} s" for start, end in spans[:_SPANS_SHOWN]
    )
    more = len(spans) - _SPANS_SHOWN
    return f"at {shown}" + (f" and {more} more" if more > 0 else "")
