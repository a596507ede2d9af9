"""Open images and write labels that need not fit in memory."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchseg_var.extras import require
from torchseg_var.io.atomic import atomic_write
from torchseg_var.io.chunks import lazy_array, lazy_file
from torchseg_var.io.formats import named_format, sniff
from torchseg_var.io.image import MAX_PIXELS, ImageFile, ImageFileError, ReadOptions, blaming
from torchseg_var.io.layout import arrange
from torchseg_var.io.marks import read_mask
from torchseg_var.io.npy import npy_axes
from torchseg_var.io.read import read_image, with_spacing
from torchseg_var.io.tiff import interpret, open_series, open_tiff
from torchseg_var.io.write import encode_labels, write_file, write_tiff
from torchseg_var.io.zarr import open_zarr, write_zarr

_LAZY_FORMATS = ("zarr", "tiff", "npy")
_LAZY_ALLOWANCE = 10_000  # times `max_pixels`; beyond it Dask's graph alone would fill memory
_TIFF_TILE = 256
_SLAB_PIXELS = 1 << 28


def open_image(
    paths: Sequence[Path], *, max_pixels: float = MAX_PIXELS, **reading: Any
) -> ImageFile:
    """`read_image` with Dask arrays. Zarr, TIFF and ``.npy`` stay on disk; the rest is read."""
    da = require("dask.array", "large")
    path, format = paths[0], sniff(paths[0])
    if format not in _LAZY_FORMATS:
        image = read_image(paths, max_pixels=max_pixels, **reading)
        mask = None if image.mask is None else lazy_array(image.mask)
        return replace(image, pixels=lazy_array(image.pixels), mask=mask)
    options = ReadOptions(**reading, max_pixels=max_pixels * _LAZY_ALLOWANCE, tiled=True)
    with blaming(path):
        if format == "zarr":
            image = open_zarr(path, options)
        elif format == "npy":
            options.choose_series(["the only one"])
            axes = npy_axes(path, options)
            image = ImageFile(arrange(lazy_file(np.load, path, "r"), axes))
        else:
            with open_tiff(path) as file:
                series = open_series(file, options)
                stored = lazy_file(_tiff_array, path, file.series.index(series))
                image = interpret(stored, series, options)
        if math.prod(da.asarray(image.pixels).chunksize) > 4 * max_pixels:
            raise ImageFileError("is stored in pieces too large to read; save it in smaller tiles")
        if image.pixels.dtype.kind == "f":
            known = ~da.isnan(image.pixels).any(axis=-1)
            image = replace(image, mask=known if image.mask is None else known & image.mask)
        return with_spacing(replace(image, format=format), options.spacing)


def open_mask(path: Path, like: ImageFile, max_pixels: float) -> Any:
    """`read_mask` as a Dask array. A grey Zarr or TIFF stays on disk."""
    if sniff(path) in ("zarr", "tiff"):
        image = open_image([path], max_pixels=max_pixels)
        if image.pixels.shape[1:] == (*like.shape, 1) and image.frames in (1, like.frames):
            inside = image.pixels[..., 0] != 0
            return inside if image.mask is None else inside & image.mask
    return lazy_array(read_mask(path, like=like, max_pixels=max_pixels))


def _tiff_array(path: Path, index: int) -> Any:
    file = open_tiff(path)
    series = file.series[index]
    if series.dataoffset is None:
        return require("zarr", "large").open(series.aszarr(level=0), mode="r")
    with file:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return np.memmap(path, dtype, "r", series.dataoffset, series.shape)


@contextmanager
def storing_labels(
    path: Path, labels: Any, like: ImageFile, phases: int, binary: bool
) -> Iterator[Any]:
    """Compute lazy labels ``(T, *S)`` once, into a file as `write_labels` would write it.

    Yields the stored values, lazily. The file appears when the block succeeds. Zarr and TIFF are
    streamed; other formats take a byte of memory per pixel.
    """
    image = replace(like, pixels=encode_labels(labels, phases, binary)[..., None])
    format, content = named_format(path), "binary" if binary else "labels"
    with atomic_write(path) as draft:
        if format == "zarr":
            yield write_zarr(draft, image)
            return
        with tempfile.TemporaryDirectory(".part.zarr", ".", draft.parent) as stage:
            stored = write_zarr(Path(stage), image)
            yield stored
            image = replace(image, pixels=stored[..., None])
            if format == "tiff":
                shape = stored.shape[image.frames == 1 :]
                tiles = {"data": _tiff_tiles(stored), "tile": (_TIFF_TILE,) * 2}
                write_tiff(draft, image, content, shape=shape, dtype=stored.dtype, **tiles)
            else:
                write_file(draft, replace(image, pixels=np.asarray(image.pixels)), content)


def _tiff_tiles(stored: Any) -> Iterator[np.ndarray]:
    """Tiles in a TIFF's order, plane by plane, read in slabs of bounded size."""
    height, width = stored.shape[-2:]
    depth = max(_SLAB_PIXELS // (height * width), 1)
    rows = height if depth > 1 else max(_SLAB_PIXELS // width // _TIFF_TILE, 1) * _TIFF_TILE
    for volume in stored if stored.ndim == 4 else [stored]:
        for z in range(0, len(volume), depth):
            for top in range(0, height, rows):
                for band in np.asarray(volume[z : z + depth, top : top + rows]):
                    for y in range(0, len(band), _TIFF_TILE):
                        for x in range(0, width, _TIFF_TILE):
                            yield band[y : y + _TIFF_TILE, x : x + _TIFF_TILE].copy()
