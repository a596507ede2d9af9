"""Read TIFF: plain, ImageJ and OME."""

import math
import struct
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from tifffile import (
    COMPRESSION,
    EXTRASAMPLE,
    PHOTOMETRIC,
    RESUNIT,
    TiffFile,
    TiffPage,
    TiffPageSeries,
)

from torchseg_var.io.color import cast, cmyk_to_rgb, split_alpha
from torchseg_var.io.image import (
    ImageFile,
    ImageFileError,
    ReadOptions,
    check_length,
    option,
    truncated,
    valid_spacing,
)
from torchseg_var.io.layout import (
    arrange,
    check_axes,
    check_dtype,
    guess_axes,
    spatial_axes,
    upright,
)
from torchseg_var.io.units import common_unit

_Sizes = dict[str, tuple[float | None, str | None]]
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def read_tiff(path: Path, options: ReadOptions) -> ImageFile:
    """Read one series of a TIFF at full resolution."""
    with open_tiff(path) as file:
        series = open_series(file, options)
        return interpret(series.asarray(), series, options)


def open_tiff(path: Path) -> TiffFile:
    """Open a TIFF. Equal pages that tifffile appended one by one count as one stack."""
    file = TiffFile(path)
    try:
        _check_page_chain(file)
        appended = file.is_shaped and len(file.series) == len(file.pages) > 1
    except BaseException:
        file.close()
        raise
    if not appended:
        return file
    file.close()
    return TiffFile(path, is_shaped=False)


def open_series(file: TiffFile, options: ReadOptions) -> TiffPageSeries:
    """Choose the series, and check from the headers alone that it is whole and not too large."""
    candidates = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    series = candidates[options.choose_series([f"{s.axes} {s.shape}" for s in candidates])]
    sizes = list(zip(series.axes, series.shape, strict=True))
    channels = math.prod(n for axis, n in sizes if axis in "CS")
    options.check_size([n for axis, n in sizes if axis not in "CS"], channels)
    check_dtype(series.dtype)
    if series.kind == "generic" and (file.imagej_metadata or {}).get("images", 1) > len(file.pages):
        raise truncated("it has fewer planes than its ImageJ header lists")
    if series.dataoffset is not None:
        check_length(series.dataoffset + series.nbytes, file.filehandle.size)
        return series
    for page in series:
        if page is None:
            raise truncated("planes that its header lists are missing")
        if len(page.dataoffsets) < math.prod(series.keyframe.chunked):
            raise truncated("it has fewer strips or tiles than its size needs")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_length(max(ends), page.parent.filehandle.size)
    return series


def _check_page_chain(file: TiffFile) -> None:
    """Tifffile stops quietly at a link to a missing page, which would shorten a stack."""
    if len(file.pages) == 0:
        raise truncated("it has no pages")
    position = file.pages.next_page_offset
    if position is not None:
        file.filehandle.seek(position)
        link = file.filehandle.read(file.tiff.offsetsize)
        if len(link) == file.tiff.offsetsize and struct.unpack(file.tiff.offsetformat, link)[0]:
            raise truncated(f"it breaks off after page {len(file.pages)}")


def interpret(stored: np.ndarray, series: TiffPageSeries, options: ReadOptions) -> ImageFile:
    """Give meaning to a series' stored values, which may be a Dask array."""
    page = series.keyframe
    axes = _axes(series, options)
    if page.photometric == PHOTOMETRIC.PALETTE and _shows_through_lookup_table(series):
        image = ImageFile(arrange(stored, axes))
    elif (
        options.axes is not None
        and page.samplesperpixel > 1
        and axes[series.axes.index("S")] != "C"
    ):
        image = ImageFile(arrange(stored, axes))  # Slices that were saved as if they were RGB.
    else:
        image = _colors(arrange(stored, axes), page)

    spatial = spatial_axes(axes, series.shape)
    orientation = page.tags.valueof("Orientation")
    if orientation in (5, 6, 7, 8):
        spatial = spatial[:-2] + spatial[:-3:-1]
    sizes = _pixel_sizes(series)
    spacing, unit = common_unit([sizes.get(axis, (None, None)) for axis in spatial])

    def turn(plane: np.ndarray | None) -> np.ndarray | None:
        return None if plane is None else upright(plane[..., None], orientation)[..., 0]

    return replace(
        image,
        pixels=upright(image.pixels, orientation),
        mask=turn(image.mask),
        indices=turn(image.indices),
        spacing=spacing,
        unit=unit,
    )


