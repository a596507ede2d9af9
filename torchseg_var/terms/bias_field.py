"""A fit for unevenly lit images: each phase's intensity times a smooth field."""

import math
from typing import Literal

import torch
from torch import Tensor

from .. import ops
from ..core import Restoration, check_count
from ..core.start import normalize, smooth_inside
from ..ops.labels import both_phases
from ..ops.polynomials import Polynomials
from .fits import Fit
from .histogram import Adaptive
from .survey import Survey

_LOG_LIMIT = 3.0  # of the field
K = dict(reach=(8, 24), rounds=12, ridge=1e-4, ridge2=1e-4, cauchy=1.0, gn=3)


class BiasField(Fit):
    """Each phase's intensity times a smooth field: for shading, vignetting and MRI coil bias.

    The field is the exponential of a polynomial. It is first estimated without labels, and then at
    every step together with the phases' means. The default fit judges the image divided by it.
    The result gives `bias_field`, whose geometric mean is 1, and the corrected image as `restored`.

    Args:
        degree: That of the polynomial. Raise it to follow a more uneven field; too high, and the
            field takes over the objects' own contrast.

    Example:
        >>> image, truth = tsv.scenes.shapes()
        >>> shaded = torch.from_numpy(image) * torch.linspace(0.3, 1.7, 128)
        >>> model = tsv.ChanVese(fit=tsv.BiasField())
        >>> result = model.solve(tsv.noise.gaussian(shaded, 0.03, seed=0)[None, None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.99
        True
    """

    def __init__(self, degree: int = 3) -> None:
        super().__init__()
        self.degree = check_count("degree", degree)
        self.corrected = Adaptive()

    @property
    def intensities(self) -> Literal["relative", "positive", "unit"]:
        return "positive"

    def level(self, image: Tensor, mask: Tensor | None) -> Tensor:
        return image / field_from_pairs(image, mask, self.degree)

    def estimate(self, image: Tensor, weights: Tensor) -> Tensor:
        """The field `(B, 1, *S)`."""
        return field_from_phases(image, weights, weights.sum(1, keepdim=True) > 0, self.degree)

    def forward(
        self, image: Tensor, probs: Tensor, mask: Tensor | None, survey: Survey | None
    ) -> Tensor:
        field = field_from_phases(image, probs, mask, self.degree)
        return self.corrected(normalize(image / field, mask).image, probs, mask, survey)

    def restoration(self, original: Tensor, image: Tensor, weights: Tensor) -> Restoration:
        mask = weights.sum(1, keepdim=True) > 0
        field = field_from_pairs(original, mask, self.degree)
        field = field * field_from_phases(image, weights, mask, self.degree)
        return Restoration(original / field * mask, field.expand_as(original))

    def extra_repr(self) -> str:
        return f"degree={self.degree}"


def field_from_pairs(image: Tensor, mask: Tensor | None, degree: int) -> Tensor:
    """The field that makes most pairs of nearby pixels equal.

    Pairs that straddle a boundary are outliers, which Cauchy's weights discount ever more.
    """
    positions, shape = ops.sample_positions(image, mask), image.shape[2:]
    basis = Polynomials.around(image, positions, degree)
    grey = smooth_inside(image.mean(1, keepdim=True), ops.gaussian_taps(image, 0.8, None, 1), mask)
    partners = []
    for axis, size in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        index = positions // stride % size
        turn = torch.arange(positions.shape[1], device=image.device) % 4
        reach = torch.where(turn < 2, max(size // K["reach"][0], 1), max(size // K["reach"][1], 1)) * (turn % 2 * 2 - 1)
        partners.append(positions + ((index + reach).clamp(0, size - 1) - index) * stride)
    there = torch.cat(partners, 1)
    here = positions.repeat(1, len(shape))
    first, second = (ops.take(grey, at).abs() for at in (here, there))
    level = (first + second) / 2
    level = level / (level.mean(2, keepdim=True) + 1e-30)
    ratio = 2 * (first - second) / (first + second + 1e-30)
    valid = there != here if mask is None else (there != here) & ops.take(mask, there)[:, 0]
    trust = valid[:, None] * level.clamp(max=4) ** 2

    at_here = basis.at(positions)
    design = at_here.repeat(1, 1, len(shape)) - basis.at(there)
    weights = trust
    coefficients = torch.zeros_like(design[..., :1])
    for _ in range(K["rounds"]):
        squares = (ratio - coefficients.mT @ design) ** 2
        spread = (weights * squares).sum(2, keepdim=True) / (weights.sum(2, keepdim=True) + 1e-6)
        weights = trust / (1 + squares / (K["cauchy"] * spread + 1e-4)) ** 2
        coefficients = _regress(design, weights, ratio, K["ridge"])
    return _field(basis, coefficients, at_here)


def field_from_phases(image: Tensor, probs: Tensor, mask: Tensor | None, degree: int) -> Tensor:
    """The field b that minimises Σ_k ⟨probs_k, |image − b · c_k|²⟩ together with the means c.

    Each Gauss-Newton step refits the means, and moves log b only by what they cannot explain.
    """
    positions = ops.sample_positions(image, mask)
    basis = Polynomials.around(image, positions, degree)
    design, f = basis.at(positions), ops.take(image, positions)
    members = both_phases(ops.take(probs, positions))
    coefficients = torch.zeros_like(design[..., :1])
    for _ in range(K["gn"]):
        b = (coefficients.mT @ design).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        weights = members * b * b
        means = ops.region_means(f / b, weights)
        power = weights * (means**2).sum(2, keepdim=True)  # (B, K, n): the curvature in log b
        slope = (members * b * (means @ f) - power).sum(1, keepdim=True)
        shared = design @ power.mT / (power.sum(2)[:, None] + 1e-6).sqrt()
        normal = (design * power.sum(1, keepdim=True)) @ design.mT - shared @ shared.mT
        ridge = K["ridge2"] * power.sum((1, 2), keepdim=True) + 1e-6
        coefficients = coefficients + _solve(normal, design @ slope.mT - ridge * coefficients, ridge)
    return _field(basis, coefficients, design)


def _regress(design: Tensor, weights: Tensor, values: Tensor, ridge: float) -> Tensor:
    weighted = design * weights
    return _solve(weighted @ design.mT, weighted @ values.mT, ridge * weights.sum(2, keepdim=True) + 1e-6)


def _solve(normal: Tensor, rhs: Tensor, ridge: Tensor) -> Tensor:
    identity = torch.eye(normal.shape[1], dtype=rhs.dtype, device=rhs.device)
    return torch.linalg.solve_ex(normal + ridge * identity, rhs).result


def _field(basis: Polynomials, coefficients: Tensor, samples: Tensor) -> Tensor:
    """The exponential of the polynomial, less its mean over the samples."""
    log = basis.combine(coefficients[..., 0])
    centre = ops.unsqueeze_like(coefficients.mT @ samples.mean(2, keepdim=True), log)
    return (log - centre).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
