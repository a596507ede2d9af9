"""The fused primal-dual sweep, for any number of phases, in 2-D and 3-D.

Iterations travel through the image as a wavefront, each one slice behind the last, so several
run while a slice is in cache; of a large slice it takes a strip at a time. Threads take bands that
shrink by a slice per iteration, then the widening seams between them. The result is exactly that
of the serial order.

On the simplex, most pixels soon come to rest. Those around which nothing has just moved would stay
as they are, bit for bit, so they are passed over.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchseg_var import ops
from torchseg_var.kernels import in_place
from torchseg_var.kernels.devices import ported
from torchseg_var.kernels.lanes import (
    LANES,
    any_set,
    convert,
    item,
    least,
    load,
    most,
    ones,
    pointer,
    preceding,
    put,
    sqrt,
    store,
    total,
)
from torchseg_var.kernels.runtime import (
    Array,
    array,
    inline,
    kernel,
    planes,
    run,
    split,
    staggered,
    twin,
    vectors,
    volume,
    weight_rows,
)
from torchseg_var.ops.primal_dual import Constraint

_CACHE_BYTES = 1 << 20  # what a wavefront may span; more fuses more iterations, until it spills
_STRIP, _DEEPEST = 2048, 24  # in 2-D, the columns and the iterations of one wavefront
_LIMITS = {"box": (0.0, 1.0), "simplex": (0.0, 1.0), "none": (-3e38, 3e38)}


@twin(ported(ops.primal_dual, "torchseg_var.kernels.triton.primal_dual", in_place.primal_dual))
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
    support: Tensor | None = None,
) -> ops.Saddle:
    """`ops.primal_dual`, which may overwrite `x`."""
    if boundary != "neumann" or stencil is not None:
        return ops.primal_dual(
            x,
            cost,
            weight,
            tau,
            iterations,
            isotropic=isotropic,
            constraint=constraint,
            quadratic=quadratic,
            boundary=boundary,
            stencil=stencil,
        )
    x = ops.Saddle(*(part.contiguous() for part in x))
    ndim = x.u.ndim - 2
    cost = cost if cost.shape == x.u.shape else cost.expand_as(x.u)
    u, ahead, p, costs = (volume(part, ndim) for part in (*x, cost))
    batch, phases, slices = u.shape[:3]
    # Per sample: τ, σ, 1 / (1 + τ·quadratic), the limits of u, and the weights along z, y and x.
    constants = np.zeros((8, batch), u.dtype)
    constants[0] = array(tau).ravel()
    constants[1] = 1 / (4 * ndim * constants[0])
    constants[2] = array(quadratic).ravel() if isinstance(quadratic, Tensor) else quadratic
    constants[2] = 1 / (1 + constants[0] * constants[2])
    constants[3], constants[4] = _LIMITS[constraint]
    field = None  # of the weights, if they vary
    if weight.shape[1:].numel() == weight.shape[2]:
        constants[5 :: 4 - ndim] = planes(weight, 1).T
    else:
        field = weight_rows(weight, x.u)
    arrays = (u, ahead, p, costs, field, _extents(support, u), constants)

    # Numba compiles no branch that an argument of `None` rules out.
    form = (constraint != "simplex" or None, ndim == 3 or None, isotropic or None)

    cached = max(4, _CACHE_BYTES // (u[0, :, 0, 0].nbytes * (ndim + 3)))  # rows, of all arrays
    if ndim == 3:
        depth = min(iterations, math.isqrt(cached)) or 1
        block, skew, side = cached // depth, 1, u.shape[3]
    else:
        depth, skew, side = min(iterations, _DEEPEST) or 1, LANES, u.shape[4]
        block = _STRIP if side > 2 * _STRIP else side + skew * depth

    # Whether each pixel moved in its last update, with a margin so that vectors may overhang.
    moved = np.ones(u[:, 0].size + 2 * LANES, np.int8) if constraint == "simplex" else None

    def sweep(first: int, last: int, start: int, stop: int, grow: int, count: int) -> None:
        simplex = None
        if moved is not None:  # The scratch has a row per phase, and two for thresholds and moves.
            length = (u.shape[4] if ndim == 3 else block) // LANES + 2 | 1
            scratch = vectors((phases + 2) * length, x.u.dtype).reshape(phases + 2, -1)
            simplex = (moved, np.empty((length + 1, 2), np.intp), scratch)
        for top in range(0, side + skew * (count - 1), block):
            _sweep(first, last, start, stop, grow, count, top, block, *arrays, simplex, *form)

    work = u.size * iterations
    samples, bands = split(batch, work), split(slices, work // batch)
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


@twin(ops.Saddle.at)
def saddle_at(u: Tensor) -> ops.Saddle:
    """`ops.Saddle.at`, laid out in memory as suits the sweep."""
    shapes = (u.shape, u.shape, (*u.shape[:2], u.ndim - 2, *u.shape[2:]))
    own, ahead, p = staggered(shapes, u.dtype)
    return ops.Saddle(own.copy_(u), ahead.copy_(u), p.zero_())


def _extents(support: Tensor | None, u: Array) -> Array:
    """Where each row's support starts and stops, `(B, Z, Y, 2)`; empty if there is none."""
    if support is None:
        return np.empty((0, 0, 0, 2), np.intp)
    rows = volume(support[:, 0], support.ndim - 2)
    start, stop = rows.argmax(3), u.shape[4] - rows[..., ::-1].argmax(3)
    return np.stack([start, stop * rows.any(3)], 3)


