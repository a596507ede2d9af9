"""What a first segmentation shows at a sample of the pixels and their neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.core.scaling import MARGIN


class Readings(NamedTuple):
    """Means `(B,)` over the sample and the channels."""

    density: Tensor  # the share of pixel edges that are boundaries
    within: Tensor  # the variance within the regions
    overall: Tensor  # that of the whole sample
    isolation: Tensor  # the squared difference from the most similar of the eight neighbours


def read_regions(
    image: Tensor, labels: Tensor, positions: Tensor, phases: int, mask: Tensor | None
) -> Readings:
    """Read a normalised image and its labels `(B, *S)`."""
    labels, shape = labels.unsqueeze(1), labels.shape[1:]
    ndim, here, values = len(shape), ops.take(labels, positions), ops.take(image, positions)
    others = torch.cat([ops.neighbours(positions, shape, axis) for axis in range(ndim)], 1)
    crossings = (ops.take(labels, others) != here.repeat(1, 1, ndim)).to(values.dtype)
    density = ops.masked_mean(crossings, None if mask is None else ops.take(mask, others)).flatten()

    # A hot pixel in the sample would count as thousands, so its neighbours stand in for it.
    around = ops.ring(image, positions)
    values = torch.where((values - 0.5).abs() >= 0.5 + MARGIN, around.mean(2), values)
    members = ops.one_hot(here[:, 0], phases, values.dtype)
    residuals = values - ops.region_means(values, members).mT @ members
    isolation = ((around - values[:, :, None]) ** 2).amin(2).mean((1, 2))
    return Readings(density, (residuals**2).mean((1, 2)), ops.variance(values), isolation)
