"""Fused k-means."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.kernels.devices import ported
from torchseg_var.kernels.lanes import LANES, convert, item, least, load, ones, put, store, total
from torchseg_var.kernels.runtime import (
    Array,
    array,
    empty,
    inline,
    kernel,
    planes,
    quiet,
    run,
    split,
    twin,
    vectors,
)
from torchseg_var.ops import clustering as definition

_BLOCK = 4096  # points summed in their own precision, before they join a float64 total


@twin(ops.nearest)
def nearest(image: Tensor, centres: Tensor) -> Tensor:
    """`ops.nearest`."""
    labels, pixels = empty((len(image), *image.shape[2:]), torch.int32), planes(image)
    outputs = (planes(labels, 1), np.empty((0, 0), pixels.dtype))
    run(_assign, split(pixels.shape[2], pixels.size), pixels, array(centres), *outputs)
    return labels


@twin(definition.nearest_errors)
def nearest_errors(points: Tensor, centres: Tensor) -> Tensor:
    """`ops.clustering.nearest_errors`."""
    values = array(points)
    errors = np.empty(values.shape[::2], values.dtype)
    _assign(0, values.shape[2], values, array(centres), np.empty((0, 0), np.int32), errors)
    return torch.from_numpy(errors)


@twin(ported(ops.lloyd, "torchseg_var.kernels.triton.clustering"))
def lloyd(points: Tensor, centres: Tensor, iterations: int) -> Tensor:
    """`ops.lloyd`."""
    values, moved = array(points), array(centres).copy()

    def iterate(first: int, last: int) -> None:
        sums = np.zeros((moved.shape[1], moved.shape[2] + 1))
        _lloyd(first, last, values, moved, iterations, vectors(sums.size, points.dtype), sums)

    run(iterate, split(len(values), values.size * iterations))
    return torch.from_numpy(moved)


@twin(definition.seedings)
@quiet
def seedings(points: Tensor, phases: int) -> Tensor:
    """`ops.clustering.seedings`."""
    values = array(points)
    (batch, channels, count), samples = values.shape, np.arange(len(values))
    seeds = np.empty((batch, 3, phases, channels), values.dtype)
    along = (np.arange(phases, dtype=values.dtype)[:, None] + 0.5) / phases
    mean = values.sum(2) / count
    departures = values - mean[..., None]
    low, deviation = values.min(2)[:, None], 1.25 * (abs(departures).sum(2)[:, None] / count)
    seeds[:, 0] = mean[:, None] + deviation * (3 * along - 1.5)
    seeds[:, 1] = low + (values.max(2)[:, None] - low) * along
    distances = (departures * departures).sum(1)
    for k in range(phases):
        if k:
            to_last = np.square(values - seeds[:, 2, k - 1, :, None]).sum(1)
            distances = to_last if k == 1 else np.minimum(distances, to_last)
        seeds[:, 2, k] = values[samples, :, distances.argmax(1)]
    return torch.from_numpy(seeds)


@inline
def _closest(points: Array, centres: Array, b: int, i: int, n: int) -> Any:
    """For `n` points from `i` on: the nearest centre's index, as a float, and squared distance."""
    (_, channels, count), zero = points.shape, load(points, 0, 0)
    label, best = zero, zero + 3e38
    for k in range(centres.shape[1]):
        distance = zero
        for c in range(channels):
            centre = item(centres, (b * centres.shape[1] + k) * channels + c)
            difference = load(points, (b * channels + c) * count + i, n) - centre
            distance += difference * difference
        label, best = k + (distance >= best) * (label - k), least(best, distance)
    return label, best


@kernel
def _assign(
    start: int, stop: int, points: Array, centres: Array, labels: Array, errors: Array
) -> None:
    """Fill whichever of `labels` and `errors` is not empty."""
    for b in range(points.shape[0]):
        for i in range(start, stop, LANES):
            label, error = _closest(points, centres, b, i, stop - i)
            if labels.size:
                store(labels, b * points.shape[2] + i, stop - i, convert(label, labels))
            else:
                store(errors, b * points.shape[2] + i, stop - i, error)


@kernel
def _lloyd(
    first: int, last: int, points: Array, centres: Array, iterations: int, parts: Array, sums: Array
) -> None:
    """`sums` has a row per centre: each channel's sum, and then the count. `parts` mirrors it."""
    (_, channels, count), phases = points.shape, sums.shape[0]
    for b in range(first, last):
        for _iteration in range(iterations):
            for i in range(0, count, LANES):
                label, _ = _closest(points, centres, b, i, count - i)
                for c in range(channels + 1):
                    value = ones(points, count - i)
                    if c < channels:
                        value = load(points, (b * channels + c) * count + i, count - i)
                    for k in range(phases):
                        at = (k * (channels + 1) + c) * LANES
                        store(parts, at, LANES, load(parts, at, LANES) + (label == k) * value)
                if (i + LANES >= count) | ((i + LANES) % _BLOCK == 0):
                    for entry in range(sums.size):
                        earlier = item(sums, entry) * (i >= _BLOCK)
                        put(sums, entry, earlier + total(load(parts, entry * LANES, LANES)))
                        store(parts, entry * LANES, LANES, load(parts, 0, 0))
            settled = True
            for k in range(phases):
                size = item(sums, k * (channels + 1) + channels)
                for c in range(channels * (size > 0)):
                    at = (b * phases + k) * channels + c
                    before = item(centres, at)
                    put(centres, at, item(sums, k * (channels + 1) + c) / size)
                    settled &= item(centres, at) == before
            if settled:
                break
