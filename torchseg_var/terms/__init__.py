"""The terms of the region models: how a phase fits the image, and what its boundary costs."""

from .fits import AbsoluteError, Fit, Gaussian, SquaredError
from .histogram import Adaptive, Histogram
from .regularizers import AITV, TV, LogTV, Regularizer, TransformedL1

__all__ = [
    "AITV", "TV", "AbsoluteError", "Adaptive", "Fit", "Gaussian", "Histogram", "LogTV",
    "Regularizer", "SquaredError", "TransformedL1",
]  # fmt: skip
