"""Fused soft histograms and table look-ups."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseg_var.kernels.devices import ported
from torchseg_var.kernels.lanes import (
    LANES,
    SHORT_TABLE,
    any_set,
    convert,
    gather,
    item,
    least,
    load,
    most,
    ones,
    put,
    scatter_pairs,
    store,
    truncate,
)
from torchseg_var.kernels.runtime import (
    Array,
    array,
    empty,
    inline,
    kernel,
    planes,
    run,
    split,
    twin,
    vectors,
)
from torchseg_var.terms.histogram import tables

_TRITON = "torchseg_var.terms.histogram.tables_triton"
_RUN = 1 << 13  # pixels counted in the image's precision, before they join a float64 total


@twin(ported(tables.histogram, _TRITON))
def histogram(
    image: Tensor, probs: Tensor, mask: Tensor | None, span: tuple[float, float], nodes: int
) -> Tensor:
    """`tables.histogram`."""
    pixels, weights = planes(image), planes(probs)
    inputs = (pixels, _grid(pixels, span, nodes), _inside(mask), weights)
    spans, (batch, channels, _) = _spans(pixels), pixels.shape
    parts = np.zeros((len(spans), batch, max(weights.shape[1], 2), channels, nodes))

    def count(part: int, first: int, last: int, start: int, stop: int) -> None:
        pairs = vectors(parts[0, 0].size, image.dtype)
        _count(first, last, start, stop, *inputs, parts[part], pairs)

    run(count, [(part, *piece) for part, piece in enumerate(spans)])
    return torch.from_numpy(parts.sum(0).astype(pixels.dtype))


@twin(ported(tables.look_up, _TRITON))
def look_up(
    image: Tensor,
    table: Tensor,
    span: tuple[float, float],
    cap: Tensor | None,
    mask: Tensor | None = None,
) -> Tensor:
    """`tables.look_up`."""
    batch, phases, _, nodes = table.shape
    result = empty((batch, phases, *image.shape[2:]), image.dtype)
    pixels, values = planes(image), array(table)
    lines = vectors(values.size // nodes * 2 * -(-max(nodes, SHORT_TABLE) // LANES), image.dtype)
    lines = lines.reshape(*values.shape[:3], 2, -1)
    lines[..., 0, :nodes], lines[..., 1, : nodes - 1] = values, values[..., 1:] - values[..., :-1]
    caps = np.empty(0, pixels.dtype) if cap is None else array(cap)
    inputs = (pixels, _grid(pixels, span, nodes), _inside(mask), lines, caps, planes(result))

    def fill(first: int, last: int, start: int, stop: int) -> None:
        _look_up(first, last, start, stop, *inputs, vectors(phases, image.dtype))

    run(fill, _spans(pixels))
    return result


def _spans(pixels: Array) -> list[tuple[int, ...]]:
    """Per thread, a range of samples and a range of pixels."""
    batch, _, count = pixels.shape
    if batch >= torch.get_num_threads():
        return [(*samples, 0, count) for samples in split(batch, 4 * pixels.size)]
    return [(0, batch, *piece) for piece in split(count, 4 * pixels.size)]


def _inside(mask: Tensor | None) -> Array:
    return np.ones(0, np.int8) if mask is None else array(mask).view(np.int8).ravel()


def _grid(pixels: Array, span: tuple[float, float], nodes: int) -> Array:
    return np.array([span[0], (nodes - 1) / (span[1] - span[0]), nodes - 2], pixels.dtype)


@inline
def _locate(pixels: Array, first: int, n: int, grid: Array) -> Any:
    """For `n` values, the lower node and the share of the upper one."""
    position = (load(pixels, first, n) - item(grid, 0)) * item(grid, 1)
    node = truncate(least(most(position, 0), item(grid, 2)))
    return node, position - convert(node, pixels)


@inline
def _masked(values: Any, inside: Array, first: int, n: int, like: Array) -> Any:
    return values * convert(load(inside, first, n), like) if inside.size else values


@kernel
def _count(
    first: int,
    last: int,
    start: int,
    stop: int,
    pixels: Array,
    grid: Array,
    inside: Array,
    probs: Array,
    counts: Array,
    pairs: Array,
) -> None:
    """`pairs` has a vector per node, which collects shares for that node and for the next in turn.

    Most vectors of pixels belong to one or two phases, and cost nothing in the others.
    """
    _, phases, channels, nodes = counts.shape
    _, given, count = probs.shape
    for b in range(first, last):
        for i in range(start, stop, LANES):
            for k in range(phases):
                weight = load(probs, (b * given + k * (given > 1)) * count + i, stop - i)
                if (given == 1) & (k == 0):
                    weight = ones(probs, stop - i) - weight
                weight = _masked(weight, inside, b * count + i, stop - i, probs)
                for c in range(channels * any_set(weight)):
                    node, share = _locate(pixels, (b * channels + c) * count + i, stop - i, grid)
                    table, upper = (k * channels + c) * nodes * LANES, weight * share
                    scatter_pairs(pairs, table, node, weight - upper, upper)
            if (i + LANES >= stop) | ((i + LANES - start) % _RUN == 0):
                _empty_into(counts, b * pairs.shape[0], pairs)


@inline
def _empty_into(counts: Array, first: int, pairs: Array) -> None:
    upper = 0.0
    for node in range(pairs.shape[0]):
        own, upper = upper, 0.0
        for at in range(node * LANES, (node + 1) * LANES, 2):
            own, upper = own + item(pairs, at), upper + item(pairs, at + 1)
        put(counts, first + node, item(counts, first + node) + own)
        store(pairs, node * LANES, LANES, load(pairs, 0, 0))


@kernel
def _look_up(
    first: int,
    last: int,
    start: int,
    stop: int,
    pixels: Array,
    grid: Array,
    inside: Array,
    lines: Array,
    caps: Array,
    costs: Array,
    sums: Array,
) -> None:
    """`lines` holds each node's value, and the rise to the next node."""
    _, phases, channels, _, nodes = lines.shape
    count, zero = pixels.shape[2], load(sums, 0, 0)
    for b in range(first, last):
        for i in range(start, stop, LANES):
            cheapest = zero
            for c in range(channels):
                node, share = _locate(pixels, (b * channels + c) * count + i, stop - i, grid)
                for k in range(phases):
                    row = ((b * phases + k) * channels + c) * 2 * nodes
                    rise = gather(lines, row + nodes, nodes, node)
                    cost = gather(lines, row, nodes, node) + share * rise
                    if c:
                        cost += load(sums, k * LANES, LANES)
                    store(sums, k * LANES, LANES, cost)
                    if phases > 1:
                        cheapest = least(cheapest, cost) if k else cost
            for k in range(phases):
                cost = load(sums, k * LANES, LANES)
                if caps.size:
                    cost = least(most(cost - cheapest, -item(caps, b)), item(caps, b))
                cost = _masked(cost, inside, b * count + i, stop - i, costs)
                store(costs, (b * phases + k) * count + i, stop - i, cost)
