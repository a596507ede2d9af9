"""A fit for unevenly lit images: each phase's intensity times a smooth field."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core import Restoration, check_count
from torchseg_var.core.scaling import normalize
from torchseg_var.core.start import smooth_inside
from torchseg_var.ops.labels import both_phases
from torchseg_var.terms.bias_field.polynomials import Polynomials
from torchseg_var.terms.fits import Fit
from torchseg_var.terms.histogram import Adaptive
from torchseg_var.terms.survey import MIN_VARIANCE, Survey

_LOG_LIMIT = 3.0  # of the field; higher follows deeper shading, and amplifies the noise in it
_ROUNDS = 12  # of reweighting; more discount the boundaries better, at a solve each
# The variance of the log field beyond which it counts as strong. Lower follows deep shading into
# dim corners sooner, and lets a mild field take over the objects' own contrast.
_STRONG = 0.015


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
    """The field `(B, 1, *S)` that makes most pairs of nearby pixels equal."""
    return _field(*_fit_pairs(image, mask, kernels.sample_positions(image, mask), degree))


def sampled_field(image: Tensor, mask: Tensor | None, positions: Tensor, degree: int) -> Tensor:
    """That field `(B, 1, n)` at the image's sample of `positions` alone."""
    _, coefficients, samples = _fit_pairs(image, mask, positions, degree)
    return _exponential(coefficients.mT @ samples, coefficients, samples)


def _fit_pairs(
    image: Tensor, mask: Tensor | None, positions: Tensor, degree: int
) -> tuple[Polynomials, Tensor, Tensor]:
    """The basis of the field's logarithm, its coefficients, and the basis at `positions`.

    Pairs that straddle a boundary are outliers, which Geman and McClure's weights discount more
    at every round. As the field proves strong, they forgive more and the pull towards a flat field
    fades, or else the steepest shading would pass for boundaries.
    """
    ndim = image.ndim - 2
    here, there = positions.repeat(1, ndim), _partners(positions, image.shape[2:])
    grey = smooth_inside(image.mean(1, keepdim=True), ops.gaussian_taps(image, 0.8, None, 1), mask)
    first, second = ops.take(grey, here).abs(), ops.take(grey, there).abs()
    both = (first + second).clamp(min=1e-12)
    ratio, level = 2 * (first - second) / both, both / both.mean(2, keepdim=True)
    valid = (there != here)[:, None]
    trust = (valid if mask is None else valid & ops.take(mask, there)) * level.clamp(max=4) ** 2

    basis = Polynomials.around(image, positions, degree)
    samples = basis.at(positions)
    design = samples.repeat(1, 1, ndim) - basis.at(there)
    weights, coefficients = trust, torch.zeros_like(design[..., :1])
    for _ in range(_ROUNDS):
        squares = (level * (ratio - coefficients.mT @ design)) ** 2
        spread = (weights * squares).sum(2, keepdim=True) / (weights.sum(2, keepdim=True) + 1e-6)
        boldness = 1 + (ops.variance(coefficients.mT @ samples)[:, None, None] / _STRONG) ** 2
        weights = trust / (1 + squares / (spread + 1e-4 * boldness.clamp(max=10))) ** 2
        weighted = design * weights
        ridge = _ridge(weights) / boldness
        coefficients = _solve(weighted @ design.mT, weighted @ ratio.mT, ridge)
    return basis, coefficients, samples


def field_from_phases(image: Tensor, probs: Tensor, mask: Tensor | None, degree: int) -> Tensor:
    """The field b that minimises Σ_k ⟨probs_k, |image − b · c_k|²⟩ together with the means c.

    Each Gauss-Newton step refits the means, and moves log b only by what they cannot explain.
    A phase counts by its precision. Otherwise a broad one, such as ink, would take in a dim corner,
    raise the field's error there, and spread.
    """
    positions = kernels.sample_positions(image, mask)
    basis = Polynomials.around(image, positions, degree)
    design, f = basis.at(positions), ops.take(image, positions)
    members, coefficients = (
        both_phases(ops.take(probs, positions)),
        torch.zeros_like(design[..., :1]),
    )
    for _ in range(2):
        b = (coefficients.mT @ design).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        means = ops.region_means(f / b, members * b * b)
        errors = ((f[:, None] - b[:, None] * means[..., None]) ** 2).mean(2)
        variances = (members * errors).sum(2) / (members.sum(2) + 1e-3)
        variances = variances[..., None] + MIN_VARIANCE
        trust = members * variances.amin(1, keepdim=True) / variances
        bend = trust * b * b * (means**2).sum(2, keepdim=True)  # each phase's curvature in log b
        slope = (trust * b * (means @ f) - bend).sum(1, keepdim=True)
        explained = design @ bend.mT / (bend.sum(2)[:, None] + 1e-6).sqrt()
        normal = (design * bend.sum(1, keepdim=True)) @ design.mT - explained @ explained.mT
        ridge = _ridge(bend)
        coefficients = coefficients + _solve(
            normal, design @ slope.mT - ridge * coefficients, ridge
        )
    return _field(basis, coefficients, design)


def _partners(positions: Tensor, shape: torch.Size) -> Tensor:
    """For each axis in turn, a pixel an 8th or a 24th of the image away, to either side."""
    turn, partners = torch.arange(positions.shape[1], device=positions.device), []
    for axis, size in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        index = positions // stride % size
        reach = torch.where(turn % 4 < 2, max(size // 8, 1), max(size // 24, 1)) * (
            turn % 2 * 2 - 1
        )
        partners.append(positions + ((index + reach).clamp(0, size - 1) - index) * stride)
    return torch.cat(partners, 1)


def _ridge(weights: Tensor) -> Tensor:
    """Keeps the field flat where the image says nothing of it."""
    return 1e-4 * weights.sum((1, 2), keepdim=True) + 1e-6


def _solve(normal: Tensor, rhs: Tensor, ridge: Tensor) -> Tensor:
    identity = torch.eye(normal.shape[1], dtype=rhs.dtype, device=rhs.device)
    return torch.linalg.solve_ex(normal + ridge * identity, rhs).result


def _field(basis: Polynomials, coefficients: Tensor, samples: Tensor) -> Tensor:
    return _exponential(basis.combine(coefficients[..., 0]), coefficients, samples)


def _exponential(log: Tensor, coefficients: Tensor, samples: Tensor) -> Tensor:
    """That of the polynomial's values `log`, less its mean over the samples."""
    centre = ops.unsqueeze_like(coefficients.mT @ samples.mean(2, keepdim=True), log)
    return (log - centre).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
