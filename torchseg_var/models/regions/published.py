"""The parts that only the published algorithms of Bui, Park, Lou and Xin use."""

import torch
from torch import Tensor

PROXIMAL = 1e-8  # the paper's c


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
