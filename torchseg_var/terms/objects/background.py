"""The stages that level the background. After `Negate`, objects are always bright."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core.start import smooth_inside
from torchseg_var.kernels.ranks import quantiles
from torchseg_var.kernels.statistics import unravel
from torchseg_var.ops.resampling import refine
from torchseg_var.terms.fixed import Stage, View
from torchseg_var.terms.objects.morphology import FAR, cell_minima, opening
from torchseg_var.terms.objects.threshold import BLUR

_RIM = 4  # pixels; wider forgives a sloppier mask, and loses more of the objects that touch it
_BLEEDING = 0.3  # how one-sidedly the rim must differ, from 0 to 1; lower fills ordinary edges too
# For each round of the trend's fit, how sharply it turns from the higher pixels. Sharp rounds shake
# off the objects, and soft ones settle on the background sooner.
_SHARPNESS = (4, 4, 1, 1)
_LOWEST = 0.3  # the share of the pixels that it follows; less lets objects cover more of the image
_CELLS = 8  # of the coarse grid along the square's side; more follow the background more closely
_RINGS = 16  # between the centre and the corners; more follow a steeper vignette, and more noise
_LOPSIDED = 4.0  # how many times darker than another a corner may be, and still count as vignette


class Negate(Stage):
    """Make dark objects bright."""

    def apply(self, view: View, decision: None) -> Tensor:
        return -view.values


class RemoveRim(Stage):
    """Fill the mask's rim from within, if on the whole it is brighter than what lies there."""

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        if view.mask is None:
            return (view.values.new_zeros(positions.shape),)
        return (ops.take(view.values - fill_rim(view), positions).mean(1),)

    def decide(self, readings: tuple[Tensor, ...]) -> Tensor:
        (excess,) = readings
        return excess.sum(1) > _BLEEDING * excess.abs().sum(1)

    def apply(self, view: View, decision: Tensor) -> Tensor:
        if view.mask is None:
            return view.values
        return torch.where(ops.unsqueeze_like(decision, view.values), fill_rim(view), view.values)


def fill_rim(view: View) -> Tensor:
    """The image, with the pixels along the mask's edge replaced by those further in.

    A mask is often drawn on the very edge of a field of view, where the black surround bleeds in.
    That rim would be the strongest thin object in the image. Pinholes in the mask have no rim.
    """
    values, mask = view.values, view.mask
    if mask is None:
        return values
    outside = _box_mean(mask.to(values.dtype), 2, view) < 0.25
    core = mask & (_box_mean(outside.to(values.dtype), _RIM + 1, view) == 0)
    taps = ops.gaussian_taps(values, _RIM / 2, view.spacing, 2 * _RIM)
    # Where the mask is too thin to have a core, its own pixels have to serve.
    return torch.where(core, values, smooth_inside(values, taps, core + 1e-4 * mask))


def _box_mean(x: Tensor, radius: int, view: View) -> Tensor:
    sides = [2 * round(radius / length) + 1 for length in view.spacing]
    return kernels.separable_filter(x, [x.new_full((1, side), 1 / side) for side in sides])


class RemoveTrend(Stage):
    """Subtract the quadratic that follows the lowest pixels.

    The opening removes a slope too, but not where it rises into a corner of the image.
    """

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        return ops.take(view.values, positions), _offsets_at(view, positions)

    def decide(self, readings: tuple[Tensor, ...]) -> Tensor:
        values, offsets = readings
        factors = [torch.ones_like(offsets[:, 0]), *offsets.unbind(1)]
        design = torch.stack([a * b for a, b in combinations_with_replacement(factors, 2)], 1)
        count = design.shape[2]
        ridge = 1e-6 * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
        coefficients = values.new_zeros(*values.shape[:2], design.shape[1])
        for sharpness in _SHARPNESS:
            above = (values - coefficients @ design).mean(1, keepdim=True)
            above = above - quantiles(above, _LOWEST)[0][..., None]
            depth = (-above).relu().mean(2, keepdim=True) / _LOWEST + 1e-4
            weighted = design * ((-sharpness * above / depth).sigmoid() / count)
            normal = weighted @ design.mT + ridge
            coefficients = torch.linalg.solve_ex(normal, weighted @ values.mT).result.mT
        return coefficients

    def apply(self, view: View, decision: Tensor) -> Tensor:
        # The terms are grouped by their power of the last axis, so that few are of full size.
        *others, last = [view.values.new_ones(()), *_offsets(view)]
        pairs = combinations_with_replacement(range(len(others) + 1), 2)
        coefficients = (ops.unsqueeze_like(c, view.values) for c in decision.unbind(2))
        own = dict(zip(pairs, coefficients, strict=True))
        n = len(others)
        rest = sum(c * others[i] * others[j] for (i, j), c in own.items() if j < n)
        slope = sum((own[i, n] * others[i] for i in range(1, n)), own[0, n])
        return (view.values - own[n, n] * last**2).addcmul_(slope, last, value=-1).sub_(rest)


