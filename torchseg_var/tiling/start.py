"""Read the model's start off the whole image, in two passes over the tiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import kernels, ops
from ..api.numbers import Units, as_tensor, telling_channels
from ..core.start import blur_taps, first_centres, normalize
from ..terms.survey import survey
from . import sampling
from .recipe import Blurring, Posing, Start, as_batch
from .tiles import Array, Tiles, Window


class Census(NamedTuple):
    """Where the phases are, roughly.

    Attributes:
        points: The coordinates `(n, d)` of an even sample of the pixels in the mask.
        labels: Their first labels `(n,)`.
        cells: The coordinates `(m, d)`, in cells, of each cell that reaches into the mask.
    """

    points: Array
    labels: Array
    cells: Array


class _Raw(NamedTuple):
    points: Array
    pixels: Array
    inside: Array
    extremes: Array  # (2, C)
    channels: int
    cells: Array


def find_start(tiles: Tiles, posing: Posing, cell: Sequence[int]) -> tuple[Start, Census]:
    """The start that `segment` would find, and a census on a grid of cells with these sides."""
    chosen = sampling.choose_pixels(tiles)
    order = np.argsort(np.concatenate(chosen)[:, 0])
    visited = tiles.visit(_raw_patches, cell, chosen)
    raws = [raw for raw in visited if raw is not None]
    points = np.concatenate([raw.points for raw in raws])[order]
    pixels = np.concatenate([raw.pixels for raw in raws])[order]
    inside = np.concatenate([raw.inside for raw in raws])[order]

    def padded(pieces: Array, values: Array) -> Array:
        """The mosaic, with two more patches: a constant sample falls back on the extremes."""
        spare = np.broadcast_to(values, (*pieces.shape[1:], 2))
        return sampling.mosaic(np.concatenate([pieces, np.moveaxis(spare, -1, 0)]), tiles.shape)

    extremes = np.concatenate([raw.extremes for raw in raws])
    pixels = padded(pixels, np.stack([extremes.min(0), extremes.max(0)], -1))
    inside = padded(inside, np.array(True))
    channels = max(raw.channels for raw in raws)
    if channels < pixels.shape[-1] == 4 and np.ptp(extremes[:, 3].astype(float)):
        channels = 4
    units = Units.of(as_batch(pixels[..., :channels]), as_tensor("mask", inside)[None], "relative")
    posing = replace(posing, channels=channels, units=units)
    problem = posing.problem(pixels, inside)
    positions = sampling.centres(len(points), tiles.shape).to(problem.like.device)
    scaled = normalize(problem.like, problem.mask, positions)
    blurring = Blurring(posing, scaled.low, scaled.span, blur_taps(problem, scaled))

    located = [None if raw is None else raw.points for raw in visited]
    pieces = [p for p in tiles.visit(_blurred_patches, blurring, located) if p is not None]
    blurred = (
        as_batch(padded(np.concatenate(pieces)[order], np.float32(0))).to(problem.like).contiguous()
    )
    centres = first_centres(problem, scaled, blurred, blurring.taps)
    labels = kernels.nearest(blurred, centres)
    findings = None
    if posing.model.fit.weight is None:
        findings = survey(scaled, labels, problem.phases, problem.mask)
    sampled = ops.take(labels[:, None], positions)[0, 0].cpu().numpy()
    cells = np.unique(np.concatenate([raw.cells for raw in raws]), axis=0)
    return Start(blurring, centres, findings), Census(points, sampled, cells)


def _raw_patches(
    pixels: Array, mask: Array | None, window: Window, cell: Sequence[int], chosen: Array
) -> _Raw | None:
    inside = np.broadcast_to(True, pixels.shape[:-1]) if mask is None else mask
    core, values = inside[window.inner], pixels[window.inner]
    if not core.any():
        return None
    values = values.reshape(-1, values.shape[-1]) if mask is None else values[core]
    extremes = np.array([(channel.min(), channel.max()) for channel in values.T]).T
    if not np.isfinite(extremes).all():
        raise ValueError(
            f"array holds NaN or infinite values between {window.start} and {window.stop}; "
            "replace them, or leave them out with mask=."
        )
    channels = telling_channels(as_batch(values), None) if values.shape[1] > 1 else 1
    occupied = core
    for axis, (start, stop, side) in enumerate(zip(window.start, window.stop, cell, strict=True)):
        edges = np.arange(-(start % side), stop - start, side).clip(min=0)
        occupied = np.logical_or.reduceat(occupied, edges, axis)
    cells = np.argwhere(occupied) + np.floor_divide(window.start, cell)
    points = sampling.locate(chosen, mask, window)
    around = (sampling.patches(array, points, window) for array in (pixels, inside))
    return _Raw(points, next(around), next(around), extremes, channels, cells)


def _blurred_patches(
    pixels: Array, mask: Array | None, window: Window, blurring: Blurring, points: Array | None
) -> Array | None:
    if points is None or len(points) == 0:
        return None
    with blurring.posing.solving():
        _, blurred = blurring.images(blurring.posing.problem(pixels, mask))
    return sampling.patches(blurred[0].movedim(0, -1).cpu().numpy(), points, window)
