"""A lazy image and its mask, cut into overlapping tiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap
from numpy.typing import NDArray

Array = NDArray[Any]


class Window(NamedTuple):
    """A box of the image, and the margin around it that is read too."""

    start: tuple[int, ...]
    stop: tuple[int, ...]
    margin: int
    shape: tuple[int, ...]  # of the whole image

    @property
    def outer(self) -> tuple[slice, ...]:
        """The box with its margin, within the image."""
        return tuple(
            slice(max(start - self.margin, 0), min(stop + self.margin, size))
            for start, stop, size in zip(self.start, self.stop, self.shape, strict=True)
        )

    @property
    def inner(self) -> tuple[slice, ...]:
        """The box, within `outer`."""
        return tuple(
            slice(start - outer.start, stop - outer.start)
            for start, stop, outer in zip(self.start, self.stop, self.outer, strict=True)
        )


@dataclass(frozen=True)
class Tiles:
    """Pixels `(*S, C)` and a mask `(*S)` or `None`, to be visited in tiles with these sides."""

    pixels: da.Array
    mask: da.Array | None
    sides: tuple[int, ...]
    margin: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape `S`."""
        return self.pixels.shape[:-1]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes along each axis. One thinner than the margin joins its neighbour."""
        even = da.core.normalize_chunks(self.sides, self.shape)
        return tuple(
            sizes
            if len(sizes) == 1
            else ensure_minimum_chunksize(min(max(self.margin, 1), sum(sizes)), sizes)
            for sizes in even
        )

    def windows(self) -> Iterator[Window]:
        """Each tile's window, in C order."""
        for box in da.core.slices_from_chunks(self.chunks):
            start, stop = zip(*((side.start, side.stop) for side in box), strict=True)
            yield Window(start, stop, self.margin, self.shape)

    def visit(self, function: Callable[..., Any], shared: Any, extras: Sequence[Any]) -> list[Any]:
        """Compute `function(pixels, mask, window, shared, extra)` for each tile and its extra."""
        pixels, mask = self._with_margins()
        blocks = pixels.to_delayed().ravel()
        masks = [None] * len(blocks) if mask is None else mask.to_delayed().ravel()
        shared, call = opaque(shared), dask.delayed(function)
        tasks = [
            call(block, inside, opaque(window), shared, opaque(extra))
            for block, inside, window, extra in zip(
                blocks, masks, self.windows(), extras, strict=True
            )
        ]
        return list(dask.compute(*tasks))

    def map(self, function: Callable[..., Array], shared: Any, dtype: Any) -> da.Array:
        """The lazy array `(*S)` of `function(pixels, mask, window, shared)` on each tile."""
        pixels, mask = self._with_margins()
        grid = pixels.numblocks[:-1]
        windows = np.fromiter(self.windows(), object, math.prod(grid)).reshape(grid)
        index = tuple(range(len(grid)))
        return da.blockwise(
            _call, index,
            function, None,
            pixels, (*index, -1),
            mask, None if mask is None else index,
            da.from_array(windows, 1, name=False), index,
            opaque(shared), None,
            adjust_chunks=dict(enumerate(self.chunks)), align_arrays=False, concatenate=True,
            meta=np.empty((0,) * len(grid), dtype), token="labels",
        ).rechunk(self.sides)  # fmt: skip

    def cut(self, window: Window) -> tuple[da.Array, da.Array | None]:
        """The lazy pixels and mask of any window."""
        return self.pixels[window.outer], None if self.mask is None else self.mask[window.outer]

    def _with_margins(self) -> tuple[da.Array, da.Array | None]:
        depth = {axis: self.margin * (len(sizes) > 1) for axis, sizes in enumerate(self.chunks)}
        pixels = overlap(self.pixels.rechunk((*self.chunks, -1)), depth, "none")
        mask = None if self.mask is None else overlap(self.mask.rechunk(self.chunks), depth, "none")
        return pixels, mask


def opaque(value: Any) -> Any:
    """Put a value into a graph once, and keep Dask from looking inside it."""
    return dask.delayed(value, traverse=False)


def _call(
    function: Callable[..., Array], pixels: Array, mask: Array | None, window: Array, shared: Any
) -> Array:
    return function(pixels, mask, window.flat[0], shared)
