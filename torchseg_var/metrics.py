"""Scores of a segmentation or a restoration, for arrays and tensors alike."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

Which = int | Literal["mean"] | None


def dice(labels: Any, truth: Any, label: Which = None) -> float:
    """The Dice score 2|A ∩ B| / (|A| + |B|). Pixels whose truth is negative are left out.

    Args:
        labels: Integer labels or a boolean mask.
        truth: The same, of the same shape.
        label: The label to score, or `"mean"` for the mean over those that occur. By default it
            is 1 if there are at most two labels, else the mean.

    Example:
        >>> tsv.metrics.dice([0, 1, 1, 0], [0, 1, 1, 1])
        0.8
    """
    both, sizes = _overlaps(labels, truth, label)
    return float(np.mean(2 * both / sizes)) if len(sizes) else 1.0


def iou(labels: Any, truth: Any, label: Which = None) -> float:
    """Intersection over union. Arguments are as for `dice`.

    Example:
        >>> tsv.metrics.iou([0, 1, 1, 0], [0, 1, 0, 0])
        0.5
    """
    both, sizes = _overlaps(labels, truth, label)
    return float(np.mean(both / (sizes - both))) if len(sizes) else 1.0


def psnr(image: Any, truth: Any, peak: float = 1.0) -> float:
    """The peak signal-to-noise ratio in dB; infinite for equal images.

    Example:
        >>> round(tsv.metrics.psnr([0.1, 0.9], [0.0, 1.0]), 6)
        20.0
    """
    image, truth = _pair(image, truth)
    error = np.mean((image.astype(np.float64) - truth) ** 2)
    return float(10 * np.log10(peak**2 / error)) if error else np.inf


def match_labels(labels: Any, truth: Any) -> Any:
    """Renumber `labels`, one to one, so that as many pixels as possible agree with `truth`.

    Example:
        >>> tsv.metrics.match_labels([1, 1, 0, -1], [0, 0, 1, 1])
        array([ 0,  0,  1, -1])
    """
    _, target = linear_sum_assignment(_confusion(labels, truth)[1:, 1:], maximize=True)
    found = _array(labels).astype(np.int64)
    matched = np.append(target, -1)[found.clip(min=-1)]
    return labels.long().new_tensor(matched) if hasattr(labels, "new_tensor") else matched


def _overlaps(labels: Any, truth: Any, label: Which) -> tuple[NDArray[Any], NDArray[Any]]:
    """|A ∩ B| and |A| + |B| for the chosen labels that occur."""
    table = _confusion(labels, truth)
    both, sizes = table.diagonal()[1:], (table.sum(0) + table.sum(1))[1:]
    if label is None:
        label = 1 if len(both) <= 2 else "mean"
    chosen = (sizes > 0) & (label == "mean" or np.arange(len(both)) == label)
    return both[chosen], sizes[chosen]


def _confusion(labels: Any, truth: Any) -> NDArray[Any]:
    """Pixel counts by (label + 1, truth + 1)."""
    labels, truth = _pair(labels, truth)
    for name, x in (("labels", labels), ("truth", truth)):
        if x.dtype.kind == "f" and (x != x.round()).any():
            raise ValueError(f"{name} must hold whole numbers; take the argmax of probabilities.")
    labels, truth = (x.astype(np.int64).clip(min=-1) + 1 for x in (labels, truth))
    size = int(max(labels.max(), truth.max())) + 1
    return np.bincount((labels * size + truth)[truth > 0], minlength=size**2).reshape(size, size)


def _pair(x: Any, truth: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    x, truth = _array(x), _array(truth)
    if x.shape != truth.shape:
        raise ValueError(f"truth must have the result's shape {x.shape}, not {truth.shape}.")
    return x, truth


def _array(x: Any) -> NDArray[Any]:
    return np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)
