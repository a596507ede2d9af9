"""Boundary terms. Each is convex, or is replaced by a convex one once per step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.core import Tunable, Weight
from torchseg_var.core.checks import check_number
from torchseg_var.core.start import smooth_inside
from torchseg_var.kernels.variation import add_curvature, total_variation

# What a boundary still costs on the strongest edge. Lower follows edges, even ragged ones.
_EDGE_FLOOR = 0.05


class Grid(NamedTuple):
    """The discretisation of a boundary term."""

    weight: Tensor  # per edge; broadcasts against the gradient
    boundary: ops.Boundary
    stencil: Tensor | None


class Regularizer(Tunable):
    """Σ penalty(|∇u|), for a concave, rising penalty. To write one, give `penalty` and `slope`.

    Args:
        isotropic: Whether |∇u| is the Euclidean length. If not, each axis is penalised by itself.
        edges: Raise it to make boundaries cheaper along the image's edges; 1 is a good start.

    Example:
        >>> class Arctan(tsv.Regularizer):
        ...     def penalty(self, length):
        ...         return length.atan()
        ...
        ...     def slope(self, length):
        ...         return 1 / (1 + length**2)
        >>> model = tsv.ChanVese(regularizer=Arctan())
    """

    edges = Weight()

    def __init__(self, *, isotropic: bool = True, edges: float = 0.0) -> None:
        super().__init__()
        self.isotropic, self.edges = isotropic, edges

    def penalty(self, length: Tensor) -> Tensor:
        """The cost of a gradient of this length."""
        raise NotImplementedError

    def slope(self, length: Tensor) -> Tensor:
        """The derivative of `penalty`."""
        raise NotImplementedError

    def value(self, u: Tensor, grid: Grid) -> Tensor:
        """The term's value `(B,)` for memberships `(B, K, *S)`."""
        length, weight = self._lengths(u, grid)
        return (weight * self.penalty(length)).flatten(1).sum(1)

    def convexify(self, u: Tensor, cost: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The linear cost and the total-variation weight of the convex model at `u`."""
        return cost, grid.weight * self.slope(self._lengths(u, grid)[0])

    def edge_factor(self, image: Tensor | None, mask: Tensor | None) -> Tensor | float:
        """Per edge, how much of the full price a boundary pays there."""
        if not isinstance(self.edges, Tensor) and self.edges == 0:
            return 1.0
        assert image is not None
        blurred = smooth_inside(image, ops.gaussian_taps(image, 1.0), mask)
        squares = ((ops.gradient(blurred) * ops.edge_weights(image, None, mask)) ** 2).sum(1)
        typical = ops.masked_mean(squares.sum(1, keepdim=True), mask) + 1e-10
        return _EDGE_FLOOR + (1 - _EDGE_FLOOR) * (-self.edges * squares / typical).exp()[:, None]

    def _lengths(self, u: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        grad = ops.gradient(u, None, grid.boundary, grid.stencil)
        if not self.isotropic:
            return grad.abs(), grid.weight
        widest = grid.weight.amax(2, keepdim=True)
        return ops.magnitude(grad * grid.weight / widest.clamp(min=1e-6), 1e-24), widest


class TV(Regularizer):
    """Total variation: the length of the boundary. Arguments are those of `Regularizer`.

    Example:
        >>> model = tsv.ChanVese(regularizer=tsv.TV(isotropic=False, edges=1.0))
    """

    def value(self, u: Tensor, grid: Grid) -> Tensor:
        return total_variation(u, *grid)[self.isotropic]

    def convexify(self, u: Tensor, cost: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return cost, grid.weight


class AITV(Regularizer):
    """Anisotropic minus `alpha` times isotropic total variation, which keeps corners.

    Args:
        alpha: From 0 (anisotropic TV) to 1. Raise it to keep finer detail, and more noise.
        floor: Gradients shorter than this give only a partial normal, which steadies the steps.
        in_volumes: A factor on `alpha` for 3-D images, whose surfaces it holds near their start.
        edges: As for `Regularizer`.

    Example:
        >>> model = tsv.FuzzyRegions(3, regularizer=tsv.AITV(0.25))
    """

    alpha = Weight(0.0, 1.0)

    def __init__(
        self,
        alpha: float = 0.5,
        *,
        floor: float = 0.1,
        in_volumes: float = 1.0,
        edges: float = 0.0,
    ) -> None:
        super().__init__(isotropic=False, edges=edges)
        self.alpha, self.floor = alpha, check_number("floor", floor)
        self.in_volumes = check_number("in_volumes", in_volumes, 0, 1)

    def value(self, u: Tensor, grid: Grid) -> Tensor:
        anisotropic, isotropic = total_variation(u, *grid)
        return anisotropic - self._alpha(u) * isotropic

    def convexify(self, u: Tensor, cost: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return self.linear_cost(u, cost, grid), grid.weight

    def linear_cost(self, u: Tensor, cost: Tensor, grid: Grid, overwrite: bool = False) -> Tensor:
        """That of `convexify`. With `overwrite` it may take the place of `cost`."""
        weight, boundary, stencil = grid
        settings = (self._alpha(u), self.floor, boundary, stencil)
        return add_curvature(cost, u, weight, *settings, overwrite=overwrite)

    def _alpha(self, u: Tensor) -> Tensor | float:
        return self.alpha * (self.in_volumes if u.ndim == 5 else 1.0)


class LogTV(Regularizer):
    """log(1 + concavity · |∇u|) / concavity. Raise `concavity` for crisper, cheaper boundaries.

    Example:
        >>> model = tsv.ChanVese(regularizer=tsv.LogTV(2.0))
    """

    concavity = Weight(strict=True)

    def __init__(
        self, concavity: float = 1.0, *, isotropic: bool = True, edges: float = 0.0
    ) -> None:
        super().__init__(isotropic=isotropic, edges=edges)
        self.concavity = concavity

    def penalty(self, length: Tensor) -> Tensor:
        return torch.log1p(self.concavity * length) / self.concavity

    def slope(self, length: Tensor) -> Tensor:
        return 1 / (1 + self.concavity * length)


class TransformedL1(Regularizer):
    """(scale + 1)|∇u| / (scale + |∇u|): from counting edges at small `scale` to TV at large.

    Example:
        >>> model = tsv.ChanVese(regularizer=tsv.TransformedL1(1.0))
    """

    scale = Weight(strict=True)

    def __init__(self, scale: float = 2.0, *, isotropic: bool = True, edges: float = 0.0) -> None:
        super().__init__(isotropic=isotropic, edges=edges)
        self.scale = scale

    def penalty(self, length: Tensor) -> Tensor:
        return (self.scale + 1) * length / (self.scale + length)

    def slope(self, length: Tensor) -> Tensor:
        return self.scale * (self.scale + 1) / (self.scale + length) ** 2