@kernel
def _sweep(
    first: int,
    last: int,
    start: int,
    stop: int,
    grow: int,
    count: int,
    top: int,
    block: int,
    u: Array,
    ahead: Array,
    p: Array,
    cost: Array,
    field: Array | None,
    extents: Array,
    table: Array,
    simplex: tuple[Array, Array, Array] | None,
    separate: bool | None,
    deep: bool | None,
    isotropic: bool | None,
) -> None:
    """Run `count` iterations on a band (`grow` −1) or on a seam between two bands (`grow` 1).

    Iteration t covers `block` rows from `top` − t, or in 2-D, columns from `top` − t · `LANES`.
    """
    batch, phases, ndim, slices, rows, width = p.shape
    pixels, arrays = slices * rows * width, (pointer(u), pointer(ahead), pointer(p), pointer(cost))
    wb = wk = wz = wy = 1
    if field is not None:
        wb, wk, _, wz, wy, _ = field.shape
    next_phase = (pixels, ndim * pixels, (wk > 1) * ndim * wz * wy * width)
    for b in range(first, last):
        constants = _constants(table, b, batch)
        for front in range(most(start - count, 0), least(stop + count, slices) + count):
            for t in range(count):
                z = front - t
                if grow > 0:
                    dual = (start - 1 - t <= z) & (z < stop + t)
                    primal = dual | (z == stop + t)
                else:
                    inside = (z >= 0) & (z < stop - (stop < slices) * (1 + t))
                    dual = inside & ((start == 0) | (z >= start + t))
                    primal = inside & ((start == 0) | (z > start + t))
                low, high = 0, 1
                if deep is not None:
                    low, high = most(top - t, 0), least(top - t + block, rows)
                for y in range(low, high * (dual | primal)):
                    left, right = 0, width
                    if extents.size:
                        at = 2 * ((b * slices + z) * rows + y)
                        left, right = item(extents, at), item(extents, at + 1)
                    if deep is None:
                        edge = top - t * LANES
                        left, right = most(left, edge), least(right, edge + block)
                    # At the last slice or row the neighbour is the pixel itself, so the difference
                    # is zero. The dual is zero there too, so the first slice and row look there.
                    down, across = rows * width * (z < slices - 1), width * (y < rows - 1)
                    up, back = (z == 0) * pixels - rows * width, ((y == 0) * rows - 1) * width
                    strides = (down, across, up, back, pixels, wz * wy * width, ndim - 1)
                    row = (right - left, width - 1 - left, dual, primal, strides, constants)
                    here = (z * rows + y) * width + left
                    w = (b * (wb > 1) * wk * ndim * wz + z * (wz > 1)) * wy + y * (wy > 1)
                    places = (
                        b * phases * pixels + here,
                        b * phases * ndim * pixels + here,
                        w * width + left,
                    )
                    if simplex is not None:
                        flag = LANES + b * pixels + here
                        _simplex_row(
                            arrays, field, row, places, next_phase, flag, simplex, deep, isotropic
                        )
                    if separate is not None:
                        for k in range(phases):
                            own = _of_phase(places, next_phase, k)
                            _box_row(arrays, field, row, own, deep, isotropic)


@inline
def _constants(table: Array, b: int, batch: int) -> Any:
    """A sample's step sizes, limits and weights, in three groups."""
    steps = item(table, b), item(table, batch + b), item(table, 2 * batch + b)
    weights = item(table, 5 * batch + b), item(table, 6 * batch + b), item(table, 7 * batch + b)
    return steps, (item(table, 3 * batch), item(table, 4 * batch)), weights


@inline
def _of_phase(places: Any, next_phase: Any, k: int) -> Any:
    """Where a row of phase `k` starts in u, in p and in the weights, from where phase 0 does."""
    (i, j, w), (di, dj, dw) = places, next_phase
    return i + k * di, j + k * dj, w + k * dw


