"""Fits whose costs are read off the image once, and do not follow the labels.

Most are a chain of stages that turn the image into costs. A stage may need a few numbers from
the whole image, such as a threshold. It gets them in two moves: `measure` looks at a sample of the
pixels, and `decide` sums the sample up. Samples of tiles can be joined in between, which is all
that it takes to run the fit on an image larger than memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseg_var import kernels
from torchseg_var.core.problem import Problem, make_problem
from torchseg_var.terms.fits import Fit
from torchseg_var.terms.survey import Survey

SAMPLE = 1 << 14  # the pixels that a stage measures; more steady its decision, and take longer


class View(NamedTuple):
    """An image, or one tile of it, as a stage receives it."""

    values: Tensor  # (B, C, *S): the output of the stage before
    mask: Tensor | None
    spacing: tuple[float, ...]  # relative to the finest axis
    origin: tuple[int, ...]  # where the tile's first pixel lies in the image
    whole: tuple[int, ...]  # the shape of the image
    own: tuple[slice, ...]  # the tile without the margin that it shares with others

    @staticmethod
    def of(image: Tensor, mask: Tensor | None, spacing: Sequence[float] | None) -> "View":
        """The view of a whole image."""
        ndim = image.ndim - 2
        lengths = tuple(spacing or (1.0,) * ndim)
        return View(image, mask, lengths, (0,) * ndim, image.shape[2:], (slice(None),) * ndim)

    def indices(self) -> list[Tensor]:
        """Per axis, each pixel's index in the whole image, shaped to broadcast over the tile."""
        sizes, like = self.values.shape[2:], self.values
        return [
            torch.arange(start, start + size, device=like.device).view(
                -1, *[1] * (len(sizes) - axis - 1)
            )
            for axis, (start, size) in enumerate(zip(self.origin, sizes, strict=True))
        ]


class Stage:
    """One link of a fixed fit. A stage that looks only at nearby pixels writes `apply` alone."""

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        """Readings `(B, …, n)` at flat `positions`. Those of tiles are joined on the last axis."""
        return ()

    def decide(self, readings: tuple[Tensor, ...]) -> Any:
        """What `apply` needs to know of the whole image."""
        return None

    def apply(self, view: View, decision: Any) -> Tensor:
        """The values `(B, C, *S)` for the next stage; from the last one, the costs."""
        raise NotImplementedError

    @property
    def is_local(self) -> bool:
        """Whether it needs nothing from the whole image."""
        return type(self).measure is Stage.measure


@dataclass
class Beside(Stage):
    """Run a stage on channels of its own, which follow the `kept` first ones.

    With `copied`, those channels start as a copy of that many first ones.
    """

    stage: Stage
    kept: int
    copied: int = 0

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        return self.stage.measure(self._own(view), positions)

    def decide(self, readings: tuple[Tensor, ...]) -> Any:
        return self.stage.decide(readings)

    def apply(self, view: View, decision: Any) -> Tensor:
        own = self.stage.apply(self._own(view), decision)
        return torch.cat([view.values[:, : self.kept], own], 1)

    @property
    def is_local(self) -> bool:
        return self.stage.is_local

    def _own(self, view: View) -> View:
        own = view.values[:, : self.copied] if self.copied else view.values[:, self.kept :]
        return view._replace(values=own.contiguous())


class FixedFit(Fit):
    """A fit that prices every pixel before the first step. To write one, give `costs`.

    Its costs are in units of one edge of boundary, and `weight` multiplies them. Each phase has a
    meaning of its own, so phases are not renumbered by brightness.

    Attributes:
        phases: The number of phases that it prices, if it cannot price any number.
    """

    phases: int | None = None

    def costs(self, problem: Problem) -> Tensor:
        """The costs `(B, K, *S)` of a problem whose image is scaled to about [0, 1].

        With two phases, one channel will do: the cost of phase 1 less that of phase 0.
        """
        raise NotImplementedError

    def weighted(self, costs: Tensor, mask: Tensor | None) -> Tensor:
        """The costs times `weight`, and zero outside the mask."""
        costs = costs if self.weight is None else self.weight * costs
        return costs if mask is None else costs * mask

    def forward(
        self, image: Tensor, probs: Tensor, mask: Tensor | None, survey: Survey | None
    ) -> Tensor:
        inside = None if mask is None else mask[:, 0]
        phases = max(probs.shape[1], 2)
        return self.costs(
            make_problem(image, phases=phases, smoothness=1.0, solving=False, mask=inside)
        )


class StagedFit(FixedFit):
    """A fixed fit that is a chain of stages, and so can run in tiles."""

    phases: int

    def stages(self, view: View) -> list[Stage]:
        """The chain for an image like this one."""
        raise NotImplementedError

    def reach(self) -> int:
        """How many pixels away the image can still change a pixel's cost."""
        raise NotImplementedError

    def costs(self, problem: Problem) -> Tensor:
        view = View.of(problem.like, problem.mask, problem.spacing)
        return self.weighted(run_stages(self.stages(view), view), view.mask)


def run_stages(
    stages: Sequence[Stage], view: View, decisions: Sequence[Any] = (), sample: int = SAMPLE
) -> Tensor:
    """The last stage's output: for a whole image, or for a tile if all `decisions` are given."""
    positions = None if decisions else kernels.sample_positions(view.values, view.mask, sample)
    for index, stage in enumerate(stages):
        if positions is None:
            decision = decisions[index]
        else:
            decision = stage.decide(stage.measure(view, positions))
        view = view._replace(values=stage.apply(view, decision))
    return view.values
