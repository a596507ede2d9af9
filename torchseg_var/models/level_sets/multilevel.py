"""The multilevel cycle, on all pixels or on a band around the front."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import ops
from ...kernels.bands import lift_band, near_front
from ...kernels.distances import front_distance
from ...kernels.multilevel import relax
from ...ops.bands import Band, link
from .energy import Data, Region, fit_force


def whole_grid(grid: Sequence[int], device: torch.device) -> Band:
    """All pixels, for any batch."""
    index = torch.arange(grid[0] * grid[1], device=device)[None]
    return link(index, torch.ones_like(index, dtype=torch.bool), grid)


def band_around(data: Data, u: Tensor, width: int | None) -> Band:
    """The pixels that a cycle visits, of which those within `width` of the front may change."""
    if data.grid is None:  # two more rings hold every pixel that the changed terms read
        assert width is not None
        index, distance = near_front(u > 0.5, width + 2)
        return link(index, distance <= width, u.shape[2:])
    band = Band(*(x.expand(len(u), *x.shape[1:]) for x in data.grid))
    if width is None:
        return band
    distance = front_distance(u > 0.5, u.dtype).flatten(1).gather(1, band.index)
    return band._replace(movable=distance <= width)


def cycle(
    data: Data, u: Tensor, *, width: int | None, local: bool, beta: float, iterations: int
) -> Tensor:
    """Visit blocks of side 1, 2, 4… until one covers the image."""
    band, flat = band_around(data, u, width), u.flatten(1)
    v, weight = flat.gather(1, band.index), data.weight.flatten(1).gather(1, band.index)
    z = ops.take(data.z, band.index)
    opinion = None if data.opinion is None else ops.take(data.opinion, band.index)

    free = band.movable.to(u.dtype)
    frozen = Region.of(data.z, flat).less(Region.of(z, v * free))  # the object beyond the band
    both = Region.of(z, free) if local else Region.whole(data.z)
    for level in range((max(u.shape[2:]) - 1).bit_length() + 1):
        reach = min(max(1, 2**level // 4), width or 2**level)
        for _ in range(iterations):
            listed = Region.of(z, v * free)
            inside = frozen.plus(listed)
            v = relax(
                v, lift_band(v, band.neighbours, reach),
                fit_force(z, opinion, listed if local else inside, both), weight, band,
                level=level, reach=reach, beta=beta, excess=inside.size[:, 0] - data.area,
                stiffness=data.stiffness,
            )  # fmt: skip

    if data.grid is not None:
        return flat.scatter(1, band.index, v).view_as(u)
    samples, entries = band.movable.nonzero(as_tuple=True)
    return flat.index_put_((samples, band.index[samples, entries]), v[samples, entries]).view_as(u)
