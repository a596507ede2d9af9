"""Fused linear filters."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .. import ops
from .runtime import Array, array, empty, kernel, run, split, twin, volume


@twin(ops.separable_filter)
def separable_filter(image: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """`ops.separable_filter`."""
    ndim, result = image.ndim - 2, empty(image.shape, image.dtype)
    source, target = volume(image, ndim), volume(result, ndim)
    rows = [array(row.expand(len(image), -1)) for row in taps]
    if ndim == 2:
        rows.insert(1, np.ones((len(image), 1), source.dtype))

    def filter_slices(first: int, last: int) -> None:
        plane = np.empty(source.shape[3:], source.dtype)
        line = np.empty(source.shape[4] + rows[2].shape[1], source.dtype)
        _filter(first, last, source, target, rows[0], rows[1], rows[2], plane, line)

    run(filter_slices, split(int(np.prod(source.shape[:3])), 4 * source.size))
    return result


@twin(ops.solve_spectral)
def solve_spectral(rhs: Tensor, spectrum: Tensor, boundary: ops.Boundary = "neumann") -> Tensor:
    """`ops.solve_spectral`, by SciPy's real DCT."""
    if boundary == "periodic":
        return ops.solve_spectral(rhs, spectrum, boundary)
    options = {"axes": range(2, rhs.ndim), "workers": len(split(rhs.numel(), rhs.numel()))}
    coefficients = scipy.fft.dctn(array(rhs), **options)
    coefficients /= spectrum.detach().numpy()
    return torch.from_numpy(scipy.fft.idctn(coefficients, overwrite_x=True, **options))


@kernel
def _filter(
    first: int, last: int, source: Array, target: Array, along_z: Array, along_y: Array,
    along_x: Array, plane: Array, line: Array,
) -> None:  # fmt: skip
    _, channels, slices, rows, width = source.shape
    radius = along_x.shape[1] // 2
    middle = line[radius:]
    for index in range(first, last):
        b, c, z = index // (channels * slices), index // slices % channels, index % slices
        for y in range(rows):
            row = plane[y]
            for x in range(width):
                row[x] = 0
            for t in range(along_z.shape[1]):
                tap = along_z[b, t]
                other = source[b, c, min(max(z + t - along_z.shape[1] // 2, 0), slices - 1), y]
                for x in range(width):
                    row[x] += tap * other[x]
        for y in range(rows):
            row = target[b, c, z, y]
            for x in range(width):
                middle[x] = row[x] = 0
            for t in range(along_y.shape[1]):
                tap = along_y[b, t]
                other = plane[min(max(y + t - along_y.shape[1] // 2, 0), rows - 1)]
                for x in range(width):
                    middle[x] += tap * other[x]
            for x in range(radius):
                line[x], middle[width + x] = middle[0], middle[width - 1]
            for t in range(along_x.shape[1]):
                tap, other = along_x[b, t], line[t:]
                for x in range(width):
                    row[x] += tap * other[x]
