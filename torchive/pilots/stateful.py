"""The interface of a user's causal pilot network, online and in a live stream."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

CausalCall = Callable[[nn.Module, Tensor, Tensor, Any], tuple[Tensor, Any]]


def causal_call(network: nn.Module) -> CausalCall:
    """Return how to call ``network(mixture, estimate, state)``, or one that takes no state.

    A network with a ``state`` argument gets None at first, and returns the pilot and its new state.
    """
    if not isinstance(network, nn.Module):
        raise TypeError(f"pilot_network must be an nn.Module, not {type(network)}")
    return _with_state if "state" in inspect.signature(network.forward).parameters else _without


def _with_state(network: nn.Module, mixture: Tensor, estimate: Tensor, state: Any) -> Any:
    result = network(mixture, estimate, state=state)
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(
            f"{type(network).__name__} takes a state, so it must return (pilot, state), "
            f"not a {type(result).__name__}"
        )
    return result


def _without(network: nn.Module, mixture: Tensor, estimate: Tensor, state: Any) -> Any:
    return network(mixture, estimate), None
