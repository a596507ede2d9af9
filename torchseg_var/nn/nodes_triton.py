"""The functions of `nodes` in Triton. They have a gradient in all but the features."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchseg_var.kernels.trial import Draw, TritonForm, Variant
from torchseg_var.kernels.triton import launching
from torchseg_var.kernels.triton.launching import Pointer, kernel, locate
from torchseg_var.nn import nodes as definition
from torchseg_var.nn.nodes_autograd import Adjoints

_FEATURES = tl.constexpr(16)  # that one program pools; the products of a colour image fit
_NARROWER = tl.constexpr(4)  # a pooling program's columns are a block over this, for its registers


def _pooled(weights: Tensor, features: Tensor, nodes: int) -> Tensor:
    (batch, classes, rows, width), count = weights.shape, features.shape[1]
    sums = weights.new_empty(batch, classes, count, nodes, width)
    tiles = -(-count // _FEATURES.value) * launching.blocks(width * _NARROWER.value)
    sizes = (classes, count, nodes, rows, width)
    launching.launch(_pool, batch * classes * nodes * tiles, weights, features, sums, *sizes)
    return sums


def _spread_out(coefficients: Tensor, features: Tensor) -> Tensor:
    total = features.new_empty(*coefficients.shape[:2], *features.shape[2:])
    sizes = (*coefficients.shape[1:4], *features.shape[2:])
    launching.launch(
        _spread, launching.pixel_programs(total), coefficients, features, total, *sizes
    )
    return total


_PAIR = Adjoints(_pooled, _spread_out)
pool_rows, spread_rows = _PAIR.pool_rows, _PAIR.spread_rows


@triton.jit
def _place(row: tl.tensor, nodes: int, rows: int) -> tl.tensor:
    """Where a row lies among the nodes."""
    return (row * (nodes - 1)).to(tl.float32) / tl.maximum(rows - 1, 1)


@kernel
def _pool(
    weights: Pointer,
    features: Pointer,
    sums: Pointer,
    classes: int,
    count: int,
    nodes: int,
    rows: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    # Programs that share features are neighbours, so that they find them in the cache.
    k, rest = tl.program_id(0) % classes, tl.program_id(0) // classes
    strips = (width * _NARROWER + BLOCK - 1) // BLOCK
    groups = (count + _FEATURES - 1) // _FEATURES
    x = rest % strips * (BLOCK // _NARROWER) + tl.arange(0, BLOCK // _NARROWER)[None, :]
    j = rest // strips % groups * _FEATURES + tl.arange(0, _FEATURES)[:, None]
    node, sample = (
        rest // strips // groups % nodes,
        (rest // strips // groups // nodes).to(tl.int64),
    )
    weights += (sample * classes + k) * rows * width + x
    features += sample * count * rows * width
    valid, gaps = (j < count) & (x < width), tl.maximum(nodes - 1, 1)
    total = tl.full((_FEATURES, BLOCK // _NARROWER), 0.0, tl.float32)
    first, last = tl.maximum(node - 1, 0) * (rows - 1) // gaps, (node + 1) * (rows - 1) // gaps
    for row in range(first, tl.minimum(last + 1, rows)):
        share = tl.maximum(1 - tl.abs(_place(row, nodes, rows) - node), 0.0)
        weight = share * tl.load(weights + row * width, x < width, 0.0)
        total += weight * tl.load(features + ((j * rows + row) * width + x), valid, 0.0)
    tl.store(sums + (((sample * classes + k) * count + j) * nodes + node) * width + x, total, valid)


@kernel
def _spread(
    coefficients: Pointer,
    features: Pointer,
    result: Pointer,
    classes: int,
    count: int,
    nodes: int,
    rows: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    size = rows * width
    sample, pixel, valid = locate(size, BLOCK)
    place = _place(pixel // width, nodes, rows)
    node = tl.minimum(place.to(tl.int32), nodes - 1)
    share, has_next = place - node, valid & (node < nodes - 1)
    features += sample * count * size + pixel
    coefficients += node * width + pixel % width
    for k in range(classes):
        row = sample * classes + k
        total = tl.full((BLOCK,), 0.0, tl.float32)
        for j in range(count):
            entry = coefficients + (row * count + j) * nodes * width
            below, above = tl.load(entry, valid, 0.0), tl.load(entry + width, has_next, 0.0)
            total += (below + share * (above - below)) * tl.load(features + j * size, valid, 0.0)
        tl.store(result + row * size + pixel, total, valid)


def _variant(first: Tensor, features: Tensor, *args: Any) -> Variant | None:
    return None if features.requires_grad else ()


def _pool_example(function: Callable[..., Any], draw: Draw) -> Any:
    return function(draw.leaf(draw(2, 2, *draw.grids[2])), draw(2, 3, *draw.grids[2]), 3)


def _spread_example(function: Callable[..., Any], draw: Draw) -> Any:
    return function(draw.leaf(draw(2, 2, 3, 3, draw.grids[2][1])), draw(2, 3, *draw.grids[2]))


FORMS = [
    TritonForm(pool_rows, definition.pool_rows, _variant, [()], _pool_example, True),
    TritonForm(spread_rows, definition.spread_rows, _variant, [()], _spread_example, True),
]
