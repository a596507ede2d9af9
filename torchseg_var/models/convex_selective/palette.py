"""Colour histograms that vary slowly across the image."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchseg_var import kernels, ops

_COLOURS = 64  # more tell closer colours apart, and need more marks to be counted
_CELLS = 8  # along the longest side; more follow local colours more closely, and take longer
_REACH = 0.25  # how far a count spreads, as a share of the longest side; less is more local
_EVERYWHERE = 0.05  # the part of it that spreads over the whole image; more is less local
_UNSEEN = 0.02  # the probability kept for colours not counted; more makes all odds milder


class Palette(NamedTuple):
    """Bins of colour, found by k-means in any number of channels, times bins of position."""

    colours: Tensor  # (B, K, C)
    alike: Tensor  # (B, K, K): how a count spreads to similar colours
    near: Tensor  # (1, cells, cells): how it spreads to other places
    cells: tuple[int, ...]  # per axis

    @classmethod
    def of(cls, image: Tensor, mask: Tensor | None, extent: Sequence[float]) -> Self:
        """The palette of an image whose sides have these lengths."""
        points = ops.take(image, kernels.sample_positions(image, mask))
        count = min(_COLOURS, points.shape[2])
        first = torch.arange(count, device=image.device) * points.shape[2] // count
        colours = kernels.lloyd(points, points.index_select(2, first).mT, 6)
        with torch.no_grad():
            own = kernels.nearest(points, colours).long()
        error = ((points - ops.take(colours.mT, own)) ** 2).sum(1).mean(1) + 1e-4
        alike = (_square_distances(colours) / (-2 * error[:, None, None])).clamp(min=-30).softmax(2)

        sides = [side / max(extent) for side in extent]
        cells = tuple(max(1, round(_CELLS * side)) for side in sides)
        axes = [
            torch.arange(n, dtype=image.dtype, device=image.device) * (side / n)
            for n, side in zip(cells, sides, strict=True)
        ]
        places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)[None]
        near = (_square_distances(places) / (-2 * _REACH**2)).exp()
        return cls(colours, alike, near / near.mean() + _EVERYWHERE, cells)

    def bins(self, image: Tensor) -> Tensor:
        """Each pixel's bin, `(B, pixels)`. The image may have any resolution."""
        cell = torch.zeros((), dtype=torch.long, device=image.device)
        for size, count in zip(image.shape[2:], self.cells, strict=True):
            along = torch.arange(size, device=image.device) * count // size
            cell = cell.unsqueeze(-1) * count + along
        with torch.no_grad():
            colour = kernels.nearest(image, self.colours)
        return (cell * self.colours.shape[1] + colour).flatten(1)

    def odds(self, bins: Tensor, weights: Tensor) -> Tensor:
        """Per bin, the log of background over object likelihood, from `weights` `(B, 2, *S)`."""
        shape = (len(bins), 2, math.prod(self.cells), self.colours.shape[1])
        counts = weights.new_zeros(shape).flatten(2)
        counts = counts.scatter_add(2, bins[:, None].expand(-1, 2, -1), weights.flatten(2))
        density = self.near @ counts.view(shape) @ self.alike[:, None]
        density = density / (density.sum(3, keepdim=True) + 1e-9)
        background, foreground = (density + _UNSEEN / shape[3]).log().unbind(1)
        return (background - foreground).flatten(1)


def _square_distances(points: Tensor) -> Tensor:
    return ((points[:, :, None] - points[:, None]) ** 2).sum(3)
