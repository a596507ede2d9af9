"""How well a result's outline follows the edges of its image.

A right outline lies where the image changes fastest. One that cuts through shading, texture or
noise crosses gradients that are no stronger than those anywhere else.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core.scaling import Normalized, fills_phases, normalize
from torchseg_var.core.start import smooth_inside
from torchseg_var.kernels.ranks import quantiles
from torchseg_var.kernels.runtime import Array, quiet
from torchseg_var.kernels.statistics import gradient_at, mean, phase_means, variance
from torchseg_var.terms.fixed import View
from torchseg_var.terms.objects.background import fill_rim

# The blurs, in pixels, under which edges are looked for. The wider one sees through heavy noise.
SCALES = (1.5, 4.0)
_SHARP = 0.7  # a third, under which small print still has its edges
_ORDINARY = 0.7  # the quantile of the image's gradients that an edge has to pass
_FAINT = 0.35  # the share of the outline's own upper quartile below which it has faded
_EARNING = 1.5  # mean gradients at which an outline starts to earn; those of noise have 1.27
_EXACT = 0.97  # the share of the variance that, once explained, leaves no doubt about a result
# Nor is there any if the first share is explained, and the structure that is left is at most the
# second share of that. Easing them spares more results the look at their outline, wrong ones too.
_EVIDENT, _WHITE = 0.06, 0.05
_RAGGED = 0.15  # the share of neighbours with another label beyond which that does not hold
_MOST_POINTS = 2048  # looked at along an outline
# What an outline through shading exceeds: its mean earnings, its faint share and, under the wider
# blur, its flat share. Lower ones catch milder shading, and objects with one blurred side.
_SHADING = (1.75, 0.08, 0.045)


class Limits(NamedTuple):
    """What an outline has to pass, all at once, to be poor. Lower ones catch right masks too."""

    weak: float
    faint: float
    weak_when_blurred: float
    earnings: float = math.inf  # their mean has to stay below this
    weak_when_sharp: float = 0.0


REGION_LIMITS = Limits(weak=0.2, faint=0.06, weak_when_blurred=0.2)
# `Objects` pulls its outline onto edges, even those of texture, so less is enough to doubt it.
OBJECT_LIMITS = Limits(
    weak=0.05, faint=0.015, weak_when_blurred=0.25, earnings=1.2, weak_when_sharp=0.05
)


class Outline(NamedTuple):
    """Pairs of neighbours whose labels differ."""

    pairs: Tensor  # (2, n): the flat positions of an even sample of them
    length: int  # how many there are in all

    @staticmethod
    def of(labels: Tensor) -> "Outline":
        """The outline between the phases of labels `(*S)`, which are −1 outside the mask."""
        flat, pairs = _on_host(labels.flatten().to(torch.int16)), []
        for axis, size in enumerate(labels.shape):
            stride = labels.shape[axis + 1 :].numel()
            first = np.flatnonzero(flat[:-stride] != flat[stride:])
            first = first[first % (size * stride) < (size - 1) * stride]
            first = first[(flat[first] >= 0) & (flat[first + stride] >= 0)]
            pairs.append(np.stack([first, first + stride]))
        joined = np.concatenate(pairs, 1)
        chosen = joined[:, :: joined.shape[1] // _MOST_POINTS + 1]
        return Outline(torch.tensor(chosen, device=labels.device), joined.shape[1])


class Alignment(NamedTuple):
    """How an outline lies on the image's edges, at one scale."""

    weak: float  # the share of it that crosses no more than an ordinary gradient
    flat: float  # the share that crosses less than the median one, and so no edge at all
    faint: float  # the share that crosses far less than the rest of it does
    earnings: Tensor  # per sampled pair, by how many mean gradients it beats noise
    total: float  # their sum over the whole outline, per pixel of the image

    @property
    def is_like_noise(self) -> bool:
        """Whether it earns nothing, like a level line of noise."""
        return self.total < 0


