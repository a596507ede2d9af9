"""Read the model's start off the whole image, in a few passes over the tiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.api.attempts import learned_channels
from torchseg_var.api.numbers import Units, as_tensor, informative_channels
from torchseg_var.core import Problem
from torchseg_var.core.scaling import Normalized, normalize
from torchseg_var.core.start import Taps, best_clustering, blurs_to_try
from torchseg_var.terms.survey import take_survey
from torchseg_var.tiling import sampling
from torchseg_var.tiling.recipe import Blurring, ProblemMaker, Start, as_batch
from torchseg_var.tiling.tiles import Array, Tiles, Window


class Census(NamedTuple):
    """Where the phases are, roughly.

    Attributes:
        points: The coordinates `(n, d)` of an even sample of the pixels, and of the extremes.
        labels: Their first labels `(n,)`.
        cells: The coordinates `(m, d)`, in cells, of each cell that reaches into the mask.
    """

    points: Array
    labels: Array
    cells: Array


class _Patches(NamedTuple):
    """A tile's patches: first around its extremes, then around its sampled pixels."""

    points: Array
    values: Array
    inside: Array


class Overview(NamedTuple):
    """What a first pass over the tiles finds.

    Attributes:
        problem: That of a mosaic of patches: the image's extremes, room for those of the blurred
            image, and the sample.
        scaled: The mosaic, brought to the range that the whole image would have.
        tile_points: For each tile, the coordinates of its patches, or `None` outside the mask.
        order: Where the mosaic's patches come in the list of all tiles' patches.
        cells: The coordinates `(m, d)`, in cells, of each cell that reaches into the mask.
    """

    maker: ProblemMaker
    problem: Problem
    scaled: Normalized
    tile_points: list[Array | None]
    order: Array
    cells: Array


def take_overview(tiles: Tiles, maker: ProblemMaker, cell: Sequence[int]) -> Overview:
    """Read the channels, units and range that `segment` would find."""
    chosen = sampling.choose_pixels(tiles)
    visited = tiles.visit(_raw_patches, cell, chosen)
    parts, channel_counts, cells = zip(*filter(None, visited), strict=True)
    raw, starts = _joined(parts)
    spots = sampling.most_extreme(starts, raw.points, raw.values)
    sampled = np.delete(np.arange(len(raw.points)), starts[:, None] + np.arange(len(spots)))
    sampled = sampled[np.lexsort(raw.points[sampled].T[::-1])]

    order = np.concatenate([spots, spots, sampled])
    pixels, inside = (sampling.mosaic(x[order], tiles.shape) for x in (raw.values, raw.inside))
    values, mask = as_batch(pixels), as_tensor("mask", inside)[None]
    channels = max(*channel_counts, informative_channels(values, mask))
    if channels == 1 and learned_channels(maker.model) == 3 <= values.shape[1]:
        channels = 3  # A colour image that is all grey.
    maker = replace(
        maker, channels=channels, units=Units.of(values[:, :channels], mask, "relative")
    )
    problem = maker.problem(pixels, inside)
    centres = sampling.centres(len(order), tiles.shape).to(problem.like.device)
    scaled = normalize(problem.like, problem.mask, centres[:, 2 * len(spots) :], problem.phases)
    points = [found and found[0].points for found in visited]
    return Overview(maker, problem, scaled, points, order, np.unique(np.concatenate(cells), axis=0))


def find_start(tiles: Tiles, overview: Overview) -> tuple[Start, Census]:
    """The start that `segment` would find, in one more pass for each blur that it tries."""
    maker, problem, scaled, tile_points, order, cells = overview
    spots = (len(order) - scaled.positions.shape[1]) // 2
    room, points_by_blur = slice(spots, 2 * spots), []

    def blurred_mosaic(taps: Taps) -> Tensor:
        blurring = Blurring(maker, scaled.low, scaled.span, taps)
        visited = tiles.visit(_blurred_patches, blurring, tile_points)
        again, own = zip(*filter(None, visited), strict=True)
        peaks, starts = _joined(own)
        faint = np.resize(sampling.most_extreme(starts, peaks.points, peaks.values), spots)
        pieces = np.concatenate(again)[order]
        points = np.concatenate([part for part in tile_points if part is not None])[order]
        pieces[room], points[room] = peaks.values[faint], peaks.points[faint]
        points_by_blur.append(points)
        return as_batch(sampling.mosaic(pieces, tiles.shape)).to(problem.like).contiguous()

    blurs = list(blurs_to_try(problem, scaled))
    blurred, means, choice = best_clustering(problem, scaled, blurs, blurred_mosaic)
    labels = kernels.nearest(blurred, means)
    survey = None
    if maker.model.fit.weight is None:
        survey = take_survey(scaled, labels, problem.phases, problem.mask)
    centres = sampling.centres(len(order), tiles.shape).to(labels.device)
    seen = ops.take(labels[:, None], centres)[0, 0].cpu().numpy()
    blurring = Blurring(maker, scaled.low, scaled.span, blurs[int(choice)])
    return Start(blurring, means, survey), Census(points_by_blur[int(choice)], seen, cells)


def _joined(parts: Sequence[_Patches]) -> tuple[_Patches, Array]:
    """All tiles' patches, and where each tile's begin."""
    starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
    return _Patches(*map(np.concatenate, zip(*parts, strict=True))), starts


def _gather(array: Array, mask: Array | None, window: Window, ranks: Array) -> _Patches:
    ranks = np.concatenate([sampling.extreme_ranks(array, mask, window), ranks])
    points = sampling.locate(ranks, mask, window)
    inside = np.broadcast_to(True, array.shape[:-1]) if mask is None else mask
    return _Patches(points, *(sampling.patches(x, points, window) for x in (array, inside)))


def _raw_patches(
    pixels: Array, mask: Array | None, window: Window, cell: Sequence[int], ranks: Array
) -> tuple[_Patches, int, Array] | None:
    """A tile's patches, the number of its channels that matter, and its cells."""
    values = pixels[window.inner]
    core = np.ones(values.shape[:-1], bool) if mask is None else mask[window.inner]
    if not core.any():
        return None
    if values.dtype.kind == "f" and not np.isfinite(values).all(where=core[..., None]):
        raise ValueError(
            f"array holds NaN or infinite values between {window.start} and {window.stop}; "
            "replace them, or leave them out with mask=."
        )
    channels = values.shape[-1]
    if channels > 1:
        channels = informative_channels(as_batch(values), as_tensor("mask", core)[None])
    for axis, (start, stop, side) in enumerate(zip(window.start, window.stop, cell, strict=True)):
        edges = np.arange(-(start % side), stop - start, side).clip(min=0)
        core = np.logical_or.reduceat(core, edges, axis)
    cells = np.argwhere(core) + np.floor_divide(window.start, cell)
    return _gather(pixels, mask, window, ranks), channels, cells


def _blurred_patches(
    pixels: Array, mask: Array | None, window: Window, blurring: Blurring, points: Array | None
) -> tuple[Array, _Patches] | None:
    """The blurred patches around `points`, and those around the blurred tile's own extremes."""
    if points is None:
        return None
    with blurring.maker.solving():
        _, image = blurring.images(blurring.maker.problem(pixels, mask))
    blurred = image[0].movedim(0, -1).cpu().numpy()
    return sampling.patches(blurred, points, window), _gather(blurred, mask, window, np.arange(0))
