"""Layers that put a solver after a network: logits in, logits out."""

from .refined import Refined
from .solver_layer import SolverLayer
from .tv_layer import TVLayer

__all__ = ["Refined", "SolverLayer", "TVLayer"]
