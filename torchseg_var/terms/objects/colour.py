"""Turning several channels into the one in which objects stand out most."""

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.core.start import smooth_inside
from torchseg_var.kernels.ranks import quantiles
from torchseg_var.terms.fixed import Stage, View
from torchseg_var.terms.objects.threshold import BLUR

_LIKELY = 0.25  # the brightest share, taken for objects; less is misled by glints and hairs
_RIDGE = 0.01  # more leans towards plain contrast, less towards faint differences of hue
_ROUNDS = 3  # more drift further from brightness


class ProjectColour(Stage):
    """Fisher's discriminant between the brightest pixels and the rest, refined from luminance.

    In a stained section it discounts the axis from white to pink, along which the background
    varies. If the background is all that the sample holds, it stays close to luminance.
    """

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        taps = ops.gaussian_taps(view.values, BLUR, view.spacing)
        return (ops.take(smooth_inside(view.values, taps, view.mask), positions),)

    def decide(self, readings: tuple[Tensor, ...]) -> Tensor:
        (colours,) = readings
        batch, channels, count = colours.shape
        identity = torch.eye(channels, dtype=colours.dtype, device=colours.device)
        axis = ops.brightness(identity).expand(batch, 1, -1)
        for _ in range(_ROUNDS):
            along = (axis @ colours).detach()
            rest = along <= quantiles(along, 1 - _LIKELY)[0][..., None]
            centred = colours - ops.masked_mean(colours, rest)
            scatter = (centred * rest) @ centred.mT / count
            axis = fisher_axis(scatter, ops.masked_mean(centred, ~rest), _RIDGE)
        return axis

    def apply(self, view: View, decision: Tensor) -> Tensor:
        return (decision @ view.values.flatten(2)).unflatten(2, view.values.shape[2:])


def fisher_axis(scatter: Tensor, contrast: Tensor, ridge: float) -> Tensor:
    """The unit axis `(B, 1, C)` along which a `contrast` `(B, C, 1)` stands out of a `scatter`."""
    identity = torch.eye(scatter.shape[1], dtype=scatter.dtype, device=scatter.device)
    floor = ridge * (scatter * identity).sum((1, 2), keepdim=True) + 1e-8
    contrast = (
        contrast + 1e-6 * ops.brightness(identity)[:, None]
    )  # Without any, luminance is left.
    axis = torch.linalg.solve_ex(scatter + floor * identity, contrast).result.mT
    return axis / axis.norm(dim=2, keepdim=True)
