"""Finding constant regions that were pasted around or over a scene.

Padding, the corners left by a rotation and a scale bar have no noise, and often more contrast than
anything in the scene. A blank or saturated background has no noise either, so their shape has to
tell them apart.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchseg_var import kernels, ops

Pixels = NDArray[np.bool_]
Colour = NDArray[np.floating]  # a value per channel

_LEAST_FRAME = 0.005  # of the image; the intensity range ignores a smaller share anyway
_SOLID = 0.98  # how much of its box or its convex hull a shape must fill to count as drawn
_BAR = (2, 16)  # the least height and width of a scale bar, in pixels
_MOST_BARS = 0.05  # of the image; more pixels at the extreme value are saturation
_RUN = 8  # pixels; a longer one takes noise for a frame less often, and misses small corners
_BLEED = 2  # pixels by which interpolation or compression smears filler into the scene


class Filler(NamedTuple):
    """Pixels `(1, *S)` that are not part of the scene, and what they look like."""

    pixels: Tensor
    name: str


def find_filler(image: Tensor, mask: Tensor | None, *, bars: bool = True) -> Filler | None:
    """The frames and bars of an image `(1, C, *S)`, if the rest of it is not as flat as they."""
    if min(image.shape[-2:]) < _BAR[1]:
        return None
    pixels, found = image[0].cpu().numpy(), {}
    inside = None if mask is None else mask[0, 0].cpu().numpy()

    def where(colour: Colour) -> Pixels:
        same = functools.reduce(np.logical_and, map(np.equal, pixels, colour))
        return same if inside is None else same & inside

    for colour in _flat_corners(pixels):
        if not _is_drawing(image, mask, colour) and (frame := _frame(where(colour))) is not None:
            found["a constant border"] = frame
    if bars and pixels.ndim == 3:
        for value in (pixels.min(), pixels.max()):
            colour = value.repeat(len(pixels))
            drawn = _bars(where(colour))
            if drawn is not None and not _is_drawing(image, mask, colour):
                found["a scale bar"] = drawn | found.get("a scale bar", False)
    if not found:
        return None
    from scipy.ndimage import maximum_filter

    sides = [1] * (pixels.ndim - 3) + [2 * _BLEED + 1] * 2
    filler = torch.from_numpy(maximum_filter(np.any(list(found.values()), 0), sides))
    return Filler(filler[None].to(image.device), " and ".join(found))


def _is_drawing(image: Tensor, mask: Tensor | None, colour: Colour) -> bool:
    """Whether the pixels of other colours are flat too, or have only a few values."""
    positions = kernels.sample_positions(image, mask, 256)
    beside = ops.neighbours(positions, image.shape[2:], image.ndim - 3)
    sample, nearby = (ops.take(image, at)[0].cpu().numpy() for at in (positions, beside))
    others = (sample != colour[:, None]).any(0)
    return len(np.unique(sample[0, others])) < 4 or (sample == nearby).all(0)[others].mean() > 0.8


def _flat_corners(pixels: NDArray[np.floating]) -> list[Colour]:
    """The distinct colours of those corners from which a constant run leads along an edge."""
    colours = {}
    planes = [pixels] if pixels.ndim == 3 else [pixels[:, 0], pixels[:, -1]]
    ends = (slice(_RUN), slice(None, -_RUN - 1, -1))
    for plane, rows, columns in itertools.product(planes, ends, ends):
        block = plane[:, rows, columns]
        same = (block == block[:, :1, :1]).all(0)
        if same[0, 1] and same[1, 0] and (same[0].all() or same[:, 0].all()):
            colours[block[:, 0, 0].tobytes()] = block[:, 0, 0]
    return list(colours.values())


def _frame(same: Pixels) -> Pixels | None:
    """All around the scene, if that is a box, or a convex shape that reaches across the image."""
    if np.count_nonzero(same) < _LEAST_FRAME * same.size:
        return None
    from scipy import ndimage

    # Whatever is written on the frame is cut off from the scene, and stays with the frame.
    parts, _ = ndimage.label(~same)
    scene = parts == 1 + np.bincount(parts.ravel(), minlength=2)[1:].argmax()
    if not scene.any():
        return None
    filled = np.ones_like(scene)
    for axis in range(scene.ndim):
        filled &= np.maximum.accumulate(scene, axis)
        filled &= np.flip(np.maximum.accumulate(np.flip(scene, axis), axis), axis)
    area = np.count_nonzero(filled)
    around = same[~filled]
    if len(around) < _LEAST_FRAME * same.size or around.mean() < 0.8 or scene.sum() < 0.75 * area:
        return None
    box = filled[ndimage.find_objects(filled.view(np.uint8))[0]]
    if min(box.shape[-2:]) < _BAR[1]:
        return None
    reaches = any(a == b for a, b in zip(box.shape, same.shape, strict=True))
    # One or two blank corners are more often a highlight or the sky than a rotation.
    corners = same.ndim == 2 and filled[:: len(filled) - 1, :: filled.shape[1] - 1].sum() <= 1
    drawn = area >= _SOLID * box.size or (corners and reaches and _is_convex(box))
    return ~filled if drawn else None


def _is_convex(shape: Pixels) -> bool:
    from scipy.spatial import ConvexHull

    rows = np.arange(len(shape))
    starts, stops = shape.argmax(1), shape.shape[1] - shape[:, ::-1].argmax(1)
    ends = np.concatenate([np.stack([rows, starts], 1), np.stack([rows, stops], 1)])
    return np.count_nonzero(shape) >= _SOLID * ConvexHull(ends).volume


def _bars(same: Pixels) -> Pixels | None:
    """One or two level, long, solid rectangles. More than that are the scene's own objects."""
    height, width = _BAR
    if not height * width <= np.count_nonzero(same) <= _MOST_BARS * same.size:
        return None
    runs = same[1:] & same[:-1]
    for shift in (1, 2, 4, 8):
        runs = runs[:, shift:] & runs[:, :-shift]
    if not runs.any():
        return None
    from scipy import ndimage

    parts, _ = ndimage.label(same)
    boxes, bars, count = ndimage.find_objects(parts), np.zeros_like(same), 0
    for part in np.unique(parts[: runs.shape[0], : runs.shape[1]][runs]):
        box = boxes[part - 1]
        if same[box].shape[1] >= 4 * same[box].shape[0] and same[box].mean() >= _SOLID:
            bars[box], count = True, count + 1
    return bars if 1 <= count <= 2 else None
