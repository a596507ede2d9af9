"""`Features`."""

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core import Problem
from torchseg_var.terms.features.bank import Bank, Description
from torchseg_var.terms.features.logistic import estimate_shares, fit_logistic
from torchseg_var.terms.features.opinions import Opinions
from torchseg_var.terms.fixed import FixedFit, View
from torchseg_var.terms.survey import capped

BANK = Bank(colours=(0.7, 2, 4, 8, 16, 32), curvatures=(1, 2, 4), slopes=(2,), textures=(2, 8))
CAP = 5.0  # the most that a pixel can save, in edges; more trusts the classifier over the boundary

_MARKS = 512  # of each phase, at most; more steady the classifier, and take longer
_SAMPLE = 4096  # pixels that stand for the image
# On the weights of narrow features, and of those from `_WIDE` pixels on. More copes with fewer
# marks. Wide features also tell where a stroke lies, so with less they learn that in its place.
_RIDGE, _WIDE = (0.012, 0.12), 8
_PRIOR = 0.5  # how far the phases' estimated shares count; more shrinks rare phases


class Features(FixedFit):
    """Phases that differ in colour, texture or shape, as the markers show them.

    A linear classifier learns from the marked pixels, on blurs and derivatives of the image at
    several scales. Every phase needs marks, and strokes teach it far more than points do.

    Args:
        weight: A factor on the costs. Raise it to keep more detail.

    Example:
        >>> truth = torch.from_numpy(tsv.scenes.blobs(scale=14)[1])
        >>> grain = torch.from_numpy(tsv.noise.gaussian(0 * truth.numpy(), 1.0, seed=0))
        >>> image = grain * (1 + 2 * truth)  # Only the texture differs.
        >>> markers = torch.zeros_like(truth)
        >>> markers[20::40] = 1 + truth[20::40]
        >>> model = tsv.ChanVese(fit=tsv.Features())
        >>> result = model.solve(image[None, None], markers=markers[None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.9
        True
    """

    def __init__(self, *, weight: float = 1.0) -> None:
        super().__init__(weight)

    def costs(self, problem: Problem) -> Tensor:
        view = View.of(problem.like, problem.mask, problem.spacing)
        marks, shares = _marks(problem)
        bank = BANK.for_dimension(problem.ndim)
        widths = bank.widths(view.values.shape[1], problem.ndim)
        if problem.phases == 2:
            opinions = Opinions.of(view, marks, shares, CAP)
            features = bank.describe(opinions.view, opinions.grey)
            features.parts.append(features.pyramid.padded(opinions.costs))
        else:
            features = bank.describe(view)
            features.parts.append(_distances(features, marks, shares))
        costs = _classify(features, widths + [0] * features.parts[-1].shape[1], marks, shares, view)
        if problem.phases == 2:
            costs = opinions.added_to(costs, marks, shares)
        return self.weighted(costs, view.mask)


def _marks(problem: Problem) -> tuple[Tensor, Tensor]:
    """The flat positions `(B, n)` of as many marks of each phase, and their shares `(B, K, n)`."""
    markers, phases = problem.markers, problem.phases
    if markers is None:
        raise ValueError("Features needs markers: k + 1 on some pixels of each phase k.")
    positions = torch.cat(
        [kernels.sample_positions(markers, markers == k + 1, _MARKS) for k in range(phases)], 1
    )
    members = ops.one_hot(ops.take(markers, positions)[:, 0] - 1, phases, problem.like.dtype)
    sizes = members.sum(2, keepdim=True)
    if problem.solving and not sizes.all():
        sample, phase, _ = (sizes == 0).nonzero()[0].tolist()
        raise ValueError(
            f"Features needs markers on every phase, but no pixel of sample {sample} is marked "
            f"{phase + 1}. Mark some, or use the default fit."
        )
    return positions, members / (phases * sizes.clamp(min=1))


def _classify(
    features: Description, widths: list[float], marks: Tensor, shares: Tensor, view: View
) -> Tensor:
    """The costs from a classifier on features of these widths; for two phases, one channel."""
    positions = torch.cat([marks, kernels.sample_positions(view.values, view.mask, _SAMPLE)], 1)
    marked, usual = features.at(positions).tensor_split([marks.shape[1]], 2)
    mean = usual.mean(2, keepdim=True)
    deviation = (((usual - mean) ** 2).mean(2, keepdim=True) + 1e-6).sqrt()
    points = torch.cat([torch.ones_like(marked[:, :1]), (marked - mean) / deviation], 1)
    ridges = [1e-4, *(_RIDGE[width >= _WIDE] for width in widths)]
    weights = fit_logistic(points, shares, torch.stack([mean.new_full((), r) for r in ridges]))

    slopes = weights[..., 1:] / deviation.mT
    offsets = weights[..., :1] - slopes @ mean
    offsets = offsets + _PRIOR * estimate_shares(slopes @ usual + offsets).log()
    if shares.shape[1] == 2:
        slopes, offsets = slopes.diff(dim=1), offsets.diff(dim=1)
    costs = features.combined(-slopes) - ops.unsqueeze_like(offsets, view.values)
    return capped(costs, mean.new_full((1,), CAP))


def _distances(features: Description, marks: Tensor, shares: Tensor) -> Tensor:
    """How far each pixel's colour lies from each phase's, so that a middle one can stand out."""
    colours = (features.parts[0] + features.parts[1]) / 2
    means = ops.region_means(features.pyramid.at(colours, marks), shares)
    offsets = colours[:, None] - ops.unsqueeze_like(means, colours[:, None])
    return ((offsets**2).sum(2) + 1e-4).sqrt()
