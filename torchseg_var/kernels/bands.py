"""Fused searches outwards from a front."""

import numpy as np
import torch
from torch import Tensor

from ..ops import bands as ops
from .runtime import Array, array, empty, inline, kernel, twin


@twin(ops.near_front)
def near_front(inside: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """`ops.bands.near_front`. Past one scan for the front, it touches only the pixels it lists."""
    size, found = inside[0].numel(), []
    for sample in array(inside[:, 0]):
        distance, queue = np.zeros(size, np.int32), np.empty(size, np.int64)
        queue = queue[: _grow(sample, reach, distance, queue)]
        found.append((queue, distance[queue]))
    shape = (len(inside), max(1, *(len(queue) for queue, _ in found)))
    indices, distances = np.full(shape, size), np.full(shape, reach + 1)
    for b, (queue, distance) in enumerate(found):
        indices[b, : len(queue)], distances[b, : len(queue)] = queue, distance
    return torch.from_numpy(indices), torch.from_numpy(distances)


@twin(ops.lift_band)
def lift_band(u: Tensor, neighbours: Tensor, reach: int) -> Tensor:
    """`ops.bands.lift_band`."""
    psi = empty(u.shape, u.dtype)
    _lift(array(u), array(neighbours), reach, array(psi), np.empty(u.shape[1], np.uint32))
    return psi


@inline
def _visit(i: int, value: int, distance: Array, queue: Array, count: int) -> int:
    if distance[i] != 0:
        return count
    distance[i], queue[count] = value, i
    return count + 1


@kernel
def _grow(inside: Array, reach: int, distance: Array, queue: Array) -> int:
    (height, width), count = inside.shape, 0
    for y in range(height):
        here, below, crossed = inside[y], inside[min(y + 1, height - 1)], False
        for x in range(width):
            crossed |= (here[x] != below[x]) | (here[x] != here[0])
        for x in range(width if crossed else 0):
            i = y * width + x
            if here[x] != below[x]:
                count = _visit(i + width, 1, distance, queue, _visit(i, 1, distance, queue, count))
            if x + 1 < width and here[x] != here[x + 1]:
                count = _visit(i + 1, 1, distance, queue, _visit(i, 1, distance, queue, count))
    head = 0
    while head < count and distance[queue[head]] < reach:
        i, head = queue[head], head + 1
        x, farther = i % width, distance[i] + 1
        if i >= width:
            count = _visit(i - width, farther, distance, queue, count)
        if i + width < len(distance):
            count = _visit(i + width, farther, distance, queue, count)
        if x > 0:
            count = _visit(i - 1, farther, distance, queue, count)
        if x + 1 < width:
            count = _visit(i + 1, farther, distance, queue, count)
    return count


@kernel
def _lift(memberships: Array, links: Array, reach: int, psi: Array, queue: Array) -> None:
    for b in range(len(memberships)):
        u, neighbours, distance, count = memberships[b], links[b], psi[b], 0
        for i in range(len(u)):
            distance[i] = 0
        for side in range(2, 4):
            for i in range(len(u)):
                j = np.uint32(neighbours[side, i])
                if (u[i] > 0.5) != (u[j] > 0.5):
                    count = _visit(j, 1, distance, queue, _visit(i, 1, distance, queue, count))
        head = 0
        while head < count and distance[queue[head]] < reach:
            i, head = queue[head], head + 1
            for side in range(4):
                j = np.uint32(neighbours[side, i])
                count = _visit(j, distance[i] + 1, distance, queue, count)
        far, one = np.float32(reach + 1), np.float32(1)
        for i in range(len(u)):
            d = distance[i] if distance[i] else far
            distance[i] = one - d if u[i] <= 0 else d if u[i] >= 1 else u[i]
