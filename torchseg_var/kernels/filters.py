"""Fused linear filters."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.kernels.devices import ported
from torchseg_var.kernels.lanes import LANES, item, least, load, most, pointer, put, store
from torchseg_var.kernels.runtime import (
    Array,
    array,
    empty,
    inline,
    kernel,
    run,
    split,
    twin,
    volume,
)

# A matrix product beats the FFT on sides up to the first, and a slow FFT size up to the second.
_SHORT, _LONG = 128, 1024


@twin(ported(ops.separable_filter, "torchseg_var.kernels.triton.filters"))
def separable_filter(image: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """`ops.separable_filter`."""
    ndim, result = image.ndim - 2, empty(image.shape, image.dtype)
    source, target = volume(image, ndim), volume(result, ndim)
    rows = [array(row).astype(source.dtype, copy=False) for row in taps]
    if ndim == 2:
        rows.insert(1, np.empty((0, 0), source.dtype))

    def filter_slices(first: int, last: int) -> None:
        plane = np.empty(source.shape[3:], source.dtype)
        line = np.empty(source.shape[4] + rows[2].shape[1], source.dtype)
        _filter(first, last, source, target, rows[0], rows[1], rows[2], plane, line)

    run(filter_slices, split(math.prod(source.shape[:3]), 4 * source.size))
    return result


@twin(ops.solve_spectral)
def solve_spectral(rhs: Tensor, spectrum: Tensor, boundary: ops.Boundary = "neumann") -> Tensor:
    """`ops.solve_spectral`, by SciPy's real DCT, or by its matrix on short and awkward axes."""
    import scipy.fft  # Most models never need it, and it takes long to load.

    if boundary == "periodic":
        return ops.solve_spectral(rhs, spectrum, boundary)
    dense = [axis for axis in range(2, rhs.ndim) if _by_matrix(rhs.shape[axis])]
    fast = [axis for axis in range(2, rhs.ndim) if axis not in dense]
    x = given = rhs.contiguous()
    spare, workers = None, len(split(rhs.numel(), rhs.numel()))
    for inverse in (False, True):
        for axis in dense:
            size, out = x.shape[axis], empty(x.shape, x.dtype) if spare is None else spare
            matrix = _dct_matrix(size, x.dtype, inverse)
            if axis == x.ndim - 1:
                torch.mm(x.view(-1, size), matrix.T, out=out.view(-1, size))
            else:
                shape = (x.shape[:axis].numel(), size, -1)
                torch.matmul(matrix, x.view(shape), out=out.view(shape))
            x, spare = out, None if x is given else x
        if fast:
            transform = scipy.fft.idctn if inverse else scipy.fft.dctn
            x = torch.from_numpy(
                transform(array(x), axes=fast, overwrite_x=x is not given, workers=workers)
            )
        if not inverse:
            x /= spectrum
    return x


def _by_matrix(size: int) -> bool:
    import scipy.fft

    return size <= _SHORT or (size <= _LONG and scipy.fft.next_fast_len(size) != size)


@functools.lru_cache(12)
def _dct_matrix(size: int, dtype: torch.dtype, inverse: bool) -> Tensor:
    import scipy.fft

    matrix = scipy.fft.dct(np.eye(size), axis=0, norm="ortho")
    return torch.from_numpy(matrix.T if inverse else matrix).to(dtype).contiguous()


@inline
def _correlate(
    runs: Any, centre: int, taps: Array, b: int, target: Any, at: int, length: int
) -> None:
    """Sum runs of `length` values, weighted by the taps of sample `b`, into `target` from `at` on.

    Run `centre` meets the middle tap. Two vectors are summed at a time, so that neither has to
    wait for its last product.
    """
    source, origin, stride, count = runs
    samples, size = taps.shape
    for x in range(0, length, 2 * LANES):
        left = right = load(source, 0, 0)
        for t in range(size):
            tap = item(taps, b * (samples > 1) * size + t)
            i = origin + least(most(centre + t - size // 2, 0), count - 1) * stride + x
            left += tap * load(source, i, length - x)
            right += tap * load(source, i + LANES, length - x - LANES)
        store(target, at + x, length - x, left)
        store(target, at + x + LANES, length - x - LANES, right)


@kernel
def _filter(
    first: int,
    last: int,
    source: Array,
    target: Array,
    along_z: Array,
    along_y: Array,
    along_x: Array,
    plane: Array,
    line: Array,
) -> None:
    """A 2-D image has no taps `along_y`, as its rows are its slices."""
    _, channels, slices, rows, width = source.shape
    radius, area = along_x.shape[1] // 2, rows * width
    images, slab, padded = pointer(source), pointer(plane), pointer(line)
    for index in range(first, last):
        b, z = index // (channels * slices), index % slices
        # What is filtered into `line`: in a volume the rows of `plane`, else those of the image.
        runs, taps = (images, (index - z) * area, area, slices), along_z
        if along_y.size:
            _correlate(runs, z, taps, b, slab, 0, area)
            runs, taps = (slab, 0, width, rows), along_y
        for y in range(rows):
            _correlate(runs, y if along_y.size else z, taps, b, padded, radius, width)
            for x in range(radius):
                put(padded, x, item(padded, radius))
                put(padded, radius + width + x, item(padded, radius + width - 1))
            shifts, at = (padded, 0, 1, 2 * radius + 1), index * area + y * width
            _correlate(shifts, radius, along_x, b, pointer(target), at, width)
