"""Fused total variation and curvature."""

import numpy as np
import torch
from torch import Tensor

from ..ops import Boundary
from ..ops import variation as ops
from .runtime import Array, empty, inline, kernel, run, split, twin, volume, weight_rows


@twin(ops.total_variation)
def total_variation(
    u: Tensor, weight: Tensor, boundary: Boundary = "neumann", stencil: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`ops.variation.total_variation`."""
    if boundary != "neumann" or stencil is not None:
        return ops.total_variation(u, weight, boundary, stencil)
    us, weights = volume(u, u.ndim - 2), weight_rows(weight, u)
    sums = np.zeros((2, us.size // us[0, 0, 0].size))

    def measure(first: int, last: int) -> None:
        _measure(first, last, us, weights, sums, np.zeros((5, us.shape[4]), us.dtype))

    run(measure, split(sums.shape[1], 2 * us.size))
    anisotropic, isotropic = sums.reshape(2, len(u), -1).sum(2).astype(us.dtype)
    return torch.from_numpy(anisotropic), torch.from_numpy(isotropic)


@twin(ops.add_curvature)
def add_curvature(
    cost: Tensor,
    u: Tensor,
    weight: Tensor,
    factor: Tensor | float,
    floor: float,
    boundary: Boundary = "neumann",
    stencil: Tensor | None = None,
) -> Tensor:
    """`ops.variation.add_curvature`."""
    if boundary != "neumann" or stencil is not None:
        return ops.add_curvature(cost, u, weight, factor, floor, boundary, stencil)
    result = empty(u.shape, u.dtype)
    costs, us, out = (volume(x, u.ndim - 2) for x in (cost, u, result))
    weights, constants = weight_rows(weight, u), np.array([float(factor), floor], us.dtype)

    def add(first: int, last: int) -> None:
        above, scratch = np.zeros(us.shape[3:], us.dtype), np.zeros((6, us.shape[4]), us.dtype)
        _add_curvature(first, last, costs, us, weights, constants, out, above, scratch)

    run(add, split(us.size // us[0, 0, 0].size, 2 * us.size))
    return result


@inline
def _weighted_gradient(u: Array, weight: Array, z: int, y: int, scratch: Array) -> None:
    """Fill the first rows of `scratch` with weight · ∇u on one row, and row 3 with its square."""
    ndim, square, here = len(weight), scratch[3], u[z, y]
    for x in range(len(here)):
        square[x] = 1e-24
    for axis in range(ndim):
        grad = scratch[axis]
        w = weight[axis, min(z, weight.shape[1] - 1), min(y, weight.shape[2] - 1)]
        if axis == ndim - 1:
            there, grad[-1] = here[1:], 0
        else:
            there = u[min(z + 1, len(u) - 1), y] if axis == 0 else u[z, min(y + 1, u.shape[1] - 1)]
        for x in range(len(there)):
            grad[x] = w[x] * (there[x] - here[x])
            square[x] += grad[x] * grad[x]


@inline
def _place(index: int, u: Array, weights: Array) -> tuple[int, int, int, tuple[int, int]]:
    """The sample, phase and slice of a flat slice index, and the index of their weights."""
    b, k = index // (u.shape[1] * u.shape[2]), index // u.shape[2] % u.shape[1]
    return b, k, index % u.shape[2], (min(b, len(weights) - 1), min(k, weights.shape[1] - 1))


@kernel
def _measure(first: int, last: int, u: Array, weights: Array, sums: Array, scratch: Array) -> None:
    for index in range(first, last):
        b, k, z, own = _place(index, u, weights)
        for y in range(u.shape[3]):
            _weighted_gradient(u[b, k], weights[own], z, y, scratch)
            anisotropic = isotropic = u.dtype.type(0)
            for x in range(u.shape[4]):
                anisotropic += abs(scratch[0, x]) + abs(scratch[1, x]) + abs(scratch[2, x])
                isotropic += np.sqrt(scratch[3, x])
            sums[0, index] += anisotropic
            sums[1, index] += isotropic


@kernel
def _add_curvature(
    first: int, last: int, cost: Array, u: Array, weights: Array, constants: Array, out: Array,
    above: Array, scratch: Array,
) -> None:  # fmt: skip
    factor, floor, width = constants[0], constants[1], u.shape[4]
    scale, pull, behind = scratch[3], scratch[4], scratch[5]
    # The slice before the first is visited only for the flux across their common face. The flux
    # out of an image is zero, so nothing carries over from one image to the next.
    for index in range(max(first - 1, 0), last):
        b, k, z, own = _place(index, u, weights)
        weight, ndim = weights[own], weights.shape[2]
        for y in range(u.shape[3]):
            _weighted_gradient(u[b, k], weight, z, y, scratch)
            i, j = min(z, weight.shape[1] - 1), min(y, weight.shape[2] - 1)
            wz, wy, wx = weight[0, i, j], weight[1, i, j], weight[ndim - 1, i, j]
            for x in range(width):
                scale[x] = factor / max(np.sqrt(scale[x]), floor * max(wz[x], wy[x], wx[x]))
            gz, gy, gx, before = scratch[0], scratch[1], scratch[ndim - 1], above[y]
            for x in range(width):
                flux = wz[x] * gz[x] * scale[x]
                gx[x] *= wx[x] * scale[x]
                pull[x], before[x] = flux - before[x] + gx[x], flux
            for x in range(width if ndim == 3 else 0):
                flux = wy[x] * gy[x] * scale[x]
                pull[x], behind[x] = pull[x] + flux - behind[x], flux
            if index >= first:
                given, result = cost[b, k, z, y], out[b, k, z, y]
                result[0] = given[0] + pull[0]
                for x in range(width - 1):
                    result[x + 1] = given[x + 1] + pull[x + 1] - gx[x]
