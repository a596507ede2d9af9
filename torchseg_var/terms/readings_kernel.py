"""`read_regions` in NumPy, which spends less on each small operation."""

import math

import numpy as np
import torch
from torch import Tensor

from torchseg_var.core.scaling import MARGIN
from torchseg_var.kernels.runtime import Array, array, planes, quiet, twin
from torchseg_var.kernels.statistics import (
    BELOW,
    CENTRE,
    RIGHT,
    RING,
    blocks,
    mean,
    phase_means,
    taken,
    variance,
)
from torchseg_var.terms import readings
from torchseg_var.terms.readings import Readings


@twin(readings.read_regions)
@quiet
def read_regions(
    image: Tensor, labels: Tensor, positions: Tensor, phases: int, mask: Tensor | None
) -> Readings:
    """`readings.read_regions`."""
    shape, flat_labels = labels.shape[1:], planes(labels, 1)[:, None]
    places = blocks(array(positions), shape)
    block, here = taken(planes(image), places), taken(flat_labels, places[:, CENTRE])
    others = _next_pixels(places, shape)
    crossings = (taken(flat_labels, others) != here[:, None]).astype(block.dtype)
    if mask is None:
        density = mean(crossings)
    else:
        inside = taken(planes(mask), others).astype(block.dtype)
        density = mean(crossings * inside) / mean(inside).clip(1e-12)

    values, around = block[:, :, CENTRE], block.take(RING, 2)
    if (hot := abs(values - 0.5) >= 0.5 + MARGIN).any():
        values = np.where(hot, around.sum(2) / len(RING), values)
    residuals = values - taken(phase_means(values, here[:, 0], phases), here[:, 0])
    around -= values[:, :, None]
    isolation = mean(np.square(around, out=around).min(2))
    found = (density, mean(residuals * residuals), variance(values), isolation)
    return Readings(*map(torch.from_numpy, found))


def _next_pixels(places: Array, shape: torch.Size) -> Array:
    """`ops.neighbours` along each axis, `(B, d, n)`."""
    in_slice = places.take([BELOW, RIGHT], 1)
    if len(shape) == 2:
        return in_slice
    here, step = places[:, CENTRE, None], math.prod(shape[1:]) * (shape[0] > 1)
    deeper = np.where(here + step < math.prod(shape), here + step, here - step)
    return np.concatenate([deeper, in_slice], 1)
