"""The functions of `nodes`, fused. They have a gradient in all but the features."""

from typing import Any

from torch import Tensor

from torchseg_var.kernels.runtime import Array, array, empty, inline, kernel, run, split
from torchseg_var.nn.nodes_autograd import Adjoints

_BLOCK = 512  # pixels of a row; the features of so many stay in the cache for all classes


def _pooled(weights: Tensor, features: Tensor, nodes: int) -> Tensor:
    sums = weights.new_zeros(*weights.shape[:2], features.shape[1], nodes, weights.shape[3])
    spans = split(len(weights), weights.numel() * features.shape[1])
    run(_pool, spans, array(weights), array(features), array(sums))
    return sums


def _spread_out(coefficients: Tensor, features: Tensor) -> Tensor:
    total = empty((*coefficients.shape[:2], *features.shape[2:]), features.dtype)
    spans = split(len(total), total.numel() * features.shape[1])
    run(_spread, spans, array(coefficients), array(features), array(total))
    return total


_PAIR = Adjoints(_pooled, _spread_out)
pool_rows, spread_rows = _PAIR.pool_rows, _PAIR.spread_rows


@inline
def _between(y: int, features: Array, nodes: int) -> tuple[int, Any, Any]:
    """The node at or before row y, its weight there, and that of the next node."""
    place = y * (nodes - 1) / max(features.shape[2] - 1, 1)
    node = min(int(place), nodes - 2)
    return node, features.dtype.type(node + 1 - place), features.dtype.type(place - node)


@kernel
def _pool(first: int, last: int, weights: Array, features: Array, sums: Array) -> None:
    for b in range(first, last):
        for start in range(0, features.shape[3], _BLOCK):
            for y in range(features.shape[2]):
                node, near, far = _between(y, features, sums.shape[3])
                for k in range(weights.shape[1]):
                    row = weights[b, k, y, start : start + _BLOCK]
                    for j in range(features.shape[1]):
                        feature = features[b, j, y, start:]
                        before, after = sums[b, k, j, node, start:], sums[b, k, j, node + 1, start:]
                        for x in range(len(row)):
                            product = row[x] * feature[x]
                            before[x] += near * product
                            after[x] += far * product


@kernel
def _spread(first: int, last: int, terms: Array, features: Array, total: Array) -> None:
    for b in range(first, last):
        for start in range(0, features.shape[3], _BLOCK):
            for y in range(features.shape[2]):
                node, near, far = _between(y, features, terms.shape[3])
                for k in range(total.shape[1]):
                    row = total[b, k, y, start : start + _BLOCK]
                    for x in range(len(row)):
                        row[x] = 0
                    for j in range(features.shape[1]):
                        feature = features[b, j, y, start:]
                        before = terms[b, k, j, node, start:]
                        after = terms[b, k, j, node + 1, start:]
                        for x in range(len(row)):
                            row[x] += (near * before[x] + far * after[x]) * feature[x]
