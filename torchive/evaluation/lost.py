"""How much of a target's speech is missing from an output."""

import numpy as np

_FRAME = 0.032  # This is the length of an STFT frame, in seconds.
_SEGMENT = 0.25  # Speech is judged in segments of this many seconds, about a syllable.
_LOST = -10  # A segment is lost if it comes out this many dB down.
_SPEECH_RANGE = 35  # A segment further below the target's loudest, in dB, is a pause.
_DECAY = 15  # A segment this many dB below the one before it is only reverberation.
_LOUD_RANGE = 10  # The output's level is measured within this many dB of its loudest second.
_SAME_LEVEL = 6  # An output within this many dB of the microphone's level is taken as it is.


def lost(output: np.ndarray, target: np.ndarray, microphone: np.ndarray, rate: int) -> float:
    """Return the share of the target's speaking time in which the output lacks that speech.

    Each time-frequency bin counts up to the target's own magnitude, whatever its phase. So
    turning any part of the output down can only raise the score, and loud noise in other bins
    does not stand in for speech.
    """
    count = max(round(len(target) / rate / _SEGMENT), 1)
    segments = list(
        zip(*(np.array_split(x, count) for x in (output, target, microphone)), strict=True)
    )
    gain = _gain([(got, heard) for got, _, heard in segments], rate)
    kept, energy = np.zeros((2, count))
    for i, (got, said, _) in enumerate(segments):
        got, said = _magnitudes(got, rate) / gain, _magnitudes(said, rate)
        kept[i], energy[i] = np.vdot(np.minimum(got, said), said), np.vdot(said, said)
    is_speech = energy > energy.max() * 10 ** (-_SPEECH_RANGE / 10)
    is_speech[1:] &= energy[1:] > energy[:-1] * 10 ** (-_DECAY / 10)
    return float(np.mean(kept[is_speech] < energy[is_speech] * 10 ** (_LOST / 20)))


def _gain(segments: list[tuple[np.ndarray, np.ndarray]], rate: int) -> float:
    """Return the gain of an output that is louder or quieter than the microphone throughout.

    It is measured in the second that the output passes best, so removed sound does not lower it.
    """
    spectra = ((_magnitudes(got, rate), _magnitudes(heard, rate)) for got, heard in segments)
    sums = np.transpose([(np.vdot(got, got), np.vdot(got, heard)) for got, heard in spectra])
    energy, shared = (np.convolve(row, np.ones(round(1 / _SEGMENT))) for row in sums)
    is_loud = (energy > energy.max() * 10 ** (-_LOUD_RANGE / 10)) & (shared > 0)
    gain = (energy[is_loud] / shared[is_loud]).max() if is_loud.any() else 1.0
    return float(gain) if abs(20 * np.log10(gain)) > _SAME_LEVEL else 1.0


def _magnitudes(segment: np.ndarray, rate: int) -> np.ndarray:
    size = round(_FRAME * rate)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(segment, size // 2 + 1), size)
    return np.abs(np.fft.rfft(frames[:: size // 2] * np.hanning(size)))
