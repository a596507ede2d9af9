"""The clustering of `TwoStage`: k-means on a smoothed image, and scores that can be trained on."""

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core import Problem
from torchseg_var.core.scaling import Normalized
from torchseg_var.core.start import cluster, dark_to_bright, initial_labels
from torchseg_var.kernels.labels import label_sums
from torchseg_var.ops.clustering import squared_distances

# More of any of these finds better centres now and then, and takes longer.
_LLOYD_ITERATIONS = 40
_CANDIDATES, _RATED_POINTS = 16, 4096  # the points tried for each seed, and those it is rated on


def k_means(problem: Problem, features: Tensor, positions: Tensor) -> Tensor:
    """Labels `(B, *S)`, −1 outside the mask, in the order of the markers or `init` if given.

    The centres are fitted to the pixels at `positions`.
    """
    with torch.no_grad():
        features = features.detach()
        points, zero = ops.take(features, positions), features.new_zeros(len(features))
        if problem.init is not None:
            members = ops.take(problem.pin(problem.init.detach()), positions)
            centres = kernels.lloyd(points, ops.region_means(points, members), _LLOYD_ITERATIONS)
            labels = kernels.nearest(features, centres)
        elif problem.markers is not None:
            scaled = Normalized(features, zero, zero + 1, zero, positions, ops.variance(points))
            labels = initial_labels(problem, scaled)
        else:
            labels = kernels.nearest(features, _best_centres(points, problem.phases))
        labels = labels.to(torch.int16)
        return labels if problem.mask is None else torch.where(problem.mask[:, 0], labels, -1)


def likelihoods(features: Tensor, labels: Tensor, phases: int) -> Tensor:
    """Gaussian log-likelihoods `(B, K, *S)` around the mean of each label, less a common term.

    The variance is shared, and has a floor that keeps neighbouring phases about 8 apart.
    """
    sums, sizes = label_sums(features, labels, phases)
    squares, _ = label_sums(features**2, labels.clamp(max=0), 1)
    sizes = sizes.unsqueeze(2).to(sums.dtype)
    count = sizes.sum(1, keepdim=True).clamp(min=1)
    mean = sums.sum(1, keepdim=True) / count
    centres = torch.where(sizes > 0, sums / sizes.clamp(min=1) - mean, 0)
    between = (centres**2 * sizes / count).sum((1, 2), keepdim=True)
    within = ((squares / count - mean**2).sum(2, keepdim=True) - between).relu()
    extent = (centres**2).sum((1, 2), keepdim=True) / phases**3
    variance = within / features.shape[1] + extent + 1e-6
    bias = (centres * (centres / 2 + mean)).sum(2, keepdim=True)
    scores = torch.baddbmm(-bias / variance, centres / variance, features.flatten(2))
    return scores.unflatten(2, features.shape[2:])


def _best_centres(points: Tensor, phases: int) -> Tensor:
    """The better of two k-means runs; the greedy one is not led astray by leftover specks."""
    runs = [
        kernels.lloyd(points, seeds, _LLOYD_ITERATIONS)
        for seeds in (cluster(points, phases), _greedy_seeds(points, phases))
    ]
    errors = [squared_distances(points, centres).amin(1).sum(1) for centres in runs]
    centres = torch.where((errors[1] < 0.999 * errors[0])[:, None, None], runs[1], runs[0])
    return dark_to_bright(centres)


def _greedy_seeds(points: Tensor, phases: int) -> Tensor:
    """Greedy k-means++ without chance: candidates are evenly spaced in the error they bear."""
    points = points[..., :: points.shape[2] // _RATED_POINTS + 1]
    levels = (torch.arange(_CANDIDATES, device=points.device) + 0.5) / _CANDIDATES
    errors = torch.ones_like(points[:, :1])
    seeds: list[Tensor] = []
    for _ in range(phases):
        cumulative = errors[:, 0].cumsum(1)
        picks = torch.searchsorted(cumulative, levels * cumulative[:, -1:]).clamp(
            max=cumulative.shape[1] - 1
        )
        candidates = ops.take(points, picks)
        left = squared_distances(points, candidates.mT)
        left = torch.minimum(left, errors) if seeds else left
        best = left.sum(2).argmin(1, keepdim=True)
        errors = left.gather(1, best[..., None].expand_as(errors))
        seeds.append(ops.take(candidates, best))
    return torch.cat(seeds, 2).mT.contiguous()
