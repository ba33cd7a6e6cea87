"""Checks of the extractor's arguments. None of them makes the host wait for a GPU."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchive._arguments import MAX_CHANNELS
from torchive.functional.stft import STFT
from torchive.kernels.native import readable
from torchive.kernels.split import Split

_CHANNEL_FIRST = (
    "If the axes are in torchaudio's order, with channel before freq, pass x.transpose(-3, -2)."
)
_CHANNEL_LAST = "If the axes are (batch, freq, time, channel), pass x.transpose(-2, -1)."
_USUAL_CHANNELS = 8  # Most arrays have no more microphones.


def schedule(step_size: Any, iterations: int, finite: bool) -> tuple[float, ...]:
    """Return one step size for each iteration."""
    if isinstance(step_size, Tensor) and step_size.requires_grad:
        raise ValueError("to learn the step sizes, pass plain numbers and learn_step_size=True")
    if hasattr(step_size, "tolist"):
        step_size = step_size.tolist()
    if isinstance(step_size, Callable):  # type: ignore[arg-type]
        step_size = [step_size(i) for i in range(iterations)]
    sizes = step_size if isinstance(step_size, Sequence) else [step_size] * iterations
    if len(sizes) != iterations:
        raise ValueError(
            f"step_size has {len(sizes)} entries for {iterations} iterations. "
            "Pass one number, or one for each iteration."
        )
    for size in sizes:
        if not size > 0 or (finite and size == math.inf):
            raise ValueError(
                f"a step size must be positive, and finite if it is learned or the step is "
                f"'gradient', but one is {size}"
            )
    return tuple(float(size) for size in sizes)


def spectrogram(x: Any) -> None:
    if not isinstance(x, (Tensor, Split)):
        raise TypeError(f"expected a tensor, not {type(x).__name__}: use torch.as_tensor")
    if not x.is_complex():
        raise TypeError(
            f"expected a complex STFT, but the tensor is real ({x.dtype}). Use "
            "Spectrogram(power=None) or torch.view_as_complex; for a waveform, torchive.extract."
        )
    if x.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{x.dtype} is too coarse for the solver: pass x.to(torch.complex64)")
    if x.ndim != 4:
        hint = " For one recording, pass x.unsqueeze(0)." if x.ndim == 3 else ""
        raise ValueError(
            f"expected (batch, freq, channel, time), but the shape is {tuple(x.shape)}.{hint}"
        )
    _, bins, channels, frames = x.shape
    if channels > MAX_CHANNELS:
        # The microphones' axis is the shortest.
        hint = _CHANNEL_LAST if frames < bins else _CHANNEL_FIRST
        raise ValueError(
            f"expected (batch, freq, channel, time), but shape {tuple(x.shape)} would mean "
            f"{channels} microphones, and the limit is {MAX_CHANNELS}. {hint}"
        )
    if bins == 0 or channels == 0 or frames == 0:
        raise ValueError(f"the STFT is empty: its shape is {tuple(x.shape)}")


def arguments(
    x: Any, given_pilot: Any, mixing: Any, reference_channel: int, stft: STFT | None
) -> None:
    """Check the arguments of the extractor's ``forward``, except for the lengths."""
    spectrogram(x)
    _, bins, channels, frames = x.shape
    if channels < 2:
        raise ValueError(
            f"extraction needs at least two microphones, but shape {tuple(x.shape)}, read as "
            f"(batch, freq, channel, time), has {channels} channel. Pass a multichannel STFT."
        )
    if not -channels <= reference_channel < channels:
        raise ValueError(
            f"reference_channel is {reference_channel}, but the channels are 0 to {channels - 1}"
        )
    if stft is not None and bins != stft.bins:
        raise ValueError(
            f"this model needs an STFT with a window of {stft.window} s, which at "
            f"{stft.sample_rate} Hz is n_fft={stft.n_fft}, hop_length={stft.hop_length} and "
            f"{stft.bins} bins, but the input has {bins} bins. Use that STFT, or, for audio at "
            "another sample rate, extractor.at_rate(rate) and its .stft."
        )
    if not torch.compiler.is_compiling() and 1 < frames < channels > _USUAL_CHANNELS:
        # A very short clip from a large array is rare, but it is no error.
        warnings.warn(
            f"shape {tuple(x.shape)}, read as (batch, freq, channel, time), has {channels} "
            f"microphones and only {frames} frames, too few to separate them. {_CHANNEL_LAST}",
            stacklevel=2,
        )
    if given_pilot is not None:
        pilot(given_pilot, x)
    if mixing is not None:
        _initial_mixing(mixing, x)


def shaped_like(x: Tensor, shape: tuple[int, ...]) -> None:
    """Check an STFT against the one that was solved. ``shape`` may leave the frames out."""
    if x.ndim != 4 or x.shape[: len(shape)] != shape or not x.is_complex():
        axes = ", ".join(("batch", "freq", "channel", "time")[: len(shape)])
        raise ValueError(
            f"expected a complex STFT with ({axes}) = {tuple(shape)}, "
            f"not {x.dtype} {tuple(x.shape)}"
        )


def _tensor_on_device(name: str, value: Any, x: Tensor) -> None:
    if not isinstance(value, (Tensor, Split)):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.device != x.device:
        raise ValueError(f"{name} is on {value.device}, but the STFT on {x.device}: move it there")


def pilot(value: Any, x: Tensor, name: str = "pilot") -> None:
    _tensor_on_device(name, value, x)
    batch, bins, _, frames = x.shape
    if value.shape != (batch, frames) and value.shape != (batch, bins, frames):
        raise ValueError(
            f"{name} must be (batch, time) = {(batch, frames)} or (batch, freq, time) = "
            f"{(batch, bins, frames)}, but its shape is {tuple(value.shape)}. Give it one value "
            "for each frame or each point of the mixture's STFT."
        )


def _initial_mixing(value: Any, x: Tensor) -> None:
    _tensor_on_device("initial_mixing", value, x)
    if value.shape != x.shape[:3]:
        raise ValueError(
            f"initial_mixing must be (batch, freq, channel) = {tuple(x.shape[:3])}, but its shape "
            f"is {tuple(value.shape)}"
        )


def lengths(value: Tensor | Sequence[int] | None, x: Tensor) -> Tensor | None:
    """Return the lengths on the STFT's device. Their range is checked only on the CPU."""
    if value is None:
        return None
    value = value if isinstance(value, Tensor) else torch.tensor(value)
    if value.is_floating_point() or value.is_complex() or value.shape != x.shape[:1]:
        raise ValueError(
            f"lengths must be one whole number of frames for each of the {x.shape[0]} items, but "
            f"it is {value.dtype} with shape {tuple(value.shape)}"
        )
    if readable(value) and ((value < 0) | (value > x.shape[-1])).any():
        raise ValueError(
            f"lengths counts frames, from 0 to {x.shape[-1]}, not samples, but is {value.tolist()}"
        )
    return value.to(x.device, torch.int64, non_blocking=value.is_cpu)