class Edges:
    """The gradients of one image `(1, C, *S)`, against which outlines are judged."""

    def __init__(self, image: Tensor, mask: Tensor | None, spacing: Sequence[float] | None) -> None:
        self.image, self.mask, self.spacing = image, mask, spacing
        self.positions = kernels.sample_positions(image, mask)
        self._blurred: dict[float, Tensor] = {}

    def blurred(self, scale: float) -> Tensor:
        """The image under a Gaussian blur."""
        if scale not in self._blurred:
            taps = ops.gaussian_taps(self.image, scale, self.spacing, round(2.5 * scale))
            self._blurred[scale] = smooth_inside(self._without_rim, taps, self.mask)
        return self._blurred[scale]

    def align(self, outline: Outline, scale: float = SCALES[0]) -> Alignment:
        """Measure an outline that is not empty."""
        count = self.positions.shape[1]
        positions = torch.cat([self.positions, outline.pairs.reshape(1, -1)], 1)
        squares = gradient_at(self.blurred(scale), positions, self.spacing) ** 2
        slopes = squares[0].sum((0, 1)).sqrt()
        # The gradient vanishes along the middle of a thin line, so a pair's steeper pixel counts.
        usual, crossed = slopes[:count], slopes[count:].view(2, -1).amax(0)
        earnings = crossed / (usual.mean() + 1e-12) - _EARNING
        ordinary, median = quantiles(usual, _ORDINARY, 0.5)
        return Alignment(
            weak=_share(crossed < ordinary),
            flat=_share(crossed < median),
            faint=_share(crossed < _FAINT * quantiles(crossed, 0.75)[0]),
            earnings=earnings,
            total=earnings.mean().item() * outline.length / self._pixels,
        )

    @quiet
    def explains(self, labels: Tensor, phases: int) -> bool:
        """Whether the phases' means leave almost nothing of the image, or only white noise.

        There is then no need to look at their outline. White noise is what a pixel's residual
        does not share with those of its neighbours.
        """
        labels = labels[:, None]
        values, own = (_on_host(ops.take(x, self.positions)) for x in (self.image, labels))
        means = phase_means(values, own[0], phases)[0]
        residuals = values - means.take(own[0, 0], 1)
        whole = variance(values).item()
        explained = whole - variance(residuals).item()
        if not _EVIDENT * whole < explained < _EXACT * whole:
            return explained >= _EXACT * whole
        nearby = _on_host(kernels.ring(labels, self.positions))[0, 0]
        if np.count_nonzero(nearby != own[0]) > _RAGGED * nearby.size:
            return False  # The labels follow the noise itself.
        around = _on_host(kernels.ring(self.image, self.positions)) - means.take(nearby, 1)
        if self.mask is not None:
            around *= nearby >= 0
        return mean(residuals[:, :, None] * around).item() < _WHITE * explained

    def fills(self, phases: int) -> bool:
        """Whether the intensities fall into so many phases."""
        return bool(fills_phases(self._scaled, phases))

    def is_poor(self, outline: Outline, finest: Alignment, limits: Limits, phases: int) -> bool:
        """Whether the outline, whose alignment at the `finest` scale is known, misses the edges.

        Among several phases some boundaries are rightly faint, and together they may cover most
        of the image. They are poor only if the intensities show no such phases either.
        """
        if phases > 2:
            return finest.is_like_noise and not self.fills(phases)
        return (
            finest.weak > limits.weak
            and (finest.faint > limits.faint or finest.is_like_noise)
            and finest.earnings.mean().item() < limits.earnings
            and self.align(outline, SCALES[1]).weak > limits.weak_when_blurred
            and (
                not limits.weak_when_sharp
                or self.align(outline, _SHARP).weak > limits.weak_when_sharp
            )
        )

    def cuts_shading(self, outline: Outline, finest: Alignment) -> bool:
        """Whether most of the outline lies on strong edges, and a stretch of it on none at all."""
        earnings, faint, flat_when_blurred = _SHADING
        return (
            finest.earnings.mean().item() > earnings
            and finest.faint > faint
            and self.align(outline, SCALES[1]).flat > flat_when_blurred
        )

    @cached_property
    def _scaled(self) -> Normalized:
        return normalize(self.image, self.mask, self.positions)

    @cached_property
    def _without_rim(self) -> Tensor:
        return fill_rim(View.of(self.image, self.mask, self.spacing))

    @cached_property
    def _pixels(self) -> int:
        return self.image.shape[2:].numel() if self.mask is None else int(self.mask.count_nonzero())


def _share(chosen: Tensor) -> float:
    return int(chosen.count_nonzero()) / len(chosen)


def _on_host(values: Tensor) -> Array:
    return values.cpu().numpy()
