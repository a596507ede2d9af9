"""The parts of k-means."""

import torch
from torch import Tensor

from torchseg_var.ops.statistics import take, unsqueeze_like


def one_hot(labels: Tensor, phases: int, dtype: torch.dtype) -> Tensor:
    """Labels `(B, *S)` as indicators `(B, K, *S)`; a label out of range sets none."""
    return torch.stack([labels == phase for phase in range(phases)], 1).to(dtype)


def nearest(image: Tensor, centres: Tensor) -> Tensor:
    """The index `(B, *S)` of the centre `(B, K, C)` closest to each pixel; the first on a tie."""
    distances = [
        ((image - unsqueeze_like(centre, image)) ** 2).sum(1) for centre in centres.unbind(1)
    ]
    return torch.stack(distances, -1).argmin(-1)


def lloyd(points: Tensor, centres: Tensor, iterations: int) -> Tensor:
    """Move centres `(B, K, C)` to the means of their points `(B, C, n)`; unused ones stay."""
    for _ in range(iterations):
        members = one_hot(nearest(points, centres), centres.shape[1], points.dtype)
        sizes = members.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, members @ points.mT / sizes.clamp(min=1), centres)
    return centres


def squared_distances(image: Tensor, centres: Tensor) -> Tensor:
    """From each pixel to each centre `(B, K, C)`, as `(B, K, *S)`."""
    parts = [
        (plane[:, None] - unsqueeze_like(centre, image)).square_()
        for plane, centre in zip(image.unbind(1), centres.unbind(2), strict=True)
    ]
    return sum(parts[1:], parts[0])


def nearest_errors(points: Tensor, centres: Tensor) -> Tensor:
    """The squared distance `(B, n)` of points `(B, C, n)` from their nearest centre."""
    return ((points[:, None] - centres[..., None]) ** 2).sum(2).amin(1)


def seedings(points: Tensor, phases: int) -> Tensor:
    """Centres `(B, 3, K, C)`: over the bulk of the points, over their range, and far apart."""
    mean = points.mean(2, keepdim=True)
    along = (torch.arange(phases, device=points.device, dtype=points.dtype) + 0.5) / phases
    low, high = points.amin(2, keepdim=True), points.amax(2, keepdim=True)
    deviation = 1.25 * (points - mean).abs().mean(2, keepdim=True)  # Rare objects sway it little.
    bulk = mean + deviation * (3 * along - 1.5)
    distance = ((points - mean) ** 2).sum(1, keepdim=True)
    farthest: list[Tensor] = []
    for _ in range(phases):
        farthest.append(take(points, distance.argmax(2)))
        to_new = ((points - farthest[-1]) ** 2).sum(1, keepdim=True)
        distance = to_new if len(farthest) == 1 else torch.minimum(distance, to_new)
    return torch.stack([bulk.mT, (low + (high - low) * along).mT, torch.cat(farthest, 2).mT], 1)
