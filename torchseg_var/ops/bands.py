"""Lists of pixels in Z-order, in which every aligned square block is one unbroken run."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .distances import front_distance

_LAST = 1 << 62  # the key of padding


class Band(NamedTuple):
    """Pixels of a 2-D grid. Shorter lists of a batch are padded with entries that touch nothing."""

    index: Tensor  # (B, n): flat positions in the grid
    key: Tensor  # (B, n): the bits of row and column, interleaved; ascending
    neighbours: Tensor  # (B, 4, n): the entries above, left, below and right, or else itself
    movable: Tensor  # (B, n)


def near_front(inside: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """The pixels of `(B, 1, H, W)` within `reach` of the other side of the set, in any order.

    Returns their flat positions `(B, n)`, padded with H · W, and their city-block distances. The
    length n depends on the data, so this reads a value on the host.
    """
    distance = front_distance(inside, torch.float32).flatten(1).long()
    far = distance > min(reach, sum(inside.shape[2:]) - 1)
    index = far.to(torch.uint8).argsort(dim=1, stable=True)[:, : max(1, int((~far).sum(1).max()))]
    padding = far.gather(1, index)
    distance = distance.gather(1, index).masked_fill(padding, reach + 1)
    return index.masked_fill(padding, far.shape[1]), distance


def link(index: Tensor, movable: Tensor, grid: Sequence[int]) -> Band:
    """Sort the pixels at `index` `(B, n)`, padded with H · W, and find their neighbours."""
    (height, width), count = grid, index.shape[1]
    size, spread = height * width, _spread_bits(max(grid) + 1, index.device)
    key = torch.where(index < size, 2 * spread[index // width] + spread[index % width], _LAST)
    key, order = key.sort(dim=1)
    index, movable = index.gather(1, order), movable.gather(1, order)

    # Only the listed slots are written. Whatever the others hold fails the comparison below.
    itself = torch.arange(count, dtype=torch.int32, device=index.device).expand_as(index)
    slots = itself.new_empty(len(index), size + 1).scatter_(1, index, itself)
    column, real, neighbours = index % width, index < size, []
    for offset, exists in (
        (-width, index >= width), (-1, column > 0),
        (width, index < size - width), (1, column < width - 1),
    ):  # fmt: skip
        wanted = (index + offset).clamp(0, size)
        entry = slots.gather(1, wanted).clamp(0, count - 1)
        found = real & exists & (index.gather(1, entry) == wanted)
        neighbours.append(torch.where(found, entry, itself))
    return Band(index.clamp(max=size - 1), key, torch.stack(neighbours, 1), movable)


def lift(u: Tensor, distance: Tensor) -> Tensor:
    """The level set ψ with clip(ψ, 0, 1) = u that falls off with the `distance` from the front."""
    return torch.where(u <= 0, 1 - distance, torch.where(u >= 1, distance, u))


def lift_band(u: Tensor, neighbours: Tensor, reach: int) -> Tensor:
    """`lift` for `u` `(B, n)` on a band, counting distances up to `reach + 1`."""
    around = neighbours.flatten(1)
    inside = u > 0.5
    touching = (inside.gather(1, around).view_as(neighbours) != inside[:, None]).any(1)
    distance = torch.where(touching, 1, reach + 1).to(u.dtype)
    for _ in range(reach - 1):
        distance = distance.minimum(distance.gather(1, around).view_as(neighbours).amin(1) + 1)
    return lift(u, distance)


def _spread_bits(count: int, device: torch.device) -> Tensor:
    """The numbers below `count`, with a zero put before each of their bits."""
    bits = torch.arange(count.bit_length(), device=device)
    return ((torch.arange(count, device=device)[:, None] >> bits & 1) << 2 * bits).sum(1)
