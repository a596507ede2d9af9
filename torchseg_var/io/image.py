"""What every reader takes and returns, and how it fails."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]

MAX_PIXELS = 1_000_000_000
"""The most pixels, over all slices and time points, that a file may claim by default."""


class ImageFileError(ValueError):
    """A file is damaged, unsupported, too large or ambiguous, or cannot hold what is written."""


@dataclass(frozen=True, eq=False)
class ImageFile:
    """The picture in a file, in one layout whatever the format.

    Attributes:
        pixels: ``(T, *S, C)``: time points, two or three spatial axes, channels. Values keep
            the file's dtype and units. A Dask array when opened for tiling.
        mask: ``(T, *S)``, false where the file is fully transparent or NaN. ``None`` if it is
            nowhere so.
        spacing: The size of a pixel along each spatial axis, if the file states it.
        unit: The unit of ``spacing``, such as ``"mm"`` or ``"µm"``, if the file states it.
        affine: The 4 x 4 map from spatial indices to RAS coordinates (NIfTI and DICOM).
        header: The NIfTI header, whose geometry the writers pass on.
        indices: ``(T, *S)``, the stored indices of a palette image.
        format: ``"png"``, ``"tiff"``, ``"nifti"`` and so on, judged by content.
    """

    pixels: np.ndarray
    mask: np.ndarray | None = None
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    header: Any = None
    indices: np.ndarray | None = None
    format: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape ``S``."""
        return self.pixels.shape[1:-1]

    @property
    def frames(self) -> int:
        """The number of time points ``T``."""
        return self.pixels.shape[0]


@dataclass(frozen=True)
class ReadOptions:
    """The caller's word on a file; see `read_image`."""

    axes: str | None = None
    series: int | None = None
    spacing: Sequence[float] | None = None
    max_pixels: float = MAX_PIXELS
    tiled: bool = False

    def check_size(self, shape: Sequence[int], channels: int = 1) -> None:
        """Refuse a header that claims too much. Every four channels count as one pixel."""
        if min(*shape, channels) < 1:
            raise ImageFileError(f"holds no pixels: its shape is {tuple(shape)}")
        pixels = math.prod(map(int, shape)) * math.ceil(channels / 4)
        if pixels > self.max_pixels:
            advice = "Crop it" if self.tiled else "Segment it in tiles (--tile, or segment_large)"
            raise ImageFileError(
                f"claims {pixels:,} pixels, over the limit of {self.max_pixels:,.0f}. {advice}, "
                f"or raise {option('max_pixels')}"
            )

    def choose_series(self, descriptions: Sequence[str]) -> int:
        """Return which of a file's images to read."""
        if self.series is None and len(descriptions) == 1:
            return 0
        if self.series is not None and 0 <= self.series < len(descriptions):
            return self.series
        listed = "; ".join(f"{index}: {text}" for index, text in enumerate(descriptions[:8]))
        more = "; ..." if len(descriptions) > 8 else ""
        raise ImageFileError(
            f"holds {len(descriptions)} series ({listed}{more}); pick one with {option('series')}"
        )


def option(name: str) -> str:
    """Name a setting of the reader as both the shell and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def truncated(detail: str) -> ImageFileError:
    """The error for a file that ends early."""
    return ImageFileError(f"is truncated: {detail}. Copy or export it again")


def check_length(needed: int, present: int) -> None:
    """Refuse a file that is shorter than its header says."""
    if needed > present:
        raise truncated(f"its header needs {needed:,} bytes, but there are {present:,}")


def valid_spacing(sizes: Sequence[float | None]) -> tuple[float, ...] | None:
    """Return the sizes as floats, or ``None`` unless all are positive and finite."""
    valid = tuple(float(size) for size in sizes if size is not None and 0 < size < math.inf)
    return valid if len(valid) == len(sizes) else None


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one error that names the file."""
    try:
        yield
    except ImageFileError as error:
        raise ImageFileError(f"{path}: {error}") from error.__cause__
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ImageFileError(f"{path}: is damaged or unsupported ({cause})") from error
