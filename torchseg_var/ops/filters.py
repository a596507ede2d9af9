"""Separable smoothing filters. Borders repeat the edge pixel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchseg_var.ops.differences import Spacing
from torchseg_var.ops.padding import pad
from torchseg_var.ops.statistics import unsqueeze_like


def separable_filter(image: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """Correlate each spatial axis with its own odd number of taps, `(B or 1, n)`."""
    for axis, row in enumerate(taps, 2):
        size, radius = image.shape[axis], row.shape[1] // 2
        padded = pad(image, [(radius, radius)] + [(0, 0)] * (image.ndim - axis - 1), "edge")
        first, *rest = (unsqueeze_like(tap, image) for tap in row.unbind(1))
        image = first * padded.narrow(axis, 0, size)
        for shift, tap in enumerate(rest, 1):
            image = torch.addcmul(image, tap, padded.narrow(axis, shift, size))
    return image


def gaussian_taps(
    like: Tensor, sigma: Tensor | float, spacing: Spacing = None, radius: int | None = None
) -> list[Tensor]:
    """The taps of a Gaussian for `separable_filter`. A per-sample `sigma` needs a `radius`."""
    reach = math.ceil(3 * sigma) if radius is None else radius
    offsets = torch.arange(-reach, reach + 1, device=like.device, dtype=like.dtype)[None]
    width = sigma.reshape(-1, 1) if isinstance(sigma, Tensor) else sigma
    exponent = offsets**2 / (-2 * width**2 - 1e-12)
    if not spacing:
        return [exponent.softmax(1)] * (like.ndim - 2)
    return [(exponent * length**2).softmax(1) for length in spacing]


def gaussian_blur(image: Tensor, sigma: float, spacing: Spacing = None) -> Tensor:
    """Blur by a Gaussian whose deviation `sigma` is in the units of `spacing`."""
    return separable_filter(image, gaussian_taps(image, sigma, spacing))


def box_mean(image: Tensor, size: int) -> Tensor:
    """The mean over a box of odd side `size` around each pixel."""
    return separable_filter(image, [image.new_full((1, size), 1 / size)] * (image.ndim - 2))
