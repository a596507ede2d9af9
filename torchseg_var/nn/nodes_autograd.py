"""The gradients of the fused forms of `nodes`: pooling and spreading are each other's adjoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Adjoints(NamedTuple):
    """One backend's two kernels, which take contiguous tensors and record no gradient."""

    pool: Callable[[Tensor, Tensor, int], Tensor]
    spread: Callable[[Tensor, Tensor], Tensor]

    def pool_rows(self, weights: Tensor, features: Tensor, nodes: int) -> Tensor:
        """`nodes.pool_rows`, with a gradient in the weights."""
        return _Pool.apply(weights.contiguous(), features.contiguous(), nodes, self)

    def spread_rows(self, coefficients: Tensor, features: Tensor) -> Tensor:
        """`nodes.spread_rows`, with a gradient in the coefficients."""
        return _Spread.apply(coefficients.contiguous(), features.contiguous(), self)


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, features: Tensor, nodes: int, pair: Adjoints) -> Tensor:
        ctx.save_for_backward(features)
        ctx.pair = pair
        return pair.pool(weights, features, nodes)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.pair.spread_rows(grad, *ctx.saved_tensors), None, None, None


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, features: Tensor, pair: Adjoints) -> Tensor:
        ctx.save_for_backward(features)
        ctx.pair, ctx.nodes = pair, coefficients.shape[3]
        return pair.spread(coefficients, features)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pair.pool_rows(grad, ctx.saved_tensors[0], ctx.nodes), None, None
