"""The blurs, noise and images of Kang's study, and the scenes that stand in for its own."""

from pathlib import Path

import numpy as np
import torch

import torchseg_var as tsv
from torchseg_var.ops.blur import blur

from .common import Array, batch, weizmann

SIGMA = 15 / 255
PHOTOS = {
    "113334665744": "113334665744",
    "b2chopper008": "b2chopper008",
    "bbmf": "bbmf_lancaster_july_06",
    "egret_face": "egret_face",
    "oscar": "oscar2005_05_07",
    "guggenheim": "outside_guggenheim_walls",
}


def _gaussian() -> Array:
    taps = np.exp(-((np.arange(10) - 4.5) ** 2) / 200)
    return np.outer(taps, taps)


def _motion() -> Array:
    """A line of length 15 at 60°, a pixel wide."""
    points, end = np.stack(np.mgrid[-7:8, -7:8], -1), np.array([-6.06, 3.5])
    along = (points @ end / (end @ end)).clip(-1, 1)
    return (1 - np.linalg.norm(points - along[..., None] * end, axis=-1)).clip(min=0)


BLURS = {"Gaussian": _gaussian(), "uniform": np.ones((3, 3)), "motion": _motion()}


def degrade(image: Array, kernel: Array | None, sigma: float, seed: int = 0) -> torch.Tensor:
    """The image as a batch of one, blurred and then given Rician noise."""
    factors = [] if kernel is None else [torch.tensor(kernel / kernel.sum()).float()]
    return tsv.noise.rician(blur(batch(image), factors), sigma, seed=seed)


def mean_iou(labels: Array, truth: Array) -> float:
    """IoU over all classes, background included, under the best numbering."""
    return tsv.metrics.iou(tsv.metrics.match_labels(labels, truth), truth, "mean")


def photos(data: Path) -> tuple[dict[str, tuple[Array, Array]], dict[str, tuple[Array, Array]]]:
    """The paper's six Weizmann photos with their masks, and all the others."""
    others = weizmann(data)
    return {name: others.pop(stem) for name, stem in PHOTOS.items()}, others


def scenes() -> dict[str, tuple[Array, Array, Array | None, float]]:
    """Synthetic scenes by name: the clean image, its labels, the blur and σ."""
    two, five = tsv.scenes.shapes(low=0.2, high=0.5), tsv.scenes.shapes(128, 5, low=0.1, high=0.9)
    return {
        "Gaussian": (*two, BLURS["Gaussian"], SIGMA),
        "motion": (*two, BLURS["motion"], SIGMA),
        "uniform": (*two, BLURS["uniform"], SIGMA),
        "dark": (*tsv.scenes.shapes(low=0.0, high=0.2), None, 0.1),
        "five phases": (*five, BLURS["Gaussian"], 5 / 255),
        "shell": (*tsv.scenes.shell(low=0.2, high=0.5), np.ones((3, 3, 3)), 0.1),
    }
