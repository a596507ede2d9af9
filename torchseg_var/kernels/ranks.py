"""Quantiles without a sort."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchseg_var.kernels.lanes import LANES, count_below, item, load, put
from torchseg_var.kernels.runtime import Array, array, kernel, twin
from torchseg_var.ops import statistics


@twin(statistics.order_statistics)
def order_statistics(values: Tensor, ranks: Sequence[int]) -> Tensor:
    """`ops.statistics.order_statistics`, for floats."""
    floats = array(values)
    keys = _in_order(floats.view(f"i{floats.itemsize}"))
    found = np.empty((*floats.shape[:-1], len(ranks)), keys.dtype)
    _bisect(keys.reshape(-1, keys.shape[-1]), np.array(ranks), found.ravel(), 8 * keys.itemsize)
    return torch.from_numpy(_in_order(found).view(floats.dtype))


def quantiles(values: Tensor, *shares: float) -> tuple[Tensor, ...]:
    """The nearest values below which these shares of the last axis lie."""
    ranks = [round(share * (values.shape[-1] - 1)) for share in shares]
    return order_statistics(values, ranks).unbind(-1)


def _in_order(bits: Array) -> Array:
    """The bits of floats as integers that sort as they do. It is its own inverse."""
    return bits ^ ((bits >> (8 * bits.itemsize - 1)) & np.iinfo(bits.dtype).max)


@kernel
def _bisect(keys: Array, ranks: Array, found: Array, bits: int) -> None:
    """Bit by bit, find the largest integer that has at most `rank` keys below it."""
    rows, size = keys.shape
    for entry in range(rows * ranks.size):
        first, rank = entry // ranks.size * size, item(ranks, entry % ranks.size)
        answer = -1 << (bits - 1)
        for bit in range(bits - 1, -1, -1):
            trial, below = 0 if bit == bits - 1 else answer + (1 << bit), 0
            whole = size - size % LANES
            for i in range(first, first + whole, LANES):
                below += count_below(load(keys, i, LANES), trial, LANES)
            below += count_below(load(keys, first + whole, size - whole), trial, size - whole)
            answer = trial if below <= rank else answer
        put(found, entry, answer)
