"""Clean synthetic scenes with exact ground truth. Each returns NumPy `(image, labels)`.

Example:
    >>> image, labels = tsv.scenes.shapes(phases=5)
    >>> image.shape, int(labels.max())
    ((128, 128), 4)
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

Scene = tuple[NDArray[np.float32], NDArray[np.int64]]


def shapes(size: int = 128, phases: int = 2, *, low: float = 0.3, high: float = 0.7) -> Scene:
    """A ring, a square, a triangle and two thin bars, which take phases 1 to `phases − 1` in turn.

    Intensities rise evenly with the label, from `low` to `high`.
    """
    if not 2 <= phases <= 5:
        raise ValueError(f"phases must be from 2 to 5, not {phases}; `blobs` has any number.")
    y, x = np.ogrid[:size, :size]
    y, x = y * (128 / size), x * (128 / size)
    radius = (y - 40) ** 2 + (x - 40) ** 2
    objects = [
        (radius > 12**2) & (radius <= 26**2),
        (y >= 76) & (y < 116) & (x >= 16) & (x < 56),
        (x >= 72) & (x <= y) & (y < 116),
        (y >= 12) & (y < 60) & (((x >= 80) & (x < 86)) | ((x >= 96) & (x < 100))),
    ]
    labels = np.zeros((size, size), np.int64)
    for index, inside in enumerate(objects):
        labels[inside] = index % (phases - 1) + 1
    return _paint(labels, phases, low, high)


def shell(size: int = 40, *, low: float = 0.3, high: float = 0.7) -> Scene:
    """A hollow ball in a cube."""
    z, y, x = (axis * (40 / size) - 20 for axis in np.ogrid[:size, :size, :size])
    radius = z**2 + y**2 + x**2
    return _paint(((radius > 6**2) & (radius <= 14**2)).astype(np.int64), 2, low, high)


def blobs(
    shape: tuple[int, ...] = (128, 128),
    phases: int = 2,
    *,
    scale: float = 6.0,
    seed: int | None = 0,
    low: float = 0.3,
    high: float = 0.7,
) -> Scene:
    """Random smooth regions, 2-D or 3-D, in which any two phases may touch.

    Raising `scale` (in pixels) makes them larger.
    """
    fields = np.random.default_rng(seed).standard_normal((phases, *shape), np.float32)
    fields = gaussian_filter(fields, (0, *[scale] * len(shape)), mode="wrap")
    fields -= fields.mean(tuple(range(1, fields.ndim)), keepdims=True)
    return _paint(fields.argmax(0), phases, low, high)


def _paint(labels: NDArray[Any], phases: int, low: float, high: float) -> Scene:
    return np.linspace(low, high, phases, dtype=np.float32)[labels], labels