@inline
def _box_row(
    arrays: Any, field: Array | None, row: Any, at: Any, deep: bool | None, isotropic: bool | None
) -> None:
    """Update one phase of a row.

    A `row` holds its length, how many of its pixels have a right neighbour, whether it takes the
    dual and the primal step, the strides to its neighbours, and the `_constants`.
    """
    length, paired, dual, primal, strides, constants = row
    plain, x = (LANES, LANES, True, strides, constants), 0
    while x < length:
        # The ends are masked, so that the vectors between them do not straddle cache lines.
        n = least(LANES - ((at[0] + x) & (LANES - 1)), length - x)
        part = (n, least(n, paired - x), dual, strides, constants)
        v, _, _ = _step(
            arrays, field, part, at, x, _before(arrays, at, x, strides), deep, isotropic
        )
        _commit(arrays, at[0] + x, n * primal, v, constants[1])
        x += n
        px = _before(arrays, at, x, strides)
        while x + LANES <= least(length, paired) * (dual & primal):
            v, px, _ = _step(arrays, field, plain, at, x, px, deep, isotropic)
            _commit(arrays, at[0] + x, LANES, v, constants[1])
            x += LANES


@inline
def _simplex_row(
    arrays: Any,
    field: Array | None,
    row: Any,
    at: Any,
    next_phase: Any,
    flag: int,
    simplex: Any,
    deep: bool | None,
    isotropic: bool | None,
) -> None:
    """Update all phases, in those vectors of a row around which something has moved.

    Each part runs phase by phase, so that few streams share a cache.
    """
    (length, paired, dual, primal, strides, constants), (moved, spans, scratch) = row, simplex
    phases, stride = scratch.shape[0] - 2, scratch.shape[1]
    thresholds, moves = phases * stride, (phases + 1) * stride
    halved = dual != primal  # At the edge of a thread's band. Such a row counts as moving.
    count = x = 0
    while x < length:
        n = least(LANES - ((at[0] + x) & (LANES - 1)), length - x)
        put(spans, 2 * count, x)
        put(spans, 2 * count + 1, n)
        store(scratch, moves + count * LANES, LANES, ones(scratch, LANES * halved))
        count, x = count + (halved | _is_stirred(moved, flag + x, strides, deep)), x + n

    for k in range(phases):
        own = _of_phase(at, next_phase, k)
        for s in range(count):
            x, n = item(spans, 2 * s), item(spans, 2 * s + 1)
            part = (n, least(n, paired - x), dual, strides, constants)
            px = _before(arrays, own, x, strides)
            v, _, found = _step(arrays, field, part, own, x, px, deep, isotropic)
            store(scratch, k * stride + s * LANES, LANES, v)
            _add(scratch, moves + s * LANES, found)
    for x in range(0, count * LANES, LANES):
        store(scratch, thresholds + x, LANES, _threshold(scratch, x, phases, stride))
    for k in range(phases * primal):
        for s in range(count):
            i, n = at[0] + k * next_phase[0] + item(spans, 2 * s), item(spans, 2 * s + 1)
            v = load(scratch, k * stride + s * LANES, LANES)
            v = v - load(scratch, thresholds + s * LANES, LANES)
            _add(scratch, moves + s * LANES, _commit(arrays, i, n, v, constants[1]))
    for s in range(count):
        flags = convert(least(load(scratch, moves + s * LANES, LANES), 1), moved)
        store(moved, flag + item(spans, 2 * s), item(spans, 2 * s + 1), flags)


@inline
def _add(scratch: Array, i: int, values: Any) -> None:
    store(scratch, i, LANES, load(scratch, i, LANES) + values)


@inline
def _is_stirred(moved: Array, i: int, strides: Any, deep: bool | None) -> bool:
    """Whether the vector at `i`, or a pixel that its update depends on, moved in its last one."""
    down, across, up, back, _, _, _ = strides
    flags = load(moved, i - 1, LANES) | load(moved, i + 1, LANES) | load(moved, i + up, LANES)
    flags = flags | load(moved, i + down - 1, LANES) | load(moved, i + down, LANES)
    if deep is not None:
        flags = flags | load(moved, i + across - 1, LANES) | load(moved, i + across, LANES)
        flags = flags | load(moved, i + back, LANES)
    return any_set(flags)


@inline
def _before(arrays: Any, at: Any, x: int, strides: Any) -> Any:
    """In every lane, the dual along x to the left of `x`. Before a row lies a zero of the last."""
    p = arrays[2]
    return load(p, 0, 0) + item(p, at[1] + strides[6] * strides[4] + x - 1)


