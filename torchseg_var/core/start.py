"""A first segmentation to start from: k-means on the image, blurred as its noise requires."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core.problem import Problem
from torchseg_var.core.scaling import Normalized, including
from torchseg_var.kernels.clustering import nearest_errors, seedings
from torchseg_var.kernels.runtime import can_fuse

# The blur aims at noise this many times below the spread of the signal per phase. More gives a
# cleaner start, and loses thinner structures.
_CLARITY = 4.0
_WIDEST_BLUR = 2.5  # pixels; wider would cope with heavier noise, and merge small objects
_RADIUS = 5  # of its taps: twice the widest blur, since each further tap costs time
_LLOYD_ITERATIONS = 12  # more would settle the centres further, which the model's steps do anyway
# Four limits decide whether a wider blur replaces the first. Easing one copes with more kinds of
# correlated noise, and mistakes more fine structure for it.
_UNCLEAR = 0.2  # the share of the variance that two phases must leave unexplained at first
_CLEARER = 0.9  # the factor by which the wider blur must lower that share
_GROUPED = 1.25  # the most that may then remain, times the 1 / K² of evenly spread values
_GAUSSIAN = 0.56  # the least (mean |d|)² / mean d² of the detail d that it removes; noise has 0.64

Taps = list[Tensor]


def smooth_inside(image: Tensor, taps: Taps, mask: Tensor | None) -> Tensor:
    """Filter by `taps`, such as `ops.gaussian_taps`, using only the pixels in the mask."""
    if mask is None:
        return kernels.separable_filter(image, taps)
    weights = mask.to(image.dtype)
    cover, blurred = (kernels.separable_filter(x, taps) for x in (weights, image * weights))
    if can_fuse(blurred):  # Fresh memory costs a volume as much as the filter does.
        return blurred.div_(cover.clamp_(min=1e-6))
    return blurred / cover.clamp(min=1e-6)


class Clustering(NamedTuple):
    """An image blurred for k-means, and the phases' values `(B, K, C)` in it."""

    blurred: Tensor
    centres: Tensor
    blur: Tensor  # (B,): which of the blurs on offer it was


def initial_labels(problem: Problem, scaled: Normalized, *, any_grain: bool = False) -> Tensor:
    """Labels `(B, *S)` by k-means: from dark to bright, or in the order of the markers.

    With `any_grain` the noise need not be white.
    """
    with torch.no_grad():
        scaled = scaled._replace(image=scaled.image.detach(), noise=scaled.noise.detach())
        blurs = islice(blurs_to_try(problem, scaled), None if any_grain else 1)
        found = best_clustering(
            problem, scaled, blurs, lambda taps: smooth_inside(scaled.image, taps, problem.mask)
        )
        return kernels.nearest(found.blurred, found.centres)


def blurs_to_try(problem: Problem, scaled: Normalized) -> Iterator[Taps]:
    """The Gaussian that the image's white noise calls for, and wider ones for coarser noise."""
    signal = (scaled.variance - scaled.noise.square()).relu()
    gain = _CLARITY * problem.phases * scaled.noise / (signal + 1e-12).sqrt()
    width = (gain ** (2 / problem.ndim) / (4 * math.pi) ** 0.5).clamp(max=_WIDEST_BLUR)
    for sigma, radius in (width, _RADIUS), (_WIDEST_BLUR, _RADIUS), (2 * _WIDEST_BLUR, 2 * _RADIUS):
        yield ops.gaussian_taps(scaled.image, sigma, problem.spacing, radius)


