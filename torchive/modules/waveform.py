"""The extractor between an STFT and its inverse."""

import math
from os import PathLike
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchive._arguments import MAX_CHANNELS
from torchive.extractor import OGIVEExtractor
from torchive.functional.frames import InverseSpectrogram, Spectrogram
from torchive.functional.stft import STFT
from torchive.kernels.plain import frame_mask
from torchive.modules.dereverberator import Dereverberator, dereverberate
from torchive.modules.postfilter import PostFilter, least_gain

Denoise = bool | str | PathLike[str] | PostFilter
_Count = TypeVar("_Count", int, Tensor)


class WaveformExtractor(nn.Module):
    """Extract a talker from waveforms, differentiably.

    Args:
        extractor: by default the shipped model. Its parameters are shared, not copied.
        sample_rate: of the waveforms, in hertz
        window: in seconds; by default the one that the extractor was made for, or 0.256
        hop: in seconds; by default the one that the extractor was made for, or a quarter window
        dereverb: remove the late reverberation first; True, or your own ``Dereverberator``
        denoise: end with a post-filter; True for the shipped one, or a ``PostFilter`` or its path
        max_attenuation: in dB, the most by which the post-filter turns anything down
    """

    def __init__(
        self,
        extractor: OGIVEExtractor | None = None,
        sample_rate: int = 16000,
        *,
        window: float | None = None,
        hop: float | None = None,
        dereverb: bool | Dereverberator = False,
        denoise: Denoise = False,
        max_attenuation: float | None = None,
    ) -> None:
        super().__init__()
        if extractor is None:
            extractor = OGIVEExtractor.from_pretrained()
        self.stft = _choose_stft(extractor.stft, sample_rate, window, hop)
        if extractor.stft is not None and extractor.stft.sample_rate != sample_rate:
            extractor = extractor.at_rate(sample_rate)
        self.extractor = extractor
        self.dereverberator = choose_dereverberator(dereverb)
        self.postfilter = choose_postfilter(denoise, max_attenuation)
        self.max_attenuation = max_attenuation
        n_fft, hop_length = self.stft.n_fft, self.stft.hop_length
        self.spectrogram = Spectrogram(n_fft, hop_length)
        self.inverse = InverseSpectrogram(n_fft, hop_length)
        # With a long hop the last samples can lie under the very edge of the last window, where
        # the inverse divides by almost nothing. This many zeros then bring in one more frame.
        self._tail = max(hop_length - math.ceil(n_fft / 4), 0)

    def forward(
        self,
        waveform: Tensor,
        pilot: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mixing: Tensor | None = None,
    ) -> Tensor:
        """Return the talker as the reference microphone hears them, ``(batch, time)``.

        Args:
            waveform: ``(batch, channel, time)``
            pilot: ``(batch, frame)`` or ``(batch, freq, frame)``, framed as :meth:`analyze` does
            lengths: ``(batch,)``, each item's samples. The output is zero after them.
            initial_mixing: ``(batch, freq, channel)``
        """
        check_waveform(waveform)
        waveform = waveform if waveform.dtype == torch.float64 else waveform.float()
        rate, frames = self.stft.sample_rate, None
        if lengths is not None:
            lengths = _check_lengths(lengths, waveform)
            inside = frame_mask(lengths, waveform.shape[-1])[:, None]
            waveform, frames = torch.where(inside, waveform, 0), self.frames(lengths)
        if self.dereverberator is not None:
            waveform = dereverberate(self.dereverberator, waveform, rate, lengths)
            waveform = waveform if lengths is None else waveform * inside

        inputs = self.analyze(waveform), pilot, frames, initial_mixing
        if self.postfilter is None:
            return self._waveform(self.extractor(*inputs), waveform.shape[-1], lengths)
        found = self.extractor.solve(*inputs)
        talker = self._waveform(found.output, waveform.shape[-1], lengths)
        heard = waveform.gather(1, found.reference[:, None, None].expand_as(talker[:, None]))[:, 0]
        return self.postfilter(
            talker,
            heard - talker,
            rate,
            lengths=lengths,
            dereverb=self.dereverberator is not None,
            max_attenuation=self.max_attenuation,
        )

    def _waveform(self, output: Tensor, samples: int, lengths: Tensor | None) -> Tensor:
        if lengths is None:
            return self.synthesize(output, samples)
        valid = frame_mask(self.frames(lengths), output.shape[-1])
        return torch.where(frame_mask(lengths, samples), self.inverse(output, samples, valid), 0)

    def analyze(self, waveform: Tensor) -> Tensor:
        """Return the STFT in the extractor's layout. Frame ``n`` is centred on ``n`` hops.

        ``(batch, channel, time)`` gives ``(batch, freq, channel, frame)``, and ``(batch, time)``
        gives ``(batch, freq, frame)``, the shape of a pilot.
        """
        if waveform.dtype != torch.float64:
            waveform = waveform.float()
        x = self.spectrogram(pad(waveform, (0, self._tail)) if self._tail else waveform)
        return x.transpose(-3, -2) if waveform.ndim == 3 else x

    def synthesize(self, spectrogram: Tensor, samples: int) -> Tensor:
        """Turn ``(batch, freq, frame)`` back into ``(batch, samples)``."""
        return self.inverse(spectrogram, samples)

    def frames(self, samples: _Count) -> _Count:
        """Return how many frames :meth:`analyze` makes of so many samples."""
        return 1 + (samples + self._tail) // self.stft.hop_length