def _axes(series: TiffPageSeries, options: ReadOptions) -> str:
    if options.axes is not None:
        return check_axes(options.axes, series.shape)
    axes = series.axes
    unnamed = [i for i, axis in enumerate(axes) if axis not in "TZYXCS" and series.shape[i] > 1]
    if not unnamed:
        return axes
    if len(unnamed) > 1 or "Z" in axes:
        example = "TZC"[: len(unnamed)] if "Z" not in axes else "TZ"
        example += axes[len(example) :].replace("S", "C")
        raise ImageFileError(
            f"has shape {series.shape} and does not say which axes are channels, slices or time; "
            f"set {option('axes')}, for example to {example}"
        )
    if axes == "QYX" and series.shape[-1] in (3, 4):  # A colour array that was saved as grey.
        return guess_axes(series.shape, len(options.spacing) if options.spacing else None)
    return axes[: unnamed[0]] + "Z" + axes[unnamed[0] + 1 :]


def _shows_through_lookup_table(series: TiffPageSeries) -> bool:
    """In microscopy a palette only tints the display: the indices are the intensities."""
    file = series.keyframe.parent
    return file.is_imagej or file.is_ome or file.is_lsm


def _colors(pixels: np.ndarray, page: TiffPage) -> ImageFile:
    """Resolve the photometric interpretation and alpha of ``(T, *S, C)``."""
    mask = indices = None
    extra = page.extrasamples
    if extra and extra[-1] != EXTRASAMPLE.UNSPECIFIED and pixels.shape[-1] == page.samplesperpixel:
        pixels, mask = split_alpha(pixels, premultiplied=extra[-1] == EXTRASAMPLE.ASSOCALPHA)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        indices = pixels[..., 0].astype(np.min_scalar_type(page.colormap.shape[1] - 1))
        palette = _palette(page.colormap)
        if isinstance(indices, np.ndarray):
            pixels = palette[indices]
        else:
            chunks = (*indices.chunks, (3,))
            pixels = indices.map_blocks(
                palette.__getitem__, chunks=chunks, new_axis=indices.ndim, dtype=palette.dtype
            )
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        if pixels.dtype.kind == "u":
            pixels = (2**page.bitspersample - 1) - pixels
        else:
            pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
    elif page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[-1] == 4:
        pixels = cmyk_to_rgb(pixels)
    elif page.photometric == PHOTOMETRIC.YCBCR and not (
        page.compression in _JPEG and page.planarconfig == 1
    ):
        luma, blue, red = (pixels[..., i].astype(np.float32) - (128 if i else 0) for i in range(3))
        rgb = [luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue]
        pixels = cast(np.stack(rgb, axis=-1), pixels.dtype)
    elif page.photometric not in (
        *range(4),
        PHOTOMETRIC.SEPARATED,
        PHOTOMETRIC.YCBCR,
        PHOTOMETRIC.LINEAR_RAW,
    ):
        name = getattr(page.photometric, "name", page.photometric)
        raise ImageFileError(f"stores its colours as {name}; export it as grey or RGB")
    return ImageFile(pixels, mask, indices=indices)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Return ``(N, 3)`` colours, in 8 bits if they were widened from 8."""
    high, low = np.divmod(colormap.T, 256)
    if not high.any():
        return low.astype(np.uint8)
    return high.astype(np.uint8) if not low.any() or (low == high).all() else colormap.T


def _pixel_sizes(series: TiffPageSeries) -> _Sizes:
    file, page = series.parent or series.keyframe.parent, series.keyframe
    if series.kind == "ome":
        images = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")
        stated = images[file.series.index(series)].attrib
        return {
            axis: (float(stated[key]), stated.get(key + "Unit", "µm"))
            for axis in "ZYX"
            if (key := "PhysicalSize" + axis) in stated
        }
    density = valid_spacing(page.resolution)
    if density is None:
        return {}
    x, y = (1 / value for value in density)
    imagej = file.imagej_metadata or {}
    if "unit" in imagej or "spacing" in imagej:
        unit = imagej.get("unit")
        return {
            "Z": (abs(imagej.get("spacing", 1.0)), imagej.get("zunit", unit)),
            "Y": (y, imagej.get("yunit", unit)),
            "X": (x, unit),
        }
    if page.resolutionunit == RESUNIT.CENTIMETER and max(x, y) < 1:
        return {"Y": (10 * y, "mm"), "X": (10 * x, "mm")}
    # Dots per inch are a printer's setting, not a measurement. Only their ratio means something.
    return {} if x == y else {"Y": (y / min(x, y), None), "X": (x / min(x, y), None)}