def best_clustering(
    problem: Problem, scaled: Normalized, blurs: Iterable[Taps], blur: Callable[[Taps], Tensor]
) -> Clustering:
    """Cluster under the first of the `blurs`, or under a later one that shows clearer phases.

    Noise in an enlarged or compressed image is smooth from pixel to pixel, so it passes for
    detail. Two things give it away: a wider blur leaves values that fall into phases more clearly,
    and what that blur removes is Gaussian, which the detail of objects is not.
    """
    blurs = iter(blurs)
    blurred = blur(taps := next(blurs))
    centres = first_centres(problem, scaled, blurred, taps)
    choice = torch.zeros_like(scaled.noise, dtype=torch.long)
    noise_is_coarse = scaled.noise.square() < 0.5 * scaled.variance
    if can_fuse(noise_is_coarse) and not noise_is_coarse.any():
        return Clustering(blurred, centres, choice)
    sharp = ops.take(blurred, scaled.positions)
    misfit = unexplained(sharp, centres)
    unclear = noise_is_coarse & (misfit > _UNCLEAR * (2 / problem.phases) ** 1.5)

    for index, taps in enumerate(blurs, 1):
        if index == 1 and (problem.solving or can_fuse(unclear)) and not unclear.any():
            break
        wider = blur(taps)
        values = ops.take(wider, scaled.positions)
        own_centres = first_centres(problem, scaled, wider, taps)
        own_misfit, removed = unexplained(values, own_centres), sharp - values
        gaussian = removed.abs().mean((1, 2)) ** 2 > _GAUSSIAN * (removed**2).mean((1, 2))
        clearer = own_misfit < (_CLEARER * misfit).clamp(max=_GROUPED / problem.phases**2)
        better = unclear & gaussian & clearer
        blurred = wider.where(ops.unsqueeze_like(better, wider), blurred)
        centres = own_centres.where(better[:, None, None], centres)
        misfit, choice = own_misfit.where(better, misfit), torch.where(better, index, choice)
    return Clustering(blurred, centres, choice)


def unexplained(points: Tensor, centres: Tensor) -> Tensor:
    """The share `(B,)` of the variance of points `(B, C, n)` that the nearest centres leave."""
    errors = nearest_errors(points, centres).mean(1) / points.shape[1]
    return errors / (ops.variance(points) + 1e-12)


def first_centres(problem: Problem, scaled: Normalized, blurred: Tensor, taps: Taps) -> Tensor:
    """The phases' values `(B, K, C)` in the image as `blurred` by `taps`."""
    noise = scaled.noise
    for row in taps:
        noise = noise * torch.linalg.vector_norm(row, dim=1)
    positions, blank = scaled.positions, scaled.is_blank
    if not can_fuse(blank) or blank.any():  # Tiny faint objects stand out only after the blur.
        spots = kernels.extremes(ops.fill_outside(blurred, problem.mask))
        positions = including(positions, spots, blank)
    centres = cluster(ops.take(blurred, positions), problem.phases, noise)
    return centres if problem.markers is None else _follow_markers(centres, blurred, problem)


def cluster(points: Tensor, phases: int, noise: Tensor | None = None) -> Tensor:
    """The best k-means centres `(B, K, C)` of points `(B, C, n)`, from dark to bright.

    Three fixed seedings compete. Spread that white noise of deviation `noise` `(B,)` explains is
    free, so halving a large noisy background gains nothing against finding a small object.
    """
    batch, channels, _ = points.shape
    copies = points[:, None].expand(-1, 3, -1, -1).flatten(0, 1).contiguous()
    centres = kernels.lloyd(copies, seedings(points, phases).flatten(0, 1), _LLOYD_ITERATIONS)
    errors = nearest_errors(copies, centres).view(batch, 3, -1)
    score = errors.sum(2)
    if noise is not None:
        free = (channels + 8 * channels**0.5) * noise[:, None, None] ** 2
        score = 0.005 * score + (errors - free).relu().sum(2)
    best = score.argmin(1) + torch.arange(0, 3 * batch, 3, device=points.device)
    return dark_to_bright(centres.index_select(0, best))


def dark_to_bright(centres: Tensor) -> Tensor:
    """Centres `(B, K, C)` in order of brightness."""
    order = ops.brightness(centres).argsort(dim=1, stable=True)
    return centres.gather(1, order[..., None].expand_as(centres))


def _follow_markers(centres: Tensor, image: Tensor, problem: Problem) -> Tensor:
    """Give each marked phase its markers' mean, and the others the centres that are left."""
    assert problem.markers is not None
    members = ops.one_hot(problem.markers[:, 0] - 1, problem.phases, image.dtype)
    marked, means = members.flatten(2).amax(2) > 0, ops.region_means(image, members)
    taken = torch.zeros_like(marked)
    for phase in range(problem.phases):
        distance = ((centres - means[:, phase, None]) ** 2).sum(2) + 1e6 * taken
        claim = ops.one_hot(distance.argmin(1), problem.phases, torch.bool)
        taken = taken | (claim & marked[:, phase, None])
    spare = taken.int().argsort(dim=1, stable=True)
    pick = spare.gather(1, ((~marked).cumsum(1) - 1).clamp(min=0))
    return torch.where(
        marked[..., None], means, centres.gather(1, pick[..., None].expand_as(means))
    )
