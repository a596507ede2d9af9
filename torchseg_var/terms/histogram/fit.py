"""The histogram fit, and the default fit that blends it with squared error."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.core.checks import check_count
from torchseg_var.core.scaling import MARGIN
from torchseg_var.terms.fits import Fit
from torchseg_var.terms.histogram.densities import learned_table
from torchseg_var.terms.histogram.densities_kernel import adaptive_table
from torchseg_var.terms.histogram.tables_kernel import histogram, look_up
from torchseg_var.terms.survey import Survey

SPAN = (-MARGIN, 1 + MARGIN)


class Histogram(Fit):
    """Each phase's own histogram, one per channel: for impulses, texture or any noise.

    Args:
        weight: As for `Fit`.
        bins: The bins over the image's range. Raise it to separate closer intensities.

    Example:
        >>> model = tsv.ChanVese(fit=tsv.Histogram(bins=64))
    """

    smoothing: Tensor

    def __init__(self, weight: float | None = None, *, bins: int = 32) -> None:
        super().__init__(weight)
        self.nodes = round(check_count("bins", bins, 2) * (SPAN[1] - SPAN[0])) + 1
        index = torch.arange(self.nodes, dtype=torch.float64)
        smoothing = (-0.5 * (index - index[:, None]) ** 2).clamp(min=-40).softmax(1)
        self.register_buffer("smoothing", smoothing.float(), persistent=False)

    def estimate(self, image: Tensor, weights: Tensor, mask: Tensor | None = None) -> Tensor:
        """Counts `(B, K, C, nodes)`. Those of the parts of an image add up to the whole's."""
        return histogram(image, weights, mask, SPAN, self.nodes)

    def cost(self, image: Tensor, statistics: Tensor) -> Tensor:
        return look_up(image, self.table(statistics), SPAN, None)

    def table(self, counts: Tensor) -> Tensor:
        """The negative log-likelihood at each node."""
        return learned_table(counts, self.smoothing.to(counts))

    def forward(
        self, image: Tensor, probs: Tensor, mask: Tensor | None, survey: Survey | None
    ) -> Tensor:
        return self.fitted(image, probs, mask, survey)()

    def fitted(
        self, image: Tensor, probs: Tensor, mask: Tensor | None, survey: Survey | None
    ) -> Callable[[], Tensor]:
        """A function that gives the costs of `forward` anew, whatever becomes of `probs`."""
        table = self.table(self.estimate(image, probs, mask))
        if survey is None:
            return partial(look_up, image, self.weight * table, SPAN, None, mask)
        table = table / ops.unsqueeze_like(survey.price, table)
        table = table.diff(dim=1) if probs.shape[1] == 1 else table
        return partial(look_up, image, table, SPAN, survey.cap, mask)


class Adaptive(Histogram):
    """The default fit: squared error, giving way to the histogram where the noise is not Gaussian.

    Example:
        >>> tsv.ChanVese().fit
        Adaptive()
    """

    levels: Tensor

    def __init__(self) -> None:
        super().__init__()
        levels = torch.linspace(*SPAN, self.nodes, dtype=torch.float32)
        self.register_buffer("levels", levels, persistent=False)

    def table(self, counts: Tensor) -> Tensor:
        return adaptive_table(counts, self.smoothing.to(counts), self.levels.to(counts))