@dataclass
class RemoveOpening(Stage):
    """Subtract the highest surface that a square of side `size` can reach from below.

    That is the morphological opening. It is computed on a grid of cells an eighth of the square
    wide, so its cost does not grow with the square.
    """

    size: float

    def apply(self, view: View, decision: None) -> Tensor:
        values, mask = view.values, view.mask
        # A square that covers the image from any position is as good as any larger one.
        sides = [min(self.size / h, 2 * n) for h, n in zip(view.spacing, view.whole, strict=True)]
        cell = [max(round(side / _CELLS), 1) for side in sides]
        radii = [math.ceil((side / k - 1) / 2) for side, k in zip(sides, cell, strict=True)]
        lead = [start % k for start, k in zip(view.origin, cell, strict=True)]

        smooth = smooth_inside(values, ops.gaussian_taps(values, BLUR, view.spacing), mask)
        floor = cell_minima(smooth if mask is None else smooth.where(mask, FAR), cell, lead)
        known = floor[:, :1] < FAR
        surface = opening(floor, known, radii).where(known, 0)
        taps = ops.gaussian_taps(surface, self.size / 6, _cell_lengths(view, cell), radius=4)
        surface = smooth_inside(surface, taps, known)
        surface = refine(surface, [n * k for n, k in zip(surface.shape[2:], cell, strict=True)])
        box = [slice(a, a + n) for a, n in zip(lead, values.shape[2:], strict=True)]
        return values - surface[:, :, *box]


def _cell_lengths(view: View, cell: list[int]) -> list[float]:
    return [k * length for k, length in zip(cell, view.spacing, strict=True)]


class RemoveVignette(Stage):
    """Subtract a darkening that grows with the distance from the centre, into all four corners.

    A lens or a tube darkens the corners, often by more than the objects darken the rest.
    """

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        y, x = _offsets_at(view, positions).unbind(1)
        ring = (torch.hypot(y, x) * _RINGS).long().clamp(max=_RINGS - 1)
        return ops.take(view.values, positions), 4 * ring + 2 * (y > 0) + (x > 0)

    def decide(self, readings: tuple[Tensor, ...]) -> Tensor:
        values, sectors = readings
        values = values - quantiles(values, 0.5)[0][..., None]
        sectors = sectors[:, None].expand_as(values)
        empty = values.new_zeros(*values.shape[:2], 4 * _RINGS)
        counts = empty.scatter_add(2, sectors, torch.ones_like(values)).clamp(min=1)
        means = (empty.scatter_add(2, sectors, values) / counts).unflatten(2, (_RINGS, 4))
        rising = means.flip(2).cummin(2).values.flip(2).relu()
        corners = rising[:, :, -1].mean(1, keepdim=True)
        evenness = corners.amin(2, keepdim=True) / (corners.amax(2, keepdim=True) + 1e-6)
        return rising.amax(3) * (_LOPSIDED * evenness).clamp(max=1)

    def apply(self, view: View, decision: Tensor) -> Tensor:
        ring = (torch.hypot(*_offsets(view)) * _RINGS - 0.5).clamp(0, _RINGS - 1).flatten()
        inner = ring.long().clamp(max=_RINGS - 2)
        index = inner.expand(*decision.shape[:2], -1)
        below, above = decision.gather(2, index), decision[..., 1:].gather(2, index)
        return view.values - torch.lerp(below, above, ring - inner).view_as(view.values)


def _offsets(view: View, indices: list[Tensor] | None = None) -> list[Tensor]:
    """Per axis, each pixel's offset from the image's centre, in units of half its diagonal."""
    half = math.hypot(*(n * h for n, h in zip(view.whole, view.spacing, strict=True))) / 2
    return [
        (index.to(view.values.dtype) - (n - 1) / 2) * (h / half)
        for index, n, h in zip(indices or view.indices(), view.whole, view.spacing, strict=True)
    ]


def _offsets_at(view: View, positions: Tensor) -> Tensor:
    """Those `(B, d, n)` of the pixels at flat positions."""
    pairs = zip(unravel(positions, view.values.shape[2:]), view.origin, strict=True)
    return torch.stack(_offsets(view, [index + start for index, start in pairs]), 1)
