"""The demo's picture."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchive.io.atomic import atomic_file, naming
from torchive.io.report.previews import RANGE, spectrograms


def draw(path: Path, signals: Mapping[str, np.ndarray], rate: int) -> None:
    """Write a PNG of titled spectrograms, one above the other, on one colour scale."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    levels = spectrograms(*signals.values())
    for panel, (title, signal), level in zip(axes, signals.items(), levels, strict=True):
        extent = (0, len(signal) / rate, 0, rate / 2000)
        image = panel.imshow(
            level, "magma", aspect="auto", origin="lower", extent=extent, vmin=-RANGE, vmax=0
        )
        panel.set_title(title, loc="left")
        panel.set_ylabel("kHz")
    axes[-1].set_xlabel("seconds")
    figure.colorbar(image, ax=axes, label="dB", aspect=40, pad=0.015)
    with atomic_file(path) as file, naming(path):
        figure.savefig(file, format="png", dpi=110)
