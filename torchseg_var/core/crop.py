"""Solving only the box around a mask."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchseg_var.core.problem import Problem
from torchseg_var.core.trees import map_tensors
from torchseg_var.ops.statistics import MASKED_SAMPLE


class Crop(NamedTuple):
    """Per spatial axis, the pixels dropped before and after the box."""

    margins: tuple[tuple[int, int], ...] = ()

    @staticmethod
    def around(mask: Tensor | None) -> "Crop":
        """The box that holds all masks and one pixel more, if dropping the rest changes nothing."""
        if mask is None or not mask.any():
            return Crop()
        margins, kept = [], 1
        for axis in range(2, mask.ndim):
            others = [other for other in range(mask.ndim) if other != axis]
            first, last = mask.view(torch.uint8).amax(others).nonzero()[[0, -1], 0].tolist()
            margins.append((max(first - 1, 0), max(mask.shape[axis] - last - 2, 0)))
            kept *= mask.shape[axis] - sum(margins[-1])
        # The statistics of a smaller box would come from another sample of its pixels.
        return Crop(tuple(margins)) if MASKED_SAMPLE <= kept < mask[0].numel() else Crop()

    def cut(self, problem: Problem) -> Problem:
        """The problem within the box."""
        if not self.margins:
            return problem
        grid = problem.like.shape[2:]
        return map_tensors(lambda x: self.within(x) if x.shape[2:] == grid else x, problem)

    def within(self, x: Tensor) -> Tensor:
        """The part of `x`, whose last axes are the grid, that lies in the box."""
        for axis, (before, after) in enumerate(self.margins, -len(self.margins)):
            x = x.narrow(axis, before, x.shape[axis] - before - after)
        return x.contiguous()

    def paste(self, x: Tensor, outside: float) -> Tensor:
        """A result for the box, on the whole grid."""
        widths = [width for pair in reversed(self.margins) for width in pair]
        return F.pad(x, widths, value=outside) if widths else x
