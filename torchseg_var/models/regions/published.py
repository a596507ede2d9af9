"""The parts that only the published algorithms of Bui, Park, Lou and Xin use."""

import torch
from torch import Tensor

from ... import kernels, ops
from ...kernels.variation import total_variation

PROXIMAL = 1e-8  # the paper's c
_INNER_TOL = 1e-6


def search(u: Tensor, cost: Tensor, weight: Tensor, quadratic: Tensor, iterations: int) -> Tensor:
    """Solve (3.10) or (4.6) by line search."""

    def value(x: Tensor) -> Tensor:
        fit = (x * (cost + quadratic / 2 * x)).flatten(1).sum(1)
        return ops.unsqueeze_like(fit + total_variation(x, weight, "periodic")[0], x)

    found = kernels.primal_dual_search(u, cost, weight, quadratic, iterations, _INNER_TOL)
    # A backtrack shortens the step so much that it can pass for convergence. Where that left the
    # objective higher, use all the iterations.
    rose = value(found) > value(u)
    if not rose.any():
        return found
    thorough = kernels.primal_dual_search(u, cost, weight, quadratic, iterations, 0.0)
    return torch.where(rose, thorough, found)


def relative_error(before: Tensor, after: Tensor) -> Tensor:
    """(6.4) for flat u `(B, M, n)`: the worst over its parts."""
    size = torch.maximum(before.norm(dim=2), after.norm(dim=2)).clamp(min=1e-16)
    return ((after - before).norm(dim=2) / size).amax(1)


def disc(like: Tensor, radius: float, shift: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The indicator `(B, 1, *S)` of a central ball, moved by `shift` along the last two axes.

    It shrinks, if need be, to a third of the longest side.
    """
    scale, square = min(1.0, max(like.shape[2:]) / 3 / radius), like.new_zeros(len(like), 1)
    for size, offset in zip(like.shape[2:], (0.0, *shift)[4 - like.ndim + 1 :], strict=True):
        axis = torch.arange(size, dtype=like.dtype, device=like.device)
        square = square.unsqueeze(-1) + (axis - max(size // 2 - 1, 0) - scale * offset) ** 2
    return (square <= (scale * radius) ** 2).to(like.dtype)
