"""Bringing an image of any range to about [0, 1], and sampling it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.kernels.runtime import can_fuse, empty, may_branch, planes, quiet
from torchseg_var.kernels.statistics import variance_and_noise

# How far a normalised image may leave [0, 1]. More keeps the contrast of rare bright or dark
# objects, and gives hot pixels more sway.
MARGIN = 0.25
# How many ranges beyond the range outliers must lie to be objects: with two phases, and with more.
# Lower finds rare objects of less contrast, and gives a phase to highlights.
_APART = (1.0, 3.0)
_ALONE = 8.0  # deviations of the noise by which an object must stand out from a blank image
# The gain in nats per pixel below which the last phase goes to outliers: of two phases, and of
# more. Higher finds rare objects beside more structure, and takes the phase from fainter regions.
_WORTH_A_PHASE = (0.03, 0.12)
_CALM = 0.7  # the share of pixels taken to lie off edges; less ignores blur, and thin regions too
_WIDEST_RANGE = 8.0  # times the range of the rest; wider leaves the rest too few histogram bins
_VOTES = 32  # rare objects fill one in so many places of the sample, so that k-means heeds them


class Normalized(NamedTuple):
    """An image brought to about [0, 1], with what it takes to bring values back."""

    image: Tensor  # (input − low) / span, with outliers clipped
    low: Tensor  # (B, C, 1, …)
    span: Tensor  # (B, 1, 1, …)
    noise: Tensor  # (B,): the deviation of the white noise in `image`
    positions: Tensor  # (B, n): an even sample of the pixels in the mask
    variance: Tensor  # (B,): of `image` at those

    @property
    def is_blank(self) -> Tensor:
        """Whether the sample `(B,)` holds little but white noise."""
        return self.variance < 1.5 * self.noise.square() + 1e-4


def normalize(
    image: Tensor,
    mask: Tensor | None = None,
    positions: Tensor | None = None,
    phases: int | None = None,
) -> Normalized:
    """Remove offset and scale in a way that hot pixels do not disturb, and measure the noise.

    Rare objects are among the outliers that the range leaves out. It is widened for them if the
    rest of the image is blank, or cannot fill all of the `phases` by itself.
    """
    positions = kernels.sample_positions(image, mask) if positions is None else positions
    scaled = _normalized(image, mask, positions, *kernels.robust_range(image, positions))
    far = _APART[(phases or 2) > 2]
    if can_fuse(image) and _has_no_rare_objects(image, scaled, far):
        return scaled
    low, span = scaled.low.flatten(2), scaled.span.flatten(2)
    values = ops.take(scaled.image, positions)

    # The sample may miss tiny objects, and the image's own extremes may be hot pixels. Unlike a
    # hot pixel, an object is backed by two of its neighbours.
    tips = kernels.extremes(image)
    spots = torch.cat([tips, positions.gather(1, kernels.extremes(ops.take(image, positions)))], 1)
    around = kernels.ring(image, spots).sort(2).values
    backed = (ops.take(image, spots).clamp(around[:, :, 1], around[:, :, -2]) - low) / span

    distance = (backed - values.mean(2, keepdim=True)).abs().amax((1, 2))
    alone = scaled.is_blank & (distance > _ALONE * scaled.noise + 1e-2)
    beyond, farthest = (backed - backed.clamp(0, 1)).abs().amax(1).max(1, keepdim=True)
    apart = (beyond[:, 0] > far) & ~alone & (phases is not None)
    if may_branch(alone) and not (alone | apart).any():
        return scaled
    if phases is not None:
        apart = apart & ~fills_phases(scaled, phases)

    outlier = ops.take(backed, farthest).clamp(1 - _WIDEST_RANGE, _WIDEST_RANGE)
    reached = torch.where(alone[:, None, None], backed, outlier * apart[:, None, None])
    bottom, top = reached.amin(2, keepdim=True).clamp(max=0), reached.amax(2, keepdim=True)
    low, span = low + span * bottom, span * (top.clamp(min=1) - bottom).amax(1, keepdim=True)
    votes = spots.gather(1, farthest).expand(-1, positions.shape[1] // _VOTES + 1)
    positions = including(including(positions, tips, alone), votes, apart)
    return _normalized(image, mask, positions, *(ops.unsqueeze_like(x, image) for x in (low, span)))


@quiet
def _has_no_rare_objects(image: Tensor, scaled: Normalized, apart: float) -> bool:
    """Whether even the image's extremes are too near its range to widen it: a quick first look."""
    pixels, low, span = planes(image), planes(scaled.low, 1), planes(scaled.span, 1)
    beyond = float((np.maximum(low - pixels.min(2), pixels.max(2) - low - span) / span).max())
    drowned = 1 + MARGIN + beyond < _ALONE * min(scaled.noise.tolist())
    return beyond < apart and (drowned or not scaled.is_blank.any())


def fills_phases(scaled: Normalized, phases: int) -> Tensor:
    """Whether k-means gains enough `(B,)` by the last of its phases, in any channel.

    The gain is net of naming each pixel's phase, so halving a Gaussian loses 0.19 nats and halving
    a ramp gains none. Each pixel is first averaged with its neighbours, against noise. Those on
    edges are left out, like the outliers themselves, or they would pass for a phase.
    """
    rings = kernels.ring(scaled.image.detach(), scaled.positions).flatten(0, 1)
    points = rings.mean(1, keepdim=True)
    roughness = (rings - points).abs().sum(1, keepdim=True) + 10 * ((points - 0.5).abs() > 0.7)
    points = points.gather(
        2, roughness.argsort(stable=True)[..., : math.ceil(_CALM * rings.shape[2])]
    )
    low, high = points.amin(2, keepdim=True), points.amax(2, keepdim=True)
    surprises = []
    for count in (phases - 1, phases):
        along = (torch.arange(count, device=points.device)[:, None] + 0.5) / count
        centres = kernels.lloyd(points, low + (high - low) * along, 8)
        members = ops.one_hot(kernels.nearest(points, centres), count, points.dtype)
        shares, spread = members.mean(2), ops.variance(points - centres.mT @ members)
        surprises.append((spread + 1e-4).log() / 2 - torch.xlogy(shares, shares).sum(1))
    gain = (surprises[0] - surprises[1]).unflatten(0, scaled.image.shape[:2]).amax(1)
    return gain > _WORTH_A_PHASE[phases > 2]


def including(positions: Tensor, spots: Tensor, wanted: Tensor) -> Tensor:
    """The sample, with `spots` in place of its first pixels wherever they are `wanted` `(B,)`."""
    count = min(spots.shape[1], positions.shape[1] // 2)
    swapped = torch.cat([spots[:, :count], positions[:, count:]], 1)
    return torch.where(wanted[:, None], swapped, positions)


def _normalized(
    image: Tensor, mask: Tensor | None, positions: Tensor, low: Tensor, span: Tensor
) -> Normalized:
    image = rescale(image, low, span)
    variance, noise = variance_and_noise(image, positions, mask)
    return Normalized(image, low, span, noise, positions, variance)


def rescale(image: Tensor, low: Tensor, span: Tensor) -> Tensor:
    """(image − low) / span, with outliers clipped."""
    if can_fuse(image, low, span):  # one new array, in place of two
        scaled = torch.sub(image, low, out=empty(image.shape, image.dtype))
        return scaled.div_(span).clamp_(-MARGIN, 1 + MARGIN)
    return (image - low).div_(span).clamp(-MARGIN, 1 + MARGIN)
