"""Checks of plain arguments that several floors share."""

from typing import Any

MAX_CHANNELS = 128


def count(name: str, value: Any, least: int) -> int:
    """Return a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_export_rate(sample_rate: int) -> None:
    """Refuse a rate that no audio has, since a graph's tables grow with it."""
    if not 1000 <= sample_rate <= 768_000:
        raise ValueError(f"a graph's sample rate is in hertz, 1000 to 768000, not {sample_rate}")
