"""Segment arrays that are larger than memory, on Dask."""

from ..extras import require

require("dask.array", "large")

from .large import segment_large  # noqa: E402

__all__ = ["segment_large"]
