"""Choosing the level that parts bright objects from a level background.

No one criterion serves every image. Otsu's halves the background when objects are rare, the
minimum-error criterion runs off to an extreme when they are dense, and the edges favour the
brightest objects. They seldom fail together, so the middle one of the three is taken.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var.kernels.ranks import quantiles
from torchseg_var.ops.statistics import median
from torchseg_var.terms.histogram.tables_kernel import histogram

BLUR = 1.5  # pixels, before anything is measured; wider ignores more grain, and more thin objects

_NODES = 64  # of the histogram
_QUANTILES = (0.01, 0.999)  # that it spans; the upper one bounds the sway of a few bright pixels
_SHARES = (0.002, 0.8)  # of the image that objects may cover; rarer ones are found by their peak
# By dimension, the multiple of the mean gradient at which an outline starts to earn. The level
# lines of Gaussian noise have 1.27 and 1.18. Higher ignores more texture, and dense objects too.
_EDGE = {2: 1.4, 3: 1.3}
_FARTHEST_LEAN = 0.4  # gaps; more trusts the minimum-error level further

# Limits that noise of any grain stays within. Raising one finds no objects in fainter images.
_NOISE_GRADIENTS = 1.285  # rms over mean of a derivative's size; √(π/2) = 1.253 for a Gaussian
_NOISE_SPLIT = 0.7  # the share of the variance that a split explains; 2/π = 0.64 for a Gaussian
_NOISE_SKEW = 0.45
_NOISE_PEAK = 5.0  # deviations, for the sample
OUT_OF_REACH = 10.0  # the height of the threshold over an empty field, in ranges of the image
_HIGHEST_NOISE = 6.5  # the same for the highest of all pixels; one in 10¹⁰ reaches it


class Threshold(NamedTuple):
    """Per sample `(B,)`: the level, the gap between the means on its sides, the mean gradient."""

    level: Tensor
    gap: Tensor
    slope: Tensor


def choose_threshold(values: Tensor, gradients: Tensor, peak: Tensor, lean: float) -> Threshold:
    """Decide from sampled `values` `(B, n)`, their `gradients` `(B, d, n)` and the `peak` `(B,)`.

    If the sample is only noise, objects are whatever rises far above it, and there may be none.
    The level moves by the share `lean` of the way to the minimum-error one, if that is lower.
    """
    lengths = ((gradients**2).sum(1) + 1e-12).sqrt()
    slope = lengths.mean(1)
    low, below, centre, high = quantiles(values, _QUANTILES[0], 0.16, 0.5, _QUANTILES[1])
    span = high - low + 1e-4
    relative = lengths / slope[:, None]
    earnings = relative * (relative - _EDGE[gradients.shape[1]])
    unit = ((values - low[:, None]) / span[:, None]).clamp(0, 1)
    node, gap, explained = _split(unit, earnings, lean)

    deviation = centre - below + 1e-4
    scores = (values - centre[:, None]) / deviation[:, None]
    outliers = (scores > _NOISE_PEAK).to(values.dtype).mean(1)
    noise = _is_gaussian(scores, gradients) & (outliers < 1.5 * _SHARES[0])
    noise = noise & ((explained < _NOISE_SPLIT) | (outliers > 0))
    height = torch.maximum(_NOISE_PEAK * deviation, 0.4 * (peak - centre)).clamp(min=0.01)
    height = torch.where(peak - centre > _HIGHEST_NOISE * deviation, height, OUT_OF_REACH)
    return Threshold(
        torch.where(noise, centre + height, low + node * span),
        torch.where(noise, 1.5 * height, gap * span + 1e-4),
        slope,
    )


def _split(values: Tensor, earnings: Tensor, lean: float) -> tuple[Tensor, Tensor, Tensor]:
    """For `values` in [0, 1]: the level, its gap, and the most variance that a level explains."""
    weights = torch.stack([torch.ones_like(values), earnings.relu(), (-earnings).relu()], 1)
    counts = histogram(values[:, None], weights, None, (0.0, 1.0), _NODES)[:, :, 0]
    shares, gains, losses = (counts / values.shape[1]).unbind(1)
    nodes = torch.linspace(0, 1, _NODES, dtype=values.dtype, device=values.device)
    levels = (nodes[1:] + nodes[:-1]) / 2

    moments = torch.stack([shares, shares * nodes, shares * nodes**2], 1)
    total = moments.sum(2, keepdim=True)
    lower, upper = moments.cumsum(2)[..., :-1], moments.flip(2).cumsum(2).flip(2)[..., 1:]
    (share0, mean0, variance0), (share1, mean1, variance1) = _statistics(lower), _statistics(upper)
    variance = _statistics(total)[2] + 1e-6
    barred = 10.0 * ((share1 < _SHARES[0]) | (share1 > _SHARES[1]))

    def best(score: Tensor) -> Tensor:
        """A soft argmax, which lands in the middle of a plateau and moves with the image."""
        return (300 * (score - barred)).softmax(1) @ levels

    def surprise(share: Tensor, own_variance: Tensor) -> Tensor:
        return share * ((own_variance + 0.01 * variance).log() / 2 - share.log())

    explained = share0 * share1 * (mean1 - mean0) ** 2 / variance
    otsu = best(explained)
    least_error = best(-surprise(share0, variance0) - surprise(share1, variance1))
    # By the co-area formula, the histogram of |∇x| · f is the integral of f along each level line.
    # The end nodes hold all that was clipped, and lie on no one line.
    earned = (gains - losses) * ((nodes > 0) & (nodes < 1))
    votes = ((earned[:, 1:] + earned[:, :-1]) * (barred == 0)).relu() ** 2
    on_edges = (votes @ levels + 1e-10 * otsu) / (votes.sum(1) + 1e-10)

    def gap_at(level: Tensor) -> Tensor:
        near = (-(((levels - level[:, None]) * _NODES) ** 2)).softmax(1)
        return (near * (mean1 - mean0)).sum(1).abs()

    level = median(torch.stack([otsu, least_error, on_edges], -1))
    # Objects vary more than a quiet background does, and the dim ones lie below the middle.
    level = level - lean * torch.minimum(
        (level - least_error).relu(), _FARTHEST_LEAN * gap_at(level)
    )
    return level, gap_at(level), (explained - barred).amax(1)


def _statistics(moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The share, mean and variance that moments `(B, 3, n)` of order 0 to 2 stand for."""
    share = moments[:, 0] + 1e-9
    mean = moments[:, 1] / share
    return share, mean, (moments[:, 2] / share - mean**2).relu()


def _is_gaussian(scores: Tensor, gradients: Tensor) -> Tensor:
    """Whether the sample `(B,)` could be Gaussian noise, a few outliers apart.

    Any filter keeps Gaussian noise Gaussian, whereas edges give the derivatives heavy tails.
    """
    allowance = 1 + 0.7 / math.sqrt(scores.shape[1])  # for chance, in a small image
    sizes = gradients.abs()
    sizes = torch.minimum(sizes, 6 * quantiles(sizes, 0.5)[0][..., None] + 1e-6)
    tails = (sizes**2).mean(2).sqrt().sum(1) / (sizes.mean(2).sum(1) + 1e-6)
    scores = scores.clamp(-_NOISE_PEAK, _NOISE_PEAK)
    scores = scores - scores.mean(1, keepdim=True)
    skew = (scores**3).mean(1) / ((scores**2).mean(1) + 0.1) ** 1.5
    return (tails < _NOISE_GRADIENTS * allowance) & (skew < _NOISE_SKEW)
