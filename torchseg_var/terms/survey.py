"""The rule that replaces tuning: what a boundary should cost in this image.

Fits give negative log-likelihoods, so one number, the price of a pixel edge in nats, sets the
balance. It is read off a first segmentation, at a sample of the pixels and their neighbours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.core.scaling import Normalized
from torchseg_var.terms.readings_kernel import read_regions

# The least variance of a region, relative to the square of the image's range. Lower separates
# fainter regions of a clean image, and takes its rounding for structure.
MIN_VARIANCE = 1e-4
# Raising any of the next three gives smoother regions, and loses small ones.
_PRIOR = 0.88  # nats per unit of log-odds against a boundary, shared among the axes
_TEXTURE = 2.3  # the further price when what varies within regions is not white noise
_AFFORDABLE = 1.15  # the most that boundaries may cost, relative to the evidence for regions
# The most that a pixel can save with impulses, and with none. Higher keeps thin lines, and specks.
_CAPS = (2.0, 5.0)


class Survey(NamedTuple):
    """Per sample, how negative log-likelihoods become costs."""

    price: Tensor  # of one pixel edge of boundary, in nats
    cap: Tensor  # the most that one pixel can save, in edges


def take_survey(scaled: Normalized, labels: Tensor, phases: int, mask: Tensor | None) -> Survey:
    """Apply the rule, given a first segmentation `(B, *S)`."""
    ndim, channels = labels.ndim - 1, scaled.image.shape[1]
    density, within, overall, isolation = read_regions(
        scaled.image, labels, scaled.positions, phases, mask
    )
    within, overall = within + MIN_VARIANCE, overall + 2 * MIN_VARIANCE

    # Rare boundaries are dear. Shading and texture repeat from pixel to pixel, so their evidence
    # counts for less than that of white noise.
    texture = (1 - (scaled.noise**2 + MIN_VARIANCE) / within).relu()
    prior = -_PRIOR / ndim * density.clamp(0.02, 0.3).logit() * (1 + _TEXTURE * texture**2)
    # Under heavy noise that price would erase the regions, so it bends to what they can pay.
    evidence = 0.5 * channels * (overall / within).log()
    price = (prior**-2 + (ndim * density / (_AFFORDABLE * evidence)) ** 2).rsqrt()

    # An impulse must not outweigh its own outline, but a thin line should. An impulse is unlike
    # all its neighbours: its isolation over the variance is 0.17 for Gaussian noise, and near
    # 0 for lines.
    return Survey(price, (_CAPS[1] - 10 * isolation / within).clamp(min=_CAPS[0]))


def capped(costs: Tensor, cap: Tensor) -> Tensor:
    """Each phase's cost over the cheapest one's, at most `cap` `(B,)`.

    A single channel is the cost of phase 1 less that of phase 0, and stays so.
    """
    cap = ops.unsqueeze_like(cap, costs)
    if costs.shape[1] == 1:
        return costs.clamp(-cap, cap)
    return torch.minimum(costs - costs.amin(1, keepdim=True), cap)
