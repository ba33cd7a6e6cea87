"""The linear echo canceller."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchive.kernels.recursions import KalmanSettings, KalmanState, kalman

_REACH = 30  # frames of 16 ms: an echo may be 300 ms late, and then ring for 180 ms


class EchoState(NamedTuple):
    """The playback's past frames, ``(batch, row, 2, freq)``, and the Kalman filter's state."""

    past: Tensor
    kalman: KalmanState


def initial_echo_state(like: Tensor, channels: int, speakers: int, bins: int) -> EchoState:
    """Return the state before any sound, with the batch size and the device of ``like``."""

    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(len(like), *shape, bins)

    taps = 2 * speakers * _REACH
    state = KalmanState(zeros(channels, taps, 2), zeros(taps), zeros(taps, 2), zeros(3))
    return EchoState(zeros(taps - 2 * speakers, 2), state)


def subtract_echo(
    heard: Tensor, played: Tensor, state: EchoState
) -> tuple[Tensor, Tensor, EchoState]:
    """Return ``heard`` less the echo, the power of what is thought to remain, and the new state.

    Args:
        heard: ``(batch, frame, channel, 2, freq)``
        played: ``(batch, 2 × frame, speaker, 2, freq)``, in frames half a hop apart. With whole
            hops, the aliasing of the subbands would leave the echo only about 10 dB down.
        state: from the last call
    """
    rows = torch.cat([state.past, played.flatten(1, 2)], 1)
    stride = 2 * int(played.shape[2])
    errors, residual, after = kalman(heard, rows, state.kalman, stride, KalmanSettings())
    return errors, residual, EchoState(rows[:, -int(state.past.shape[1]) :], after)
