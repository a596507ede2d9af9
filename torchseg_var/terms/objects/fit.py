"""`Objects`, and the stage that turns the levelled image into costs."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core import check_choice, check_number
from torchseg_var.core.start import smooth_inside
from torchseg_var.kernels.ranks import quantiles
from torchseg_var.kernels.statistics import gradient_at
from torchseg_var.terms.fixed import Stage, StagedFit, View
from torchseg_var.terms.objects.background import (
    Negate,
    RemoveOpening,
    RemoveRim,
    RemoveTrend,
    RemoveVignette,
)
from torchseg_var.terms.objects.colour import ProjectColour
from torchseg_var.terms.objects.morphology import FAR
from torchseg_var.terms.objects.price_kernel import price
from torchseg_var.terms.objects.threshold import BLUR, OUT_OF_REACH, choose_threshold

Polarity = Literal["dark", "bright"]

_FINE_BLUR = 0.7  # pixels, before the threshold; wider calms noise, and fades thin objects
# The same for the flux, whose second derivative needs more: the least, the most, and in between
# its share of the object size.
_FLUX_BLUR = (0.8, 1.5, 0.048)
_GRAIN = 19.0  # how soon a grainy background widens both; more suits noise, less suits thin lines
_WIDEST = 2.0  # the most that it widens them
# The flux takes its least blur as the objects' own detail, less the grain, goes from the first to
# the second of these shares of their contrast. Lower keeps small print, and follows more noise.
_FINE = (0.2, 0.32)
_GAIN = 1.8  # the cost of lying one gap beyond the threshold; more follows it, less the edges
_CAP = 5.0  # the most that brightness can save at one pixel, which bounds the sway of specks
# How far the threshold leans towards a quiet background. More finds dimmer objects, and stains.
# Light that objects give off varies without bound, and so more than light that they take away.
_LEAN = {"bright": 0.5, "dark": 0.0}
_BORDER = 2  # pixels; a lone object within them is missed, as noise there peaks as high
_FLUX = 2.0  # more keeps fainter lines, and more of the background's texture


class Objects(StagedFit):
    """Dark or bright objects, however rare, on a background that may vary. They get label 1.

    The background is subtracted, and a threshold is chosen for what is left. A pixel's cost is its
    distance from that threshold, and an outline earns a reward for running along the image's
    edges, which keeps thin and faint objects. The costs are fixed, so the problem is convex.

    Args:
        polarity: `"dark"` or `"bright"`: how the objects differ from their background.
        size: The side, in pixels of the finest axis, of a square that fits inside no object.
            Anything wider counts as background. Without it the background has to be even.
        weight: A factor on the costs. Raise it to keep more detail.

    Example:
        >>> image, truth = tsv.scenes.shapes()
        >>> shaded = torch.from_numpy(image) + torch.linspace(0, 1, 128)
        >>> model = tsv.ChanVese(fit=tsv.Objects("bright", size=48))
        >>> result = model.solve(tsv.noise.gaussian(shaded, 0.05, seed=0)[None, None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.97
        True
    """

    phases = 2

    def __init__(
        self, polarity: Polarity, size: float | None = None, *, weight: float = 1.0
    ) -> None:
        super().__init__(weight)
        self.polarity = check_choice("polarity", polarity, get_args(Polarity))
        self.size = None if size is None else check_number("size", size, 2)

    def stages(self, view: View) -> list[Stage]:
        stages: list[Stage] = [Negate()] if self.polarity == "dark" else []
        if self.size is not None:
            stages += [RemoveRim(), RemoveTrend(), RemoveOpening(self.size)]
        elif self.polarity == "dark" and len(view.whole) == 2:
            stages.append(RemoveVignette())
        if view.values.shape[1] > 1:
            stages.append(ProjectColour())
        least, most, share = _FLUX_BLUR
        flux_blur = min(max(share * (self.size or math.inf), least), most)
        return [*stages, Price(_LEAN[self.polarity], flux_blur)]

    def reach(self) -> int:
        return 8 + math.ceil(1.5 * (self.size or 0))

    def extra_repr(self) -> str:
        return f"{self.polarity!r}, size={self.size}, {super().extra_repr()}"


class Levels(NamedTuple):
    """What `Price` reads off the whole levelled image, each `(B,)`."""

    threshold: Tensor
    gap: Tensor  # between the means of the objects and of the background
    slope: Tensor  # the length of gradient that counts as an ordinary edge
    fine_blur: Tensor
    flux_blur: Tensor

    @property
    def finds_nothing(self) -> Tensor:
        """Whether the image was taken for an empty field."""
        return self.gap > OUT_OF_REACH


@dataclass
class Price(Stage):
    """cost = clip(gain · (threshold − G r) / gap) + flux · ΔG r / slope, for the levelled image r.

    Summed over an object, the Laplacian is the flux of the gradient through its outline (Kimmel
    and Bruckstein, "Regularized Laplacian zero crossings as optimal edge integrators", 2003).
    """

    lean: float
    flux_blur: float

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        smooth, fine = (_blurred(view, width) for width in (BLUR, _FINE_BLUR))
        values = ops.take(smooth, positions)
        peak = _peak(smooth, view)
        gradients = gradient_at(smooth, positions, view.spacing)
        return values[:, 0], gradients[:, 0], (ops.take(fine, positions) - values)[:, 0], peak

    def decide(self, readings: tuple[Tensor, ...]) -> Levels:
        values, gradients, ripple, peaks = readings
        threshold, gap, mean_slope = choose_threshold(values, gradients, peaks.amax(1), self.lean)
        background = (values < threshold[:, None])[:, None]
        grain = ops.masked_mean(ripple.abs()[:, None], background).flatten()
        widening = (_GRAIN * grain / gap).clamp(1, _WIDEST)
        detail = ops.masked_mean(ripple.abs()[:, None], ~background).flatten()
        detail = (detail - 2 * quantiles(ripple.abs(), 0.5)[0]) / gap
        fineness = ((detail - _FINE[0]) / (_FINE[1] - _FINE[0])).clamp(0, 1)
        flux_blur = (1 - fineness) * self.flux_blur * widening + fineness * _FLUX_BLUR[0]
        slope = (mean_slope * gap).sqrt()
        return Levels(threshold, gap, slope, _FINE_BLUR * widening.sqrt(), flux_blur)

    def apply(self, view: View, decision: Levels) -> Tensor:
        threshold, gap, slope, fine_blur, flux_blur = decision
        fine = _blurred(view, fine_blur, radius=3)
        smooth = _blurred(view, flux_blur, radius=6)
        constants = torch.stack([threshold, threshold - gap / 2, _GAIN / gap, _FLUX / slope], 1)
        return price(fine, smooth, constants, _CAP, view.spacing, view.mask)


def _peak(smooth: Tensor, view: View) -> Tensor:
    """The highest value `(B, 1)` whose blur stays within the image and the mask.

    The others keep more noise.
    """
    box = []
    for own, start, size, whole, length in zip(
        view.own, view.origin, smooth.shape[2:], view.whole, view.spacing, strict=True
    ):
        margin = round(_BORDER / length)
        margin, (first, last, _) = margin * (whole > 4 * margin), own.indices(size)
        box.append(slice(max(first, margin - start), min(last, whole - margin - start)))
    if any(side.start >= side.stop for side in box):
        return smooth.new_full((len(smooth), 1), -FAR)
    if view.mask is not None:
        taps = ops.gaussian_taps(smooth, BLUR, view.spacing)
        cover = kernels.separable_filter(view.mask.to(smooth.dtype), taps)
        smooth = smooth.where(view.mask & (cover > 0.8), -FAR)
    return smooth[:, :, *box].amax(tuple(range(2, smooth.ndim)))


def _blurred(view: View, width: Tensor | float, radius: int | None = None) -> Tensor:
    taps = ops.gaussian_taps(view.values, width, view.spacing, radius)
    return smooth_inside(view.values, taps, view.mask)
