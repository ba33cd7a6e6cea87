"""Every algorithm of Koldovský and Tichavský's paper, batched, for real or complex data."""

from torchive.algorithms.baselines import bell_sejnowski, fastica, mpdr, natural_gradient
from torchive.algorithms.contrasts import (
    contrast,
    contrast_gradient,
    joint_contrast,
    joint_contrast_gradient,
)
from torchive.algorithms.extraction import ogice, ogive
from torchive.algorithms.model import background, blocking_matrix, demixing_matrix, mixing_matrix
from torchive.algorithms.problems import Solution

__all__ = [
    "Solution",
    "background",
    "bell_sejnowski",
    "blocking_matrix",
    "contrast",
    "contrast_gradient",
    "demixing_matrix",
    "fastica",
    "joint_contrast",
    "joint_contrast_gradient",
    "mixing_matrix",
    "mpdr",
    "natural_gradient",
    "ogice",
    "ogive",
]
