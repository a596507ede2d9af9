"""Fused total variation and curvature."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseg_var.kernels.lanes import (
    LANES,
    any_set,
    load,
    most,
    preceding,
    put,
    sqrt,
    store,
    total,
)
from torchseg_var.kernels.runtime import (
    Array,
    empty,
    inline,
    kernel,
    run,
    split,
    twin,
    volume,
    weight_rows,
)
from torchseg_var.ops import Boundary
from torchseg_var.ops import variation as definition


@twin(definition.total_variation)
def total_variation(
    u: Tensor, weight: Tensor, boundary: Boundary = "neumann", stencil: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`ops.variation.total_variation`."""
    if boundary != "neumann" or stencil is not None:
        return definition.total_variation(u, weight, boundary, stencil)
    us = volume(u, u.ndim - 2)
    sums = np.zeros((2, us.size // us[0, 0, 0].size))
    run(_measure, split(sums.shape[1], us.size), us, weight_rows(weight, u), sums)
    anisotropic, isotropic = sums.reshape(2, len(u), -1).sum(2).astype(us.dtype)
    return torch.from_numpy(anisotropic), torch.from_numpy(isotropic)


@twin(definition.add_curvature)
def add_curvature(
    cost: Tensor,
    u: Tensor,
    weight: Tensor,
    factor: Tensor | float,
    floor: float,
    boundary: Boundary = "neumann",
    stencil: Tensor | None = None,
    *,
    overwrite: bool = False,
) -> Tensor:
    """`ops.variation.add_curvature`."""
    if boundary != "neumann" or stencil is not None:
        return definition.add_curvature(cost, u, weight, factor, floor, boundary, stencil)
    result = cost if overwrite and cost.is_contiguous() else empty(u.shape, u.dtype)
    costs, us, out = (volume(x, u.ndim - 2) for x in (cost, u, result))
    fixed = (costs, us, weight_rows(weight, u), float(factor), floor, out)

    def add(first: int, last: int) -> None:
        _add_curvature(first, last, *fixed, np.zeros((us.shape[3] + 1, us.shape[4]), us.dtype))

    run(add, split(us.size // us[0, 0, 0].size, us.size))
    return result


@inline
def _row(index: int, y: int, u: Array, weights: Array) -> Any:
    """For row `y` of the flat slice `index`: its offset in u and in the weights, and strides."""
    _, phases, slices, rows, width = u.shape
    wb, wk, ndim, wz, wy, _ = weights.shape
    b, k, z = index // (phases * slices), index // slices % phases, index % slices
    own = (b * (wb > 1) * wk + k * (wk > 1)) * ndim * wz + z * (wz > 1)
    down, across = rows * width * (z < slices - 1), width * (y < rows - 1)
    return (index * rows + y) * width, (own * wy + y * (wy > 1)) * width, down, across


@inline
def _weighted_gradient(u: Array, weights: Array, row: Any, x: int, n: int) -> Any:
    """The weights and weight · ∇u along z, y and x, from `x` on; the row has `n` more pixels."""
    i, w, down, across = row
    _, _, ndim, wz, wy, width = weights.shape
    i, w, m, stride = i + x, w + x, n - 1, wz * wy * width
    bz, by = load(weights, w, n), load(weights, w + stride, n)
    bx, here = load(weights, w + (ndim - 1) * stride, n), load(u, i, n)
    gz, gy = load(u, i + down, n) - here, load(u, i + across, n) - here
    return bz, by, bx, bz * gz, by * gy, bx * (load(u, i + 1, m) - load(u, i, m))


@kernel
def _measure(first: int, last: int, u: Array, weights: Array, sums: Array) -> None:
    width = u.shape[4]
    for index in range(first, last):
        straight = euclidean = 0.0
        for y in range(u.shape[3]):
            row = _row(index, y, u, weights)
            anisotropic = isotropic = load(u, 0, 0)
            for x in range(0, width, LANES):
                _, _, _, gz, gy, gx = _weighted_gradient(u, weights, row, x, width - x)
                anisotropic = anisotropic + most(gz, 0 - gz) + most(gy, 0 - gy) + most(gx, 0 - gx)
                isotropic = isotropic + sqrt(gz * gz + gy * gy + gx * gx)
            straight, euclidean = straight + total(anisotropic), euclidean + total(isotropic)
        put(sums, index, straight)
        put(sums, sums.shape[1] + index, euclidean)


@kernel
def _add_curvature(
    first: int,
    last: int,
    cost: Array,
    u: Array,
    weights: Array,
    factor: float,
    floor: float,
    out: Array,
    fluxes: Array,
) -> None:
    """`fluxes` holds those into a slice from the one above, and last those from the row behind."""
    _, _, _, rows, width = u.shape
    behind = rows * width
    # The slice before the first is visited only for the flux across their common face. The flux
    # out of an image is zero, so nothing carries over from one image to the next.
    for index in range(most(first - 1, 0), last):
        for y in range(rows):
            row, earlier = _row(index, y, u, weights), load(u, 0, 0)
            for x in range(0, width, LANES):
                n, i, above = width - x, row[0] + x, y * width + x
                bz, by, bx, gz, gy, gx = _weighted_gradient(u, weights, row, x, n)
                scale = gz * gz + gy * gy + gx * gx
                if any_set(scale):  # Most of a segmentation is flat.
                    scale = factor / most(sqrt(scale + 1e-24), floor * most(most(bz, by), bx))
                fz, fy, fx = bz * gz * scale, by * gy * scale, bx * gx * scale
                pull = fz - load(fluxes, above, n) + fy - load(fluxes, behind + x, n) + fx
                pull = pull - preceding(earlier, fx)
                store(out, i, n * (index >= first), load(cost, i, n) + pull)
                store(fluxes, above, n, fz)
                store(fluxes, behind + x, n, fy)
                earlier = fx
