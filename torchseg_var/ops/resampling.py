"""Moving between a grid and a coarser one that covers the same extent."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor


def coarsen(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The mean of `(B, C, *S)` over each cell of `grid`. Axes of size 1 broadcast, and stay."""
    size = [min(n, m) for n, m in zip(x.shape[2:], grid, strict=True)]
    if all(n == 2 * m for n, m in zip(x.shape[2:], size, strict=True)):  # a pyramid's usual case
        for axis in range(2, x.ndim):
            even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
            x = (even + odd).mul_(0.5)
    return x if size == list(x.shape[2:]) else F.interpolate(x, size, mode="area")


def refine(x: Tensor, grid: Sequence[int]) -> Tensor:
    """Interpolate `(B, C, *S)` linearly onto `grid`."""
    mode = "bilinear" if x.ndim == 4 else "trilinear"
    return x if tuple(grid) == x.shape[2:] else F.interpolate(x, tuple(grid), mode=mode)