@inline
def _step(
    arrays: Any,
    field: Array | None,
    part: Any,
    at: Any,
    x: int,
    earlier: Any,
    deep: bool | None,
    isotropic: bool | None,
) -> Any:
    """Take the dual step at `n` pixels from `x` on, of which `m` have a right neighbour.

    `earlier` ends with the dual to their left. It gives the new u before its projection, the new
    dual along x, and where the dual moved.
    """
    (u, ahead, p, cost), (n, m, dual, strides, constants) = arrays, part
    down, across, up, back, pixels, next_axis, x_axis = strides
    tau, sigma, damping = constants[0]
    i, jz, zero = at[0] + x, at[1] + x, load(p, 0, 0)
    jy, jx = jz + pixels, jz + x_axis * pixels
    bz, by, bx = zero + constants[2][0], zero + constants[2][1], zero + constants[2][2]
    if field is not None:
        bz = load(field, at[2] + x, n)
        bx = load(field, at[2] + x + x_axis * next_axis, n)
        if deep is not None:
            by = load(field, at[2] + x + next_axis, n)
    pz, py, px, moves = load(p, jz, n), zero, load(p, jx, n), zero
    if deep is not None:
        py = load(p, jy, n)
    if dual:
        here, gy = load(ahead, i, n), zero
        gz, gx = load(ahead, i + down, n) - here, load(ahead, i + 1, m) - load(ahead, i, m)
        if deep is not None:
            gy = load(ahead, i + across, n) - here
        qz, qy, qx = _ascend((pz, py, px), (gz, gy, gx), (bz, by, bx), sigma, isotropic)
        pz, px, moves = qz, qx, (qz != pz) + (qx != px)
        store(p, jz, n, pz)
        store(p, jx, n, px)
        if deep is not None:
            py, moves = qy, moves + (qy != py)
            store(p, jy, n, py)
    pull = pz - load(p, jz + up, n)
    if deep is not None:
        pull = pull + py - load(p, jy + back, n)
    pull = pull + px - preceding(earlier, px)
    return damping * (load(u, i, n) + tau * (pull - load(cost, i, n))), px, moves


@inline
def _ascend(p: Any, gradient: Any, bounds: Any, sigma: float, isotropic: bool | None) -> Any:
    """The dual after a step along the gradient, projected onto its box or its ellipsoid."""
    (pz, py, px), (gz, gy, gx), (bz, by, bx) = p, gradient, bounds
    if isotropic is None:
        pz = least(most(pz + sigma * gz, 0 - bz), bz)
        py = least(most(py + sigma * gy, 0 - by), by)
        return pz, py, least(most(px + sigma * gx, 0 - bx), bx)
    widest = most(most(bz, by), most(bx, 1e-6))
    rate = sigma / (widest * widest)
    pz, py, px = pz + rate * bz * bz * gz, py + rate * by * by * gy, px + rate * bx * bx * gx
    # As reciprocals, constant weights are divided by once, and not at every pixel.
    qz, qy, qx = pz * (1 / most(bz, 1e-6)), py * (1 / most(by, 1e-6)), px * (1 / most(bx, 1e-6))
    square = qz * qz + qy * qy + qx * qx
    if not any_set(square > 1):  # Away from boundaries, the dual stays inside.
        return pz, py, px
    scale = 1 / sqrt(most(square, 1))
    return pz * scale, py * scale, px * scale


@inline
def _threshold(scratch: Array, x: int, phases: int, stride: int) -> Any:
    """What the projection subtracts: the largest (sum of the j highest values − 1) / j.

    Few phases meet at a pixel, so the four highest nearly always settle it.
    """
    a = load(scratch, x, LANES)
    b = c = d = least(a, -1e30)
    for k in range(1, phases):
        v = load(scratch, k * stride + x, LANES)
        a, v = most(a, v), least(a, v)
        b, v = most(b, v), least(b, v)
        c, d = most(c, v), most(d, least(c, v))
    two, three, four = a - 1 + b, a - 1 + b + c, a - 1 + b + c + d
    threshold = least(most(most(a - 1, two * 0.5), most(three * (1 / 3), four * 0.25)), a)
    if phases > 4 and total(d >= threshold) > 0:
        for _ in range(phases - 1):  # Michelot's iteration rises from there.
            mass = size = a - a
            for k in range(phases):
                v = load(scratch, k * stride + x, LANES)
                mass, size = mass + (v >= threshold) * v, size + (v >= threshold)
            before, threshold = threshold, least(most((mass - 1) / size, threshold), a)
            if total(threshold - before) == 0:
                break
    return threshold


@inline
def _commit(arrays: Any, i: int, n: int, v: Any, limits: Any) -> Any:
    """Clip and store the new u and its extrapolation. It tells which pixels moved."""
    u, ahead, _, _ = arrays
    old, new = load(u, i, n), least(most(v, limits[0]), limits[1])
    moves = (new != old) + (load(ahead, i, n) != old)
    store(ahead, i, n, new + new - old)
    store(u, i, n, new)
    return moves
