"""Pure functions: the equations of independent vector extraction, framing and overlap-add."""

from torchive.functional.equations import (
    apply_filter,
    covariance,
    gradient,
    gradient_step,
    implicit_step,
    mixing_vector,
    separating_vector,
    step_metric,
    switch_criterion,
    tanh_score,
)

__all__ = [
    "apply_filter",
    "covariance",
    "gradient",
    "gradient_step",
    "implicit_step",
    "mixing_vector",
    "separating_vector",
    "step_metric",
    "switch_criterion",
    "tanh_score",
]
