"""Read and write NIfTI-1 and NIfTI-2, compressed or not."""

import gzip
import io
import math
from pathlib import Path

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from torchseg_var.io.color import split_alpha
from torchseg_var.io.formats import GZIP
from torchseg_var.io.image import ImageFile, ImageFileError, ReadOptions, check_length, truncated
from torchseg_var.io.layout import arrange, check_axes, check_dtype, spatial_axes
from torchseg_var.io.units import METRES, common_unit

_UNITS = {"m": "meter", "mm": "mm", "µm": "micron"}


def read_nifti(path: Path, options: ReadOptions) -> ImageFile:
    """Read scaled values in stored order (i, j, k). Axis 4 is time and axis 5 channels."""
    with path.open("rb") as raw:
        compressed = raw.read(2) == GZIP
    with gzip.open(path) if compressed else path.open("rb") as stream:
        kind = nibabel.Nifti2Image if stream.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
        stream.seek(0)
        file = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
        header, proxy, shape = file.header, file.dataobj, file.shape
        options.check_size(shape[:4], math.prod(shape[4:]))
        if len(shape) < 2 or math.prod(shape[5:]) > 1:
            raise ImageFileError(f"has shape {shape}, which is neither an image nor a volume")
        needed = proxy.offset + math.prod(shape) * proxy.dtype.itemsize
        check_length(needed, _inflated_size(path, needed) if compressed else path.stat().st_size)
        stored = np.asarray(proxy)
        stream.read(1)  # Reaching the end makes gzip compare its checksum.

    axes = "XYZTC.."[: len(shape)] if options.axes is None else check_axes(options.axes, shape)
    spatial = [axes.index(axis) for axis in spatial_axes(axes, shape)]
    colors = stored.dtype.names
    if colors:
        stored, axes = structured_to_unstructured(stored), axes + "S"
    check_dtype(stored.dtype)
    pixels, mask = arrange(stored, axes), None
    if colors and len(colors) == 4:
        pixels, mask = split_alpha(pixels)
    zooms, unit = header.get_zooms(), header.get_xyzt_units()[0]
    if unit == "unknown" and not np.array_equal(file.affine, np.eye(4)):
        unit = "mm"  # As ITK assumes; many tools never set the unit.
    # `str` gives the shortest decimal of a float32: 0.7 rather than 0.699999988.
    spacing, unit = common_unit([(float(str(zooms[axis])), unit) for axis in spatial])
    return ImageFile(pixels, mask, spacing, unit, affine=file.affine, header=header)


def _inflated_size(path: Path, expected: int) -> int:
    """Trust gzip's own record of the size if it agrees; else count, keeping nothing."""
    with path.open("rb") as raw:
        raw.seek(-4, io.SEEK_END)
        if int.from_bytes(raw.read(4), "little") == expected % 2**32:
            return expected
    try:
        with gzip.open(path) as stream:
            return stream.seek(0, io.SEEK_END)
    except EOFError:
        raise truncated("its compressed data breaks off") from None


def write_nifti(path: Path, image: ImageFile, labels: bool = False) -> None:
    """Write with the geometry of the source: its affine, both of its transforms, and units."""
    pixels = image.pixels if len(image.shape) == 3 else image.pixels[:, :, :, None]
    stored = np.moveaxis(pixels, 0, 3)
    source = image.header
    ndim = len(image.shape) if source is None else min(len(source.get_data_shape()), 5)
    while stored.ndim > ndim and stored.shape[-1] == 1:
        stored = stored[..., 0]
    if stored.dtype == np.float16:
        stored = stored.astype(np.float32)

    if source is not None:
        kind = nibabel.Nifti2Image if source["sizeof_hdr"] == 540 else nibabel.Nifti1Image
        file = kind(stored, image.affine, source, dtype=stored.dtype)
        file.header["cal_min"] = file.header["cal_max"] = 0
        file.header.extensions.clear()
    else:
        affine, unit = image.affine, image.unit
        if affine is None:
            sizes = np.array([*(image.spacing or ()), 1.0, 1.0, 1.0][:3])
            if unit in METRES and unit not in _UNITS:
                sizes[: len(image.shape)] *= METRES[unit] / METRES["mm"]
                unit = "mm"
            affine = np.diag([*sizes, 1.0])
        kind = nibabel.Nifti2Image if max(stored.shape) >= 2**15 else nibabel.Nifti1Image
        file = kind(stored, affine, dtype=stored.dtype)
        file.header.set_xyzt_units(_UNITS.get(unit or "", "unknown"))
    file.header.set_intent("label" if labels else "vector" if pixels.shape[-1] > 1 else "none")
    with path.open("wb") as raw:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=raw, mtime=0) as stream:
                file.to_stream(stream)
        else:
            file.to_stream(raw)
