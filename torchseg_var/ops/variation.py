"""Weighted total variation: its value, and the force of its isotropic part."""

import torch
from torch import Tensor

from torchseg_var.ops.differences import Boundary, divergence, gradient, magnitude


def total_variation(
    u: Tensor, weight: Tensor, boundary: Boundary = "neumann", stencil: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The anisotropic and the isotropic sum `(B,)` of |weight · ∇u|."""
    grad = weight * gradient(u, None, boundary, stencil)
    return grad.abs().flatten(1).sum(1), magnitude(grad, 1e-24).flatten(1).sum(1)


def add_curvature(
    cost: Tensor,
    u: Tensor,
    weight: Tensor,
    factor: Tensor | float,
    floor: float,
    boundary: Boundary = "neumann",
    stencil: Tensor | None = None,
    *,
    overwrite: bool = False,
) -> Tensor:
    """`cost` plus the linearisation at `u` of −factor · Σ|weight · ∇u|₂.

    The normals ∇u / |∇u| fade out where |∇u| is below `floor`.
    `overwrite` lets a kernel put the result in the place of `cost`.
    """
    grad = weight * gradient(u, None, boundary, stencil)
    length = torch.maximum(magnitude(grad, 1e-24), floor * weight.amax(2, keepdim=True))
    return cost + factor * divergence(weight * grad / length, None, boundary, stencil)
