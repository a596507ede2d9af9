"""Readings of an image at a sample of its pixels.

They are in NumPy, whose operations on a few thousand values take a fraction of the time of
torch's, and need no compiling.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.kernels.runtime import Array, array, planes, quiet, twin
from torchseg_var.ops import statistics

# Places in the 3×3 block around a pixel.
CENTRE, RIGHT, BELOW, DIAGONAL = 4, 5, 7, 8
RING = [0, 1, 2, 3, 5, 6, 7, 8]


@twin(ops.sample_positions)
def sample_positions(image: Tensor, mask: Tensor | None = None, count: int | None = None) -> Tensor:
    """`ops.sample_positions`."""
    pixels = math.prod(image.shape[2:])
    count = statistics.sample_count(pixels, mask is not None) if count is None else count
    count = min(count, pixels)
    if mask is None:
        return torch.from_numpy(_ranks(pixels, count)[None].repeat(len(image), 0))
    positions = np.full((len(mask), count), pixels - 1, np.int64)
    for own, inside in zip(positions, map(np.flatnonzero, array(mask)), strict=True):
        if len(inside):
            own[:] = inside[_ranks(len(inside), count)]
    return torch.from_numpy(positions)


@functools.lru_cache(8)
def _ranks(inside: int, count: int) -> Array:
    return statistics.sample_ranks(torch.tensor([inside], device="cpu"), count).numpy()


def taken(pixels: Array, positions: Array) -> Array:
    """The values `(B, C, …)` of `pixels` `(B, C, N)` at flat `positions` `(B, …)`."""
    if len(pixels) == 1:
        return pixels.take(positions[0], 2)
    return np.stack([own.take(at, 1) for own, at in zip(pixels, positions, strict=True)])


def blocks(positions: Array, shape: Sequence[int]) -> Array:
    """The flat positions `(B, 9, n)` around each in the last two axes, mirrored at the border."""
    if len(positions) == 1:  # One call asks for the same ones several times.
        return _last_blocks(positions.astype(np.int64, copy=False).tobytes(), tuple(shape))
    return _blocks(positions, shape)


@functools.lru_cache(2)
def _last_blocks(positions: bytes, shape: tuple[int, ...]) -> Array:
    return _blocks(np.frombuffer(positions, np.int64)[None], shape)


def _blocks(positions: Array, shape: Sequence[int]) -> Array:
    height, width = shape[-2:]
    row, column = _indices(positions, (height, width))
    down, across = _steps(height).take(row, 1) * width, _steps(width).take(column, 1) + positions
    return (down[:, None] + across).reshape(9, *positions.shape).swapaxes(0, 1)


@functools.lru_cache(16)
def _steps(size: int) -> Array:
    """The steps `(3, size)` from each index to the one before, to itself and to the next."""
    steps = np.repeat([[-1], [0], [1]], size, 1)
    steps[0, 0], steps[2, -1] = 1, -1
    return steps * (size > 1)


def mean(values: Array) -> Array:
    """The mean `(B,)` of each sample, without the overhead of NumPy's own."""
    return values.reshape(len(values), -1).sum(1) / (values.size // len(values))


def variance(values: Array) -> Array:
    """`ops.variance`."""
    departures = values - values.sum(2, keepdims=True) / values.shape[2]
    return mean(departures * departures)


def phase_means(values: Array, labels: Array, phases: int) -> Array:
    """The means `(B, C, K)` of values `(B, C, n)` with labels `(B, n)`; 0 for an empty phase."""
    members = (labels[:, None] == np.arange(phases)[:, None]).astype(values.dtype)
    return values @ members.mT / np.maximum(members.sum(2), 1)[:, None]


@twin(ops.extremes)
def extremes(image: Tensor) -> Tensor:
    """`ops.extremes`."""
    pixels = planes(image)
    return torch.from_numpy(np.concatenate([pixels.argmin(2), pixels.argmax(2)], 1))


@twin(ops.ring)
def ring(image: Tensor, positions: Tensor) -> Tensor:
    """`ops.ring`."""
    around = blocks(array(positions), image.shape[2:]).take(RING, 1)
    return torch.from_numpy(taken(planes(image), around))


@twin(statistics.gradient_at)
@quiet
def gradient_at(image: Tensor, positions: Tensor, spacing: Sequence[float] | None) -> Tensor:
    """`ops.statistics.gradient_at`."""
    pixels, places, shape, parts = planes(image), array(positions), image.shape[2:], []
    lengths = spacing or [1.0] * len(shape)
    for axis, index in enumerate(_indices(places, shape)):
        stride = math.prod(shape[axis + 1 :])
        ahead, behind = places + stride * (index < shape[axis] - 1), places - stride * (index > 0)
        parts.append((taken(pixels, ahead) - taken(pixels, behind)) / (2 * float(lengths[axis])))
    return torch.from_numpy(np.stack(parts, 2))


@twin(statistics.unravel)
def unravel(positions: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """`ops.statistics.unravel`. NumPy's division of integers is vectorised, and torch's is not."""
    return [torch.from_numpy(index) for index in _indices(array(positions), shape)]


def _indices(positions: Array, shape: Sequence[int]) -> list[Array]:
    indices: list[Array] = []
    for size in reversed(shape):
        rest = positions // size
        indices.insert(0, positions - rest * size)
        positions = rest
    return indices


@twin(ops.robust_range)
@quiet
def robust_range(image: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """`ops.robust_range`."""
    sample = taken(planes(image), array(positions))
    outliers = statistics.outlier_count(sample.shape[2])
    low = np.partition(sample, outliers - 1)[..., outliers - 1]
    span = (np.partition(sample, -outliers)[..., -outliers] - low).max(1)
    if not (span > 0).all():
        return ops.robust_range(image, positions)
    shape = (len(low), -1, *[1] * (image.ndim - 2))
    return torch.from_numpy(low.reshape(shape).copy()), torch.from_numpy(span.reshape(shape))


@twin(statistics.variance_and_noise)
@quiet
def variance_and_noise(
    image: Tensor, positions: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`ops.statistics.variance_and_noise`."""
    if 1 in image.shape[-2:]:
        return statistics.variance_and_noise(image, positions, mask)
    corners = blocks(array(positions), image.shape[2:]).take([CENTRE, RIGHT, BELOW, DIAGONAL], 1)
    here, right, below, diagonal = taken(planes(image), corners).transpose(2, 0, 1, 3)
    differences = here - below - right + diagonal
    if mask is None:
        power = mean(differences * differences)
    else:
        valid = taken(planes(mask), corners).all(2).astype(here.dtype)
        power = mean(differences * differences * valid) / mean(valid).clip(1e-12)
    return torch.from_numpy(variance(here)), torch.from_numpy(np.sqrt(power / 4 + 1e-12))
