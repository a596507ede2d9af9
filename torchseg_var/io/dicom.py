"""Read DICOM files and series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchseg_var.extras import require
from torchseg_var.io.image import (
    ImageFile,
    ImageFileError,
    ReadOptions,
    check_length,
    option,
    valid_spacing,
)

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_PLACE = 1e-3  # mm
_GAP_TOLERANCE = 0.05  # Of a gap: scanners round positions.
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


@dataclass(frozen=True)
class _Slice:
    """One frame of one file."""

    dataset: Any
    frame: int

    def get(self, group: str, keyword: str) -> Any:
        """Look up an attribute, which multi-frame files keep in a functional group."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.dataset.get("SharedFunctionalGroupsSequence") or []
        for groups in (*own[self.frame : self.frame + 1], *shared):
            for item in groups.get(group) or []:
                if item.get(keyword) is not None:
                    return item.get(keyword)
        return self.dataset.get(keyword)

    @property
    def directions(self) -> np.ndarray | None:
        """Unit vectors, as rows: across slices, down a column, along a row."""
        cosines = self.get("PlaneOrientationSequence", "ImageOrientationPatient")
        if not cosines:
            return None
        along, down = np.array(cosines, float).reshape(2, 3)
        return np.stack([np.cross(along, down), down, along])

    @property
    def position(self) -> np.ndarray | None:
        """Where the first pixel lies in the patient, in mm."""
        origin, directions = (
            self.get("PlanePositionSequence", "ImagePositionPatient"),
            self.directions,
        )
        if not origin or directions is None:
            return None
        offsets = np.atleast_1d(self.dataset.get("GridFrameOffsetVector") or 0).astype(float)
        shift = offsets[self.frame] - offsets[0] if self.frame < len(offsets) else 0.0
        return np.array(origin, float) + shift * directions[0]


def group_series(paths: Iterable[Path]) -> list[list[Path]]:
    """Group the slices that make up each volume. Any other image is a group of its own.

    Reports, plans and indexes are left out. A damaged slice stays with the series in its folder,
    so that the volume fails rather than coming out short.
    """
    require("pydicom", "dicom")
    groups: dict[object, list[Path]] = {}
    damaged = []
    for path in sorted(paths):
        try:
            dataset = _open(path)
            if "Rows" not in dataset:
                if not _is_document(dataset):
                    damaged.append(path)
                continue
            first = _Slice(dataset, 0)
            key: object = path
            if first.position is not None and _frames(dataset) == 1:
                facing = tuple(np.asarray(first.directions).round(2).flat)
                size = (dataset.Rows, dataset.Columns)
                key = (path.parent, dataset.get("SeriesInstanceUID"), size, facing)
            groups.setdefault(key, []).append(path)
        except Exception:  # Reading the group reports the cause.
            damaged.append(path)
    for path in damaged:
        volumes = [g for g in groups.values() if len(g) > 1 and g[0].parent == path.parent]
        (volumes[0] if len(volumes) == 1 else groups.setdefault(path, [])).append(path)
    return list(groups.values())


def _is_document(dataset: Any) -> bool:
    """Whether a file is not meant to hold pixels, as opposed to having lost them."""
    if "DirectoryRecordSequence" in dataset:
        return True
    return "SOPInstanceUID" in dataset and "Image" not in dataset.SOPClassUID.name


def read_dicom(paths: Sequence[Path], options: ReadOptions) -> ImageFile:
    """Read files as one image, ordered by position and rescaled, as (slice, row, column)."""
    require("pydicom", "dicom")
    datasets = []
    for path in paths:
        try:
            datasets.append(_open_complete(path, options))
        except Exception as error:
            if len(paths) == 1:
                raise
            raise ImageFileError(f"slice {path.name}: {error}") from error
    datasets.sort(key=lambda dataset: int(dataset.get("InstanceNumber") or 0))
    first = datasets[0]
    options.check_size((sum(map(_frames, datasets)), first.Rows, first.Columns))
    slices = [_Slice(dataset, frame) for dataset in datasets for frame in range(_frames(dataset))]
    order, step = _order(slices, options)

    planes = [_values(piece) for piece in slices]
    pixels = np.stack([planes[index] for index in order.flat]).reshape(
        *order.shape, *planes[0].shape
    )
    origin = slices[order[0, 0]]
    sizes = valid_spacing(origin.get("PixelMeasuresSequence", "PixelSpacing") or [None])
    spacing, affine = sizes, None
    if order.shape[1] == 1:
        pixels = pixels[:, 0]
    elif sizes is not None:
        gap = first.get("SpacingBetweenSlices") or first.get("SliceThickness")
        if step is not None and origin.directions is not None:
            gap = round(float(step @ origin.directions[0]), 6)
        spacing = valid_spacing([gap, *sizes])
    if sizes is not None and origin.directions is not None and origin.position is not None:
        normal, down, along = origin.directions
        plane = [down * sizes[0], along * sizes[1]]
        affine = np.eye(4)
        affine[:3] = np.transpose(
            [*([*plane, normal] if step is None else [step, *plane]), origin.position]
        )
        affine = _LPS_TO_RAS @ affine if step is not None or pixels.ndim == 4 else None
    return ImageFile(pixels, spacing=spacing, unit="mm" if spacing else None, affine=affine)


