"""The fused primal-dual sweep, for any number of phases, in 2-D and 3-D.

Iterations travel through the image as a wavefront, each one slice behind the last, so several
run while a slice is in cache. Threads take bands that shrink by a slice per iteration, then the
widening seams between them; the result is exactly that of the serial order.
"""

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..ops.primal_dual import Constraint
from .runtime import Array, inline, kernel, run, split, twin, volume, weight_rows

_CACHE_BYTES = 1 << 20
_BOX, _SIMPLEX, _FREE = 0, 1, 2
_CONSTRAINTS = {"box": _BOX, "simplex": _SIMPLEX, "none": _FREE}


@twin(ops.primal_dual)
def primal_dual(
    x: ops.Saddle,
    cost: Tensor,
    weight: Tensor,
    tau: Tensor,
    iterations: int,
    *,
    isotropic: bool = False,
    constraint: Constraint = "box",
    quadratic: Tensor | float = 0.0,
    boundary: ops.Boundary = "neumann",
    stencil: Tensor | None = None,
) -> ops.Saddle:
    """`ops.primal_dual`, which may overwrite `x`."""
    if boundary != "neumann" or stencil is not None:
        return ops.primal_dual(
            x, cost, weight, tau, iterations, isotropic=isotropic, constraint=constraint,
            quadratic=quadratic, boundary=boundary, stencil=stencil,
        )  # fmt: skip
    x = ops.Saddle(*(part.contiguous() for part in x))
    ndim = x.u.ndim - 2
    u, ahead, p, costs = (volume(part, ndim) for part in (*x, cost.expand_as(x.u)))
    batch, phases, slices, _, width = u.shape
    steps = np.empty((3, batch), u.dtype)
    steps[0] = tau.detach().numpy().ravel()
    steps[1] = 1 / (4 * ndim * steps[0])
    steps[2] = 1 / (
        1 + steps[0] * torch.as_tensor(quadratic, dtype=tau.dtype).detach().numpy().ravel()
    )
    fixed = (
        u,
        ahead,
        p,
        costs,
        weight_rows(weight, x.u),
        steps,
        isotropic,
        _CONSTRAINTS[constraint],
    )

    def sweep(first: int, last: int, start: int, stop: int, grow: int, count: int) -> None:
        scratch = np.zeros((phases + 5, width), u.dtype)
        _sweep(first, last, start, stop, grow, count, scratch, *fixed)

    work = u.size * iterations
    samples, bands = split(batch, work), split(slices, work // batch)
    depth = max(1, _CACHE_BYTES // (u[0, :, 0].nbytes * (ndim + 3)))
    if len(samples) >= len(bands) or slices < 8 * len(bands):
        bands = [(0, slices)]
    else:
        depth = min(depth, slices // len(bands) // 4)
    for done in range(0, iterations, depth):
        count = min(depth, iterations - done)
        if len(bands) == 1:
            run(sweep, samples, 0, slices, -1, count)
        else:
            run(sweep, [(0, batch, *band) for band in bands], -1, count)
            run(sweep, [(0, batch, seam, seam) for seam, _ in bands[1:]], 1, count)
    return x


@kernel
def _sweep(
    first: int, last: int, start: int, stop: int, grow: int, count: int, scratch: Array,
    u: Array, ahead: Array, p: Array, cost: Array, weight: Array, steps: Array,
    isotropic: bool, constraint: int,
) -> None:  # fmt: skip
    """Run `count` iterations on a band (`grow` −1) or on a seam between two bands (`grow` 1)."""
    slices = u.shape[2]
    plain = p.shape[1] == 1 and p.shape[2] == 2 and constraint == _BOX and not isotropic
    for b in range(first, last):
        w = weight[min(b, weight.shape[0] - 1)]
        for front in range(max(start - count, 0), min(stop + count, slices) + count):
            for t in range(count):
                z = front - t
                if grow > 0:
                    dual = start - 1 - t <= z < stop + t
                    primal = dual or z == stop + t
                else:
                    inside = z >= 0 and z < (stop if stop == slices else stop - 1 - t)
                    dual = inside and (start == 0 or z >= start + t)
                    primal = inside and (start == 0 or z > start + t)
                if plain and dual and primal:
                    _plain_row(
                        u[b, 0], ahead[b, 0], p[b, 0], cost[b, 0], w[0], z, steps[:, b], scratch[0]
                    )
                    continue
                for y in range(u.shape[3]):
                    if dual:
                        _ascend(ahead[b], p[b], w, z, y, steps[1, b], isotropic, scratch)
                    if primal:
                        _descend(
                            u[b], ahead[b], p[b], cost[b], z, y, steps[0, b], steps[2, b],
                            constraint, scratch,
                        )  # fmt: skip


@inline
def _plain_row(
    u: Array, ahead: Array, p: Array, cost: Array, weight: Array, z: int, steps: Array, zeros: Array
) -> None:
    """`_ascend` and `_descend` in two loops for the commonest case: 2-D, two phases, anisotropic."""
    tau, sigma, damping, width = steps[0], steps[1], steps[2], u.shape[2]
    here, below, pz, px = ahead[z, 0], ahead[min(z + 1, len(u) - 1), 0], p[0, z, 0], p[1, z, 0]
    wz, wx = weight[0, min(z, weight.shape[1] - 1), 0], weight[1, min(z, weight.shape[1] - 1), 0]
    for x in range(width - 1):
        pz[x] = min(max(pz[x] + sigma * (below[x] - here[x]), -wz[x]), wz[x])
        px[x] = min(max(px[x] + sigma * (here[x + 1] - here[x]), -wx[x]), wx[x])
    pz[-1] = min(max(pz[-1] + sigma * (below[-1] - here[-1]), -wz[-1]), wz[-1])
    row, price, above = u[z, 0], cost[z, 0], p[0, z - 1, 0] if z > 0 else zeros
    low, high = np.float32(0), np.float32(1)
    new = min(max(damping * (row[0] + tau * (pz[0] - above[0] + px[0] - price[0])), low), high)
    here[0], row[0] = new + new - row[0], new
    for x in range(width - 1):
        pull = pz[x + 1] - above[x + 1] + px[x + 1] - px[x] - price[x + 1]
        new = min(max(damping * (row[x + 1] + tau * pull), low), high)
        here[x + 1], row[x + 1] = new + new - row[x + 1], new


@inline
def _ascend(
    ahead: Array, p: Array, weight: Array, z: int, y: int, sigma: float, isotropic: bool,
    scratch: Array,
) -> None:  # fmt: skip
    phases, slices, rows, width = ahead.shape
    ndim = p.shape[1]
    for k in range(phases):
        w = weight[min(k, weight.shape[0] - 1)]
        wz, wy = min(z, w.shape[1] - 1), min(y, w.shape[2] - 1)
        here = ahead[k, z, y]
        if isotropic:
            widest, length = scratch[1], scratch[2]
            for x in range(width):
                widest[x], length[x] = 1e-6, 0
            for axis in range(ndim):
                bound = w[axis, wz, wy]
                for x in range(width):
                    widest[x] = max(widest[x], bound[x])
        for axis in range(ndim):
            if axis == ndim - 1:
                there = here[1:]
            elif axis == 0:
                there = ahead[k, min(z + 1, slices - 1), y]
            else:
                there = ahead[k, z, min(y + 1, rows - 1)]
            q, bound = p[k, axis, z, y], w[axis, wz, wy]
            if isotropic:
                for x in range(len(there)):
                    share = bound[x] / widest[x]
                    q[x] += sigma * share * share * (there[x] - here[x])
                    share = q[x] / max(bound[x], np.float32(1e-6))
                    length[x] += share * share
            else:
                for x in range(len(there)):
                    q[x] = min(max(q[x] + sigma * (there[x] - here[x]), -bound[x]), bound[x])
        if isotropic:
            for x in range(width):
                length[x] = np.float32(1) / np.sqrt(max(length[x], np.float32(1)))
            for axis in range(ndim):
                q = p[k, axis, z, y]
                for x in range(width):
                    q[x] *= length[x]


@inline
def _descend(
    u: Array, ahead: Array, p: Array, cost: Array, z: int, y: int, tau: float, damping: float,
    constraint: int, scratch: Array,
) -> None:  # fmt: skip
    phases, _, _, width = u.shape
    ndim = p.shape[1]
    zeros, v = scratch[0], scratch[5:]
    for k in range(phases):
        row, old, price = v[k], u[k, z, y], cost[k, z, y]
        pz, px = p[k, 0, z, y], p[k, ndim - 1, z, y]
        above = p[k, 0, z - 1, y] if z > 0 else zeros
        row[0] = damping * (old[0] + tau * (pz[0] - above[0] + px[0] - price[0]))
        for x in range(width - 1):
            pull = pz[x + 1] - above[x + 1] + px[x + 1] - px[x] - price[x + 1]
            row[x + 1] = damping * (old[x + 1] + tau * pull)
        if ndim == 3:
            py, behind = p[k, 1, z, y], p[k, 1, z, y - 1] if y > 0 else zeros
            for x in range(width):
                row[x] += damping * tau * (py[x] - behind[x])
    threshold = zeros
    if constraint == _SIMPLEX:
        threshold = scratch[1]
        _simplex_threshold(v, threshold, scratch[2], scratch[3], scratch[4])
    low = np.float32(-3e38 if constraint == _FREE else 0)
    high = np.float32(3e38 if constraint == _FREE else 1)
    for k in range(phases):
        row, old, extrapolated = v[k], u[k, z, y], ahead[k, z, y]
        for x in range(width):
            new = min(max(row[x] - threshold[x], low), high)
            extrapolated[x] = new + new - old[x]
            old[x] = new


@inline
def _simplex_threshold(v: Array, threshold: Array, total: Array, size: Array, last: Array) -> None:
    """Michelot's iteration along a row, until no pixel's support shrinks."""
    phases, width = v.shape
    one, zero = np.float32(1), np.float32(0)
    for x in range(width):
        threshold[x], last[x] = v[0, x] - one, one
    for k in range(1, phases):
        for x in range(width):
            threshold[x] = max(threshold[x], v[k, x] - one)
    for _ in range(phases - 1):
        for x in range(width):
            total[x], size[x] = -one, zero
        for k in range(phases):
            row = v[k]
            for x in range(width):
                inside = one if row[x] >= threshold[x] else zero
                total[x] += inside * row[x]
                size[x] += inside
        unsettled = zero
        for x in range(width):
            threshold[x] = total[x] / size[x]
            unsettled += one if size[x] > 2 and size[x] != last[x] else zero
            last[x] = size[x]
        if unsettled == 0:
            break