def choose_dereverberator(dereverb: bool | Dereverberator) -> Dereverberator | None:
    """Return the module that a ``dereverb`` argument stands for."""
    if isinstance(dereverb, nn.Module):
        return dereverb
    return Dereverberator() if dereverb else None


def choose_postfilter(denoise: Denoise, max_attenuation: float | None) -> PostFilter | None:
    """Return the module that a ``denoise`` argument stands for."""
    least_gain(max_attenuation)
    if isinstance(denoise, nn.Module):
        return denoise
    if not denoise:
        if max_attenuation is not None:
            raise ValueError("max_attenuation limits the post-filter, so it needs denoise too")
        return None
    with torch.random.fork_rng([]):  # initial weights should not use up the caller's seed
        return PostFilter.from_pretrained(denoise if isinstance(denoise, str | PathLike) else None)


def _choose_stft(
    made_for: STFT | None, sample_rate: int, window: float | None, hop: float | None
) -> STFT:
    if made_for is None:
        window = STFT.window if window is None else window
        return STFT(sample_rate, window, window / 4 if hop is None else hop)
    for name, asked in (("window", window), ("hop", hop)):
        if asked is not None and not math.isclose(asked, getattr(made_for, name)):
            raise ValueError(
                f"{name}={asked} s does not match the extractor, which was made for a window of "
                f"{made_for.window} s and a hop of {made_for.hop} s. Leave {name} out, or train "
                "an extractor for that STFT."
            )
    return STFT(sample_rate, made_for.window, made_for.hop)


def check_waveform(waveform: Tensor) -> None:
    shape = tuple(waveform.shape)
    if not waveform.is_floating_point():
        hint = "Convert it to float32."
        if waveform.is_complex():
            hint = "A complex STFT goes to OGIVEExtractor instead."
        elif waveform.dtype != torch.bool:
            half = 2 ** (8 * waveform.element_size() - 1)
            centred = "waveform" if waveform.dtype.is_signed else f"(waveform - {half}.0)"
            hint = f"Scale integer samples to lie from -1 to 1: pass {centred} / {half}."
        raise TypeError(f"expected a real floating-point waveform, not {waveform.dtype}. {hint}")
    if waveform.ndim != 3:
        raise ValueError(
            f"expected (batch, channel, time), but the shape is {shape}. "
            "For one recording, pass waveform[None]."
        )
    if shape[1] > MAX_CHANNELS:
        raise ValueError(
            f"expected (batch, channel, time), but shape {shape} would mean {shape[1]} "
            f"microphones, and the limit is {MAX_CHANNELS}. If time comes before channel, "
            "pass waveform.transpose(-2, -1)."
        )
    if shape[2] == 0:
        raise ValueError(f"the waveform has no samples: its shape is {shape}")


def _check_lengths(lengths: Tensor, waveform: Tensor) -> Tensor:
    lengths = torch.as_tensor(lengths, device=waveform.device)
    if lengths.shape != waveform.shape[:1] or lengths.is_floating_point():
        raise ValueError(
            f"lengths must hold a whole number of samples for each of the {len(waveform)} items, "
            f"but it is {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    return lengths.clamp(0, waveform.shape[-1])