def _open(path: Path) -> Any:
    """Parse the header, leaving large values on disk."""
    import pydicom

    dataset = pydicom.dcmread(path, defer_size=1024, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return dataset


def _open_complete(path: Path, options: ReadOptions) -> Any:
    from pydicom.pixels.utils import get_expected_length

    dataset = _open(path)
    keyword = next((name for name in _PIXEL_KEYWORDS if name in dataset), None)
    if keyword is None:
        raise ImageFileError("is a DICOM file without pixels: a report or plan, or truncated")
    options.check_size((_frames(dataset), dataset.Rows, dataset.Columns))
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed and not syntax.is_deflated:
        start = dataset.get_item(keyword, keep_deferred=True).value_tell
        check_length(start + get_expected_length(dataset), path.stat().st_size)
    return dataset


def _frames(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _order(slices: list[_Slice], options: ReadOptions) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the slices' indices as ``(T, Z)``, and the step from one position to the next."""
    indices = np.arange(len(slices))
    positions = [position for piece in slices if (position := piece.position) is not None]
    directions = slices[0].directions
    if options.axes is not None:
        axes = options.axes.upper().removesuffix("C")
        if axes not in ("TYX", "ZYX"):
            raise ImageFileError(f"is DICOM, whose axes can be TYX or ZYX but not {options.axes}")
        if axes == "TYX":
            return indices[:, None], None
    if directions is None or len(positions) < len(slices):
        stacked = options.axes is not None or "SpacingBetweenSlices" in slices[0].dataset
        return (indices[None] if stacked else indices[:, None]), None

    depth = np.array(positions) @ directions[0]
    ranked = np.argsort(depth, kind="stable")
    places = np.split(ranked, np.flatnonzero(np.diff(depth[ranked]) > _SAME_PLACE) + 1)
    if len({len(place) for place in places}) > 1:
        raise ImageFileError("has more slices at some positions than at others; remove the copies")
    order = np.sort(places, axis=1).T
    if len(places) == 1:
        return order, None
    gaps = np.diff(depth[order[0]])
    if np.ptp(gaps) > _GAP_TOLERANCE * gaps.min() and options.spacing is None:
        raise ImageFileError(
            f"has slices from {gaps.min():g} to {gaps.max():g} mm apart, so some may be missing; "
            f"to take them as evenly spaced, give {option('spacing')}"
        )
    return order, (positions[order[0, -1]] - positions[order[0, 0]]) / len(gaps)


def _stored(piece: _Slice) -> np.ndarray:
    """Decode one slice. Pydicom alone cannot read lossless JPEG, which many scanners write."""
    import imagecodecs
    from pydicom import encaps, uid

    dataset, frames = piece.dataset, _frames(piece.dataset)
    syntax = dataset.file_meta.TransferSyntaxUID
    lossless = syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes)
    if not lossless or dataset.PhotometricInterpretation.startswith("YBR"):
        return dataset.pixel_array.reshape(frames, -1)[piece.frame]
    is_ls = syntax in uid.JPEGLSTransferSyntaxes
    decode: Any = imagecodecs.jpegls_decode if is_ls else imagecodecs.jpeg8_decode
    values = decode(encaps.get_frame(dataset.PixelData, piece.frame, number_of_frames=frames))
    if not dataset.PixelRepresentation:
        return values
    spare = 8 * values.itemsize - dataset.BitsStored
    return (values << spare).view(f"i{values.itemsize}") >> spare


def _values(piece: _Slice) -> np.ndarray:
    """Decode one slice to ``(Y, X, C)`` in its modality's units."""
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    dataset = piece.dataset
    values = _stored(piece).reshape(dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(values[..., 0], dataset)[..., :3]
    if dataset.PhotometricInterpretation == "MONOCHROME1":  # The smallest value is white.
        values = (2**dataset.BitsStored - 1) - values if values.dtype.kind == "u" else -1 - values
    if dataset.get("ModalityLUTSequence"):
        return apply_modality_lut(values, dataset)
    group = "PixelValueTransformationSequence"
    slope = float(piece.get(group, "RescaleSlope") or dataset.get("DoseGridScaling") or 1)
    intercept = float(piece.get(group, "RescaleIntercept") or 0)
    if (slope, intercept) == (1, 0):
        return values
    return (values * slope + intercept).astype(np.result_type(values, np.float32))
