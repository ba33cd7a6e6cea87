"""A talker's direction as a pilot, and as a test of an extracted signal."""

import math

import torch
from torch import Tensor

from torchive.functional.frames import InverseSpectrogram, Spectrogram
from torchive.stages.chunk import Chunk, SourceEstimate
from torchive.stages.guidance.kind import GuidanceKind
from torchive.stages.levels import power, ratio, resample

LEVEL = (0.0, -20.0, 20.0, 40.0)
"""The elevations in degrees that are tried for a talker whose own is not known."""

_SPEED_OF_SOUND = 343.0
_TOLERANCE = 12.0  # degrees by which the given direction may be off
_RATE = 16000
_SHARPNESS = 30.0


def unit_vector(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Return ``(..., 3)`` vectors from the array towards directions given in degrees."""
    azimuth, elevation = torch.broadcast_tensors(azimuth.deg2rad(), elevation.deg2rad())
    flat = elevation.cos()
    return torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), elevation.sin()], -1)


def steering_vectors(array: Tensor, toward: Tensor, frequencies: Tensor) -> Tensor:
    """Return how plane waves reach the microphones, ``(freq, direction, channel)``.

    Args:
        array: ``(channel, 3)`` in metres
        toward: ``(direction, 3)`` unit vectors
        frequencies: ``(freq,)`` in hertz
    """
    phase = 2 * math.pi * frequencies[:, None, None] * (toward @ array.T / _SPEED_OF_SOUND)
    return torch.polar(torch.ones_like(phase), phase)


def steered_response(array: Tensor, toward: Tensor, mixing: Tensor, frequencies: Tensor) -> Tensor:
    """Return how well the phases of ``(freq, channel)`` mixing vectors fit each direction.

    It is 1 for a plane wave from there, and near 0 for unrelated phases.
    """
    used = ((frequencies > 200) & (frequencies < 7000)).nonzero()[::2, 0]
    phases, count = mixing.cpu()[used].sgn().to(torch.complex64), len(array)
    response = power(steering_vectors(array, toward, frequencies[used]).conj() @ phases[..., None])
    total = (response[..., 0] - power(phases).sum(1, keepdim=True)).sum(0)
    return total / (max(len(used), 1) * count * (count - 1))


class Bearing:
    """A direction from an array, on a grid of the directions that it competes with.

    Args:
        array: ``(channel, 3)`` in metres
        azimuth: in degrees
        elevation: in degrees, or ``None`` for about level with the array
    """

    def __init__(self, array: Tensor, azimuth: float, elevation: float | None) -> None:
        self.array = array.float()
        turns = torch.arange(0.0, 360, 6)
        if elevation is None:
            heights = own = torch.tensor(LEVEL)
        else:
            own = torch.tensor([float(elevation)])
            heights = own + torch.tensor([0.0, -10, 10, -40, 40])
        self.grid = unit_vector(azimuth % 360 + turns, heights[:, None])  # (height, turn, 3)
        given = unit_vector(torch.tensor(azimuth % 360.0), own)
        distance = torch.cdist(self.grid.flatten(0, 1), given).amin(1)
        self.near = distance <= math.radians(_TOLERANCE + 1)

    def fit(self, mixing: Tensor, frequencies: Tensor) -> float:
        """Return how surely a source with ``(freq, channel)`` mixing vectors lies this way.

        It is at most 1, and near or below 0 for a source that is elsewhere.
        """
        response = steered_response(self.array, self.grid.flatten(0, 1), mixing, frequencies)
        return float(2 * response[self.near].max() - response.max())

    def occupancy(self, x: Tensor, frequencies: Tensor) -> float:
        """Return the share of the frames of ``(freq, channel, time)`` that point about this way.

        Frames count by how clearly they point anywhere, so that diffuse noise counts little.
        """
        phases, frequencies = x[::8].cpu().sgn().to(torch.complex64), frequencies[::8]
        toward = self.grid[:, ::2].flatten(0, 1)
        response = torch.zeros(len(toward), x.shape[-1])
        steering = steering_vectors(self.array, toward, frequencies).conj()
        for vectors, phase in zip(steering, phases, strict=True):
            response += power(vectors @ phase)
        peak, best = response.max(0)
        clarity = (peak - response.mean(0)).square()
        return float(ratio((clarity * ~self._far(toward)[best]).sum(), clarity.sum()))

    def _far(self, toward: Tensor) -> Tensor:
        """Mark what the array can tell from the given direction. A mirror image is not far."""
        apart = ((toward - self.grid[0, 0]) @ self.array.T).norm(dim=1)
        return apart > 0.4 * torch.linalg.matrix_norm(self.array, 2)

    def mask(self, waveform: Tensor, sample_rate: int, channel: int) -> Tensor:
        """Return one channel of ``(channel, time)`` without what arrives from other directions.

        It sounds poor, but the talker dominates it. The frames are short, so that each has a
        chance to hold one talker's direct sound.
        """
        samples = waveform.shape[1]
        rate = min(sample_rate, _RATE)
        waveform = resample(waveform.cpu(), max(round(samples * rate / sample_rate), 1)).float()
        hop = max(rate // 62, 1)
        x = Spectrogram(4 * hop, hop)(waveform)
        masked = x[channel] * self._share(x, torch.fft.rfftfreq(4 * hop, 1 / rate))
        kept = InverseSpectrogram(4 * hop, hop)(masked, waveform.shape[1])
        return resample(kept, samples)

    def _share(self, x: Tensor, frequencies: Tensor) -> Tensor:
        """Return the chance that each point of ``(channel, freq, time)`` came from this way."""
        toward = torch.cat([self.grid[0, ::2], self.grid[1:, 0]])
        far = self._far(toward)
        if not far.any():
            return torch.ones(x.shape[1:])
        steering = steering_vectors(self.array, toward, frequencies).conj() / len(x)
        phases = x.sgn().transpose(0, 1)

        def chances(bins: slice) -> Tensor:
            return (_SHARPNESS * power(steering[bins] @ phases[bins])).softmax(1)

        # Each side is weighted towards its busiest directions: the talker's and the rival's.
        busy = chances(slice(len(phases) // 25, None, 8)).mean((0, 2)) ** 4
        sides = torch.stack([busy * ~far, busy * far])
        sides = ratio(sides, sides.sum(1, keepdim=True))
        both = torch.cat([sides @ chances(slice(k, k + 16)) for k in range(0, len(phases), 16)])
        return ratio(both[:, 0], both.sum(1))


class Direction(GuidanceKind):
    identifies = False

    def __init__(self, bearing: Bearing) -> None:
        self.bearing = bearing

    def signal(self, chunk: Chunk) -> Tensor:
        loudest = int(chunk.waveform.square().sum(1).argmax())
        kept = self.bearing.mask(chunk.waveform, chunk.rate, loudest)
        return chunk.module.analyze(kept.to(chunk.waveform)[None])[0].abs()

    def fit(self, chunk: Chunk, estimate: SourceEstimate) -> float:
        return self.bearing.fit(estimate.mixing, chunk.frequencies) / 0.2

    def accepts(self, chunk: Chunk, estimate: SourceEstimate) -> bool:
        # Judged on the mixture, since a filter steered at nobody still seems to fit.
        band = chunk.band
        return self.bearing.occupancy(chunk.x[band], chunk.frequencies[band]) > 0.02

    def doubt(self, chunk: Chunk, estimate: SourceEstimate) -> str:
        return (
            "nobody seems to speak from the given direction, so the output may be the wrong "
            "talker, or none. Azimuth turns from the array's x axis towards its y axis: check "
            "that, and the order of the microphones."
        )
