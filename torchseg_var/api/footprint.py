"""The memory that segmenting an image takes, estimated before any is allocated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchseg_var.io.image import Size
from torchseg_var.memory import VARIABLE, TooLargeError, allowance, stated_limit


class _Cost(NamedTuple):
    """Peak bytes per pixel: for two phases of grey, and for each further phase and channel."""

    base: int
    phase: int
    channel: int


# By the class of the fit, or else of the model. `python -m experiments.memory` measures them.
# Higher figures refuse jobs that would just fit; lower ones admit jobs that the system then kills.
_COSTS = {
    "BiasField": _Cost(75, 30, 14),
    "Classifier": _Cost(185, 22, 44),
    "Features": _Cost(140, 22, 30),
    "Objects": _Cost(55, 0, 28),
    "AllenCahn": _Cost(55, 0, 20),
    "ChanVese": _Cost(58, 30, 17),
    "ConvexSelective": _Cost(85, 0, 25),
    "Elastica": _Cost(160, 0, 14),
    "FuzzyCMeans": _Cost(40, 20, 25),
    "FuzzyLevelSet": _Cost(55, 0, 45),
    "FuzzyRegions": _Cost(68, 28, 14),
    "RicianJoint": _Cost(155, 52, 56),
    "TwoStage": _Cost(55, 7, 55),
}
_UNKNOWN = _Cost(50, 10, 12)  # Nothing takes much less.
_ON_THE_HOST = _Cost(12, 4, 4)  # beside a GPU: the image as floats, and the result
_NEGLIGIBLE = 1 << 27  # bytes, for which it is not worth asking the system

# `method="auto"` takes up to this many times more where it tries again, as on a shaded image.
RETRYING = 2.0

Device = torch.device | str | None


def reading_bytes(size: Size) -> int:
    """What a file takes while it is decoded and laid out, with its mask and its labels."""
    return math.prod(size.shape) * size.frames * (2 * size.channels * size.itemsize + 2)


def solving_bytes(model: Any, size: Size, device: Device = None) -> int:
    """What a model takes of the host's memory for one time point."""
    kinds = (*type(getattr(model, "fit", None)).__mro__, *type(model).__mro__)
    cost = next((_COSTS[kind.__name__] for kind in kinds if kind.__name__ in _COSTS), _UNKNOWN)
    if device is not None and not str(device).startswith("cpu"):
        cost = _ON_THE_HOST
    phases = getattr(model, "phases", None) or 2
    each = cost.base + cost.phase * (phases - 2) + cost.channel * (size.channels - 1)
    return math.prod(size.shape) * each


def memory_check(
    model: Any, device: Device, instead: str = "Crop it", margin: float = 1.0
) -> Callable[[Size], None]:
    """A function that refuses a size for which `margin` times this model would not fit."""

    def check(size: Size) -> None:
        needed = reading_bytes(size) + margin * solving_bytes(model, size, device)
        if (needed > _NEGLIGIBLE or stated_limit() is not None) and needed > (room := allowance()):
            advice = f". {instead}, or allow more with the environment variable {VARIABLE}"
            raise TooLargeError(needed, room, advice)

    return check
