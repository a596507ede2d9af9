"""From counts `(B, K, C, nodes)` to the negative log-likelihood at each node."""

import torch
from torch import Tensor

from torchseg_var.terms.survey import MIN_VARIANCE

# The share of each phase's density that is spread evenly. More makes unseen values cheaper, and
# the phases less distinct.
UNIFORM = 1e-3
# `Adaptive` turns from Gaussians to histograms as those gain from the first to the second of these
# nats per pixel. Lower notices odd noise sooner, and mistakes chance for it more often.
CHANCE, CERTAIN = 0.02, 0.08


def learned_table(counts: Tensor, smoothing: Tensor) -> Tensor:
    """That of the histograms themselves, once multiplied by the matrix `smoothing`."""
    density = counts @ smoothing
    density = density / (density.sum(3, keepdim=True) + 1e-3)
    return -(density + UNIFORM / len(smoothing)).log()


def adaptive_table(counts: Tensor, smoothing: Tensor, levels: Tensor) -> Tensor:
    """That of Gaussians of one variance, or `learned_table` as far as it fits better."""
    means = (counts @ levels + 0.5e-3) / (counts.sum(3) + 1e-3)
    squares = (levels - means[..., None]) ** 2
    total = counts.sum((1, 2, 3), keepdim=True) + 1e-3
    variance = (counts * squares).sum((1, 2, 3), keepdim=True) / total + MIN_VARIANCE
    gaussian, learned = squares / (2 * variance), learned_table(counts, smoothing)
    normal = gaussian + (-gaussian).logsumexp(3, keepdim=True)
    gain = (counts * (normal - learned)).sum((1, 2, 3), keepdim=True) / total
    return torch.lerp(gaussian, learned, ((gain - CHANCE) / (CERTAIN - CHANCE)).clamp(0, 1))
