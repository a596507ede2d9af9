"""Polynomials of low degree on an image's grid, in Chebyshev's basis."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var.kernels.statistics import unravel


class Polynomials(NamedTuple):
    """The polynomials of total degree 1 to `degree`, as products of one factor per axis."""

    factors: tuple[Tensor, ...]  # per axis (B, size, degree + 1)
    powers: tuple[tuple[int, ...], ...]  # per polynomial, its degree along each axis

    @staticmethod
    def around(like: Tensor, positions: Tensor, degree: int) -> "Polynomials":
        """Those scaled to the box around flat `positions` `(B, n)`, and constant beyond it."""
        factors, shape = [], like.shape[2:]
        for size, index in zip(shape, unravel(positions, shape), strict=True):
            low, high = index.amin(1, keepdim=True), index.amax(1, keepdim=True)
            x = torch.arange(size, device=like.device, dtype=like.dtype)
            angle = ((2 * x - low - high) / (high - low).clamp(min=1)).clamp(-1, 1).acos()
            factors.append(torch.stack([(n * angle).cos() for n in range(degree + 1)], 2))
        ranges = [range(min(degree + 1, size)) for size in shape]
        powers = tuple(p for p in itertools.product(*ranges) if 0 < sum(p) <= degree)
        return Polynomials(tuple(factors), powers or ((0,) * len(shape),))  # for a single pixel

    def at(self, positions: Tensor) -> Tensor:
        """Their values `(B, len(powers), n)` at flat positions."""
        indices = unravel(positions, [factor.shape[1] for factor in self.factors])
        first, *others = (
            factor.mT.gather(2, index[:, None].expand(-1, factor.shape[2], -1))
            for factor, index in zip(self.factors, indices, strict=True)
        )
        values = torch.stack([first[:, p[0]] for p in self.powers], 1)
        for axis, other in enumerate(others, 1):
            values *= torch.stack([other[:, p[axis]] for p in self.powers], 1)
        return values

    def combine(self, coefficients: Tensor) -> Tensor:
        """Their sum `(B, 1, *S)` on the whole grid, under coefficients `(B, len(powers))`."""
        *leading, last = (
            torch.stack([factor[..., p[axis]] for p in self.powers], 2)
            for axis, factor in enumerate(self.factors)
        )
        rows = coefficients[:, None]
        for factor in leading:
            rows = (rows[:, :, None] * factor[:, None]).flatten(1, 2)
        return (rows @ last.mT).view(len(rows), 1, *[factor.shape[1] for factor in self.factors])
