"""Fused CPU twins of the hot tensor functions that several models share.

Each has the signature of the function in `ops` that defines it, and falls back to that function
whenever `runtime.can_fuse` says no. Models call them unconditionally. A kernel with one
owner lives beside its definition, in a file whose name ends in `_kernel`.
"""

from typing import TYPE_CHECKING

from torchseg_var.compat import moved_names
from torchseg_var.kernels.clustering import lloyd, nearest
from torchseg_var.kernels.filters import separable_filter, solve_spectral
from torchseg_var.kernels.primal_dual import primal_dual, saddle_at
from torchseg_var.kernels.statistics import extremes, ring, robust_range, sample_positions

if not TYPE_CHECKING:  # which would let any misspelt name pass
    __getattr__ = moved_names(__name__)

__all__ = [
    "extremes",
    "lloyd",
    "nearest",
    "primal_dual",
    "ring",
    "robust_range",
    "saddle_at",
    "sample_positions",
    "separable_filter",
    "solve_spectral",
]
