"""One way in for every format."""

import errno
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchseg_var.io.color import is_grey
from torchseg_var.io.formats import named_format, sniff
from torchseg_var.io.image import (
    MAX_PIXELS,
    ImageFile,
    ImageFileError,
    PathLike,
    ReadOptions,
    blaming,
    valid_spacing,
)

if TYPE_CHECKING:
    from PIL.Image import Image

_KNOWN = "PNG, JPEG, TIFF, BMP, WebP, GIF, NIfTI, DICOM, .npy or Zarr"


def read_image(
    path: PathLike | Sequence[PathLike],
    *,
    axes: str | None = None,
    series: int | None = None,
    spacing: Sequence[float] | None = None,
    max_pixels: float = MAX_PIXELS,
) -> ImageFile:
    """Read an image, volume or time series with all its bits, upright, as grey or colour.

    The format is judged by content, not by name.

    Args:
        path: A file, a Zarr folder, or a DICOM series as a folder or a list of its files.
        axes: What the stored axes mean, one letter each from T (time), Z, Y, X and C (channel),
            where the file does not say or is wrong: ``"TYX"``, ``"CYX"``, ``"ZYX"``.
        series: Which image to read, from 0, where there are several.
        spacing: The pixel size along each spatial axis, in place of the file's.
        max_pixels: Refuse a header that claims more, before anything is allocated.

    Raises:
        ImageFileError: The file is damaged, unsupported, too large or ambiguous.
        FileNotFoundError: There is no such file.

    Example:
        >>> from matplotlib.cbook import get_sample_data
        >>> image = read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))
        >>> image.pixels.shape
        (1, 600, 512, 3)
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(p) for p in path]
    if not paths:
        raise ValueError("path is an empty list; give a file, or the files of a DICOM series")
    options = ReadOptions(axes, series, spacing, max_pixels)
    with blaming(paths[0] if len(paths) == 1 else paths[0].parent):
        return with_spacing(_simplify(decode(paths, options)), spacing)


def from_pillow(picture: "Image") -> ImageFile:
    """Take a PIL image as `read_image` takes a file: upright, grey or RGB, alpha as the mask.

    Example:
        >>> from PIL import Image
        >>> from_pillow(Image.new("CMYK", (3, 2), (255, 0, 0, 0))).pixels[0, 0, 0].tolist()
        [0, 255, 255]
    """
    from torchseg_var.io.pictures import read_pillow

    return _simplify(read_pillow(picture))


def decode(paths: list[Path], options: ReadOptions) -> ImageFile:
    """Hand the file to the reader of its format, importing only that one."""
    path = paths[0]
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    format = sniff(path)
    if len(paths) > 1 and "dicom" in map(sniff, paths):  # The first slice may be the damaged one.
        format = "dicom"
    if format is None and path.is_dir():
        paths, format = _series_in(path, options), "dicom"
    elif format is None:
        raise ImageFileError("is empty" if path.stat().st_size == 0 else f"is not {_KNOWN}")
    elif format not in ("tiff", "zarr"):
        options.choose_series(["the only one"])

    if format == "dicom":
        from torchseg_var.io.dicom import read_dicom

        image = read_dicom(paths, options)
    elif len(paths) > 1:
        raise ImageFileError("only the slices of a DICOM series can be read as one image")
    elif format == "tiff":
        from torchseg_var.io.tiff import read_tiff

        image = read_tiff(path, options)
    elif format == "nifti":
        from torchseg_var.io.nifti import read_nifti

        image = read_nifti(path, options)
    elif format == "npy":
        from torchseg_var.io.npy import read_npy

        image = read_npy(path, options)
    elif format == "zarr":
        from torchseg_var.io.zarr import open_zarr

        image = open_zarr(path, options)
        image = replace(image, pixels=np.asarray(image.pixels))
    else:
        from torchseg_var.io.pictures import read_picture

        image = read_picture(path, options, format)
    return replace(image, format=format)


def _series_in(folder: Path, options: ReadOptions) -> list[Path]:
    from torchseg_var.io.dicom import group_series

    files = [file for file in folder.iterdir() if (sniff(file) or named_format(file)) == "dicom"]
    groups = group_series(files) if files else []
    if not groups:
        raise ImageFileError("is a folder, but neither a DICOM series nor a Zarr array")
    return groups[options.choose_series([f"{len(g)} files from {g[0].name}" for g in groups])]


def _simplify(image: ImageFile) -> ImageFile:
    """Mask NaN, reduce grey RGB to grey, and return a plain array of our own."""
    pixels, mask = image.pixels, image.mask
    if pixels.dtype.kind == "f":
        known = ~np.isnan(pixels).any(axis=-1)
        mask = known if mask is None else mask & known
    if mask is not None and mask.all():
        mask = None
    if is_grey(pixels, mask, tolerance=int(image.format == "webp")):  # Its YUV rounds unevenly.
        pixels = pixels[..., 1:2]
    pixels = np.require(pixels, pixels.dtype.newbyteorder("="), ["C", "W", "E"])
    return replace(image, pixels=pixels, mask=None if mask is None else np.ascontiguousarray(mask))


def with_spacing(image: ImageFile, spacing: Sequence[float] | None) -> ImageFile:
    """Put the caller's spacing in place of the file's. The unit and the affine stay."""
    if spacing is None:
        return image
    sizes = valid_spacing(spacing)
    if sizes is None or len(sizes) != len(image.shape):
        raise ImageFileError(
            f"has spatial shape {image.shape}, so spacing needs {len(image.shape)} positive "
            f"numbers, not {tuple(spacing)}"
        )
    return replace(image, spacing=sizes)
