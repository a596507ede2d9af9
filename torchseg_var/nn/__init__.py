"""Layers that put a solver after a network: logits in, logits out."""

from .refined import Refined
from .solver_layer import SolverLayer

__all__ = ["Refined", "SolverLayer"]
