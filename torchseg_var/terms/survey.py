"""The rule that replaces tuning: what a boundary should cost in this image."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.start import Normalized

K = dict(a=0.31, b=2.0, cap=2.0, floor=0.02, blend=lambda g, s: ((g - 0.02) / 0.1).clamp(0, 1))


class Survey(NamedTuple):
    """Per sample, how negative log-likelihoods become costs."""

    price: Tensor  # of one pixel edge of boundary, in nats
    cap: Tensor  # the most that one pixel can save, in edges
    whiteness: Tensor
    density: Tensor


def survey(scaled: Normalized, labels: Tensor, phases: int, mask: Tensor | None) -> Survey:
    """Read the rule's inputs off a first segmentation `(B, *S)`, at the sampled pixels."""
    positions, labels, shape = scaled.positions, labels.unsqueeze(1), labels.shape[1:]
    here, values = ops.take(labels, positions), ops.take(scaled.image, positions)
    others = torch.cat([ops.neighbours(positions, shape, axis) for axis in range(len(shape))], 1)
    crossings = (ops.take(labels, others) != here.repeat(1, 1, len(shape))).to(values.dtype)
    density = ops.masked_mean(crossings, None if mask is None else ops.take(mask, others)).flatten()

    members = ops.one_hot(here[:, 0], phases, values.dtype)
    residuals = values - ops.region_means(values, members).mT @ members
    whiteness = ((scaled.noise**2 + 1e-4) / ((residuals**2).mean((1, 2)) + 1e-4)).clamp(max=1)

    price = -K["a"] * density.clamp(K["floor"], 0.3).logit() * (1 + K["b"] * (1 - whiteness) ** 2)
    return Survey(price, torch.full_like(price, K["cap"]), whiteness, density)
