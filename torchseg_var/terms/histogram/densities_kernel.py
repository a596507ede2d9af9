"""`adaptive_table` in NumPy, which spends less on each small operation."""

import numpy as np
import torch
from torch import Tensor

from torchseg_var.kernels.runtime import Array, array, quiet, twin
from torchseg_var.terms.histogram import densities
from torchseg_var.terms.histogram.densities import CERTAIN, CHANCE, UNIFORM
from torchseg_var.terms.survey import MIN_VARIANCE


@twin(densities.adaptive_table)
@quiet
def adaptive_table(counts: Tensor, smoothing: Tensor, levels: Tensor) -> Tensor:
    """`densities.adaptive_table`."""
    own, x = array(counts), array(levels)
    own = own.reshape(len(own), -1, len(x))
    sizes = own.sum(2, keepdims=True)
    padded, shares = sizes + 1e-3, own / (sizes.sum(1, keepdims=True) + 1e-3)
    squares = np.square(x - ((own @ x)[..., None] + 0.5e-3) / padded)
    gaussian = squares / (2 * (_total(shares * squares) + MIN_VARIANCE))
    lead = gaussian + np.log(own @ array(smoothing) / padded + UNIFORM / len(x))
    # Some node lies within half a step of the mean, so the sum of the exponentials is not 0.
    normaliser = np.log(np.exp(-np.minimum(gaussian, 80)).sum(2, keepdims=True))
    gain = _total(shares * (lead + normaliser))
    blend = np.minimum(np.maximum((gain - CHANCE) / (CERTAIN - CHANCE), 0), 1)
    return torch.from_numpy((gaussian - blend * lead).reshape(counts.shape))


def _total(values: Array) -> Array:
    return values.sum((1, 2), keepdims=True)
