"""The stage that finds and mends faulty microphones."""

import warnings
from collections.abc import Iterator

import numpy as np

from torchive.stages.microphones.findings import Finding
from torchive.stages.microphones.screening import Screen
from torchive.stages.recording import Recording, blockwise


class Screened(Recording):
    """A recording with its faults mended. What was found is known once it has been read through.

    Args:
        reference: the channel whose level and timing count
    """

    def __init__(self, recording: Recording, reference: int) -> None:
        self.recording, self.reference, self.names = recording, reference, recording.numbers
        super().__init__(self._pieces, recording.sample_rate, self.names, recording.frames)
        self.cached = True
        self.gains: list[float] = [1.0] * len(self.names)
        self.screen: Screen | None = None

    def _pieces(self) -> Iterator[np.ndarray]:
        screen = Screen(self.sample_rate, len(self.names), self.reference)
        screen.gains = self.gains  # later stages hold this list
        yield from blockwise(self.recording, screen)
        self.screen = screen

    def _read_through(self) -> Screen:
        if self.screen is None:
            for _ in self._pieces():
                pass
        assert self.screen is not None
        return self.screen

    def findings(self) -> list[Finding]:
        """Return the faults."""
        screen = self._read_through()
        replaced = None if screen.substitute is None else (self.reference, screen.substitute)
        return screen.log.findings(screen.length / self.sample_rate, self.names, replaced)

    def used_reference(self) -> int:
        """Return the reference channel, or the one that took its place."""
        substitute = self._read_through().substitute
        return self.reference if substitute is None else substitute

    def length(self) -> int:
        """Return the number of samples."""
        return self._read_through().length

    def remarks(self, denoised: bool) -> list[str]:
        """Return a line for a recording in which nothing can be separated."""
        screen = self._read_through()
        if not screen.heard:
            return ["the recording is silent, and so is the output"]
        if screen.varied or screen.length <= len(self.names):
            return []
        cause = "the channels are identical, or only one is usable"
        cause = "the recording has one channel" if len(self.names) == 1 else cause
        if denoised:
            return [f"{cause}, so it was only denoised: the output still holds every talker"]
        return [
            f"{cause}, so nothing can be separated: the output of `extract` still holds every "
            "talker. Give each microphone its own channel, or use `enhance`, which denoises one."
        ]

    def report(self, denoised: bool) -> None:
        """Warn of each fault and remark."""
        for line in [*map(str, self.findings()), *self.remarks(denoised)]:
            warnings.warn(line, stacklevel=2)
