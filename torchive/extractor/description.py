"""Convert between an extractor's options and the JSON description in a saved model."""

import dataclasses
from typing import Any

from torch import nn

from torchive.functional.stft import STFT
from torchive.pilots import PilotNetwork, custom

_OPTIONS = (
    "iterations",
    "step",
    "threshold",
    "switch_period",
    "reference_channel",
    "pilot_period",
    "wiener",
    "step_size",
    "adaptations",
)
# A damaged file must be refused before it asks for hours of work or all the memory.
_LIMITS = {"iterations": 100_000, "adaptations": 100, "window": 10, "frames in a window": 1024}


def describe(extractor: Any) -> dict[str, Any]:
    """Return what it takes to build an extractor again, as JSON."""
    options = {name: getattr(extractor, name) for name in _OPTIONS}
    return {
        "module": "OGIVEExtractor",
        "options": options | {"learn_step_size": extractor.log_step_size is not None},
        "score": _describe_part(extractor.score),
        "pilot_network": _describe_part(extractor.pilot_network),
        "stft": None if extractor.stft is None else dataclasses.asdict(extractor.stft),
    }


def arguments(
    saved: dict[str, Any], pilot_network: nn.Module | type | None, score: nn.Module | None
) -> dict[str, Any]:
    """Return the arguments of a described extractor, with a user's own modules if given."""
    options, stft = saved["options"], None if saved["stft"] is None else STFT(**saved["stft"])
    sizes = {name: options.get(name, 0) for name in ("iterations", "adaptations")}
    if stft is not None:
        sizes |= {"window": stft.window, "frames in a window": stft.window / stft.hop}
    for name, size in sizes.items():
        if size > _LIMITS[name]:
            raise ValueError(
                f"it asks for {size:g} as its {name}, and the limit is {_LIMITS[name]}"
            )
    return options | {
        "score": _rebuild("score", saved["score"], score),
        "pilot_network": _rebuild("pilot_network", saved["pilot_network"], pilot_network),
        "stft": stft,
    }


def _describe_part(part: nn.Module | str | None) -> Any:
    if not isinstance(part, nn.Module):
        return part
    if type(part) is PilotNetwork:
        return {"builtin": "PilotNetwork", "arguments": part.arguments}
    return custom.describe(part)


def _rebuild(name: str, saved: Any, given: nn.Module | type | None) -> Any:
    if given is not None:
        return custom.build(given, saved) if isinstance(given, type) else given
    if not isinstance(saved, dict):
        return saved
    if saved.get("builtin") == "PilotNetwork":
        return PilotNetwork(**saved["arguments"])
    advice = f"pass an instance to OGIVEExtractor.from_pretrained(path, {name}=...)"
    if name == "pilot_network":
        advice = f"name that class with --pilot-network, or {name}= in Python, if you trust it"
    raise ValueError(
        f"its {name} is a {saved['custom']}, and loading never imports what a file names: {advice}."
    )
