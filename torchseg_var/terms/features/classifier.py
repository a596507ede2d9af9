"""The fit of a learned model: a small network that classifies each pixel by its features.

Stored models hold only the network. A change to the bank, to the stages below or to `Objects`
changes what they compute, and so needs a new version of their file format.
"""

from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor, nn

from torchseg_var import ops
from torchseg_var.core import check_choice, check_count
from torchseg_var.kernels.ranks import quantiles
from torchseg_var.ops.statistics import noise_samples
from torchseg_var.terms.features.bank import Bank, Description
from torchseg_var.terms.features.fit import CAP
from torchseg_var.terms.fixed import Beside, Stage, StagedFit, View
from torchseg_var.terms.objects import Objects, Polarity
from torchseg_var.terms.survey import capped

_BANK = Bank(
    colours=(0.7, 2, 4, 8, 16, 32), curvatures=(1, 2, 4, 8), slopes=(1, 2, 4), textures=(2, 8)
)
SIZES = {2: (32, None), 3: (16, None)}  # by dimension, of the `Objects` whose costs are features
# The noise's weight in an image's contrast. More keeps an empty field from being stretched into
# objects, and makes the features depend more on the noise.
_NOISE = 3.0
_PIXELS_AT_ONCE = 1 << 13  # on the CPU; more no longer fit its cache


class Classifier(StagedFit):
    """Costs from one hidden layer on each pixel's features. `learn` makes and trains it.

    Besides blurs and derivatives, the features hold the costs of `Objects`. Those carry over to
    images that look unlike the few that it saw.

    Args:
        phases: The number of classes.
        channels: That of the images.
        ndim: 2 or 3.
        polarity: That of the `Objects`.
        hidden: The number of hidden units.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(
        self, phases: int, channels: int, ndim: int, polarity: Polarity, hidden: int = 48
    ) -> None:
        super().__init__(1.0)
        self.phases = check_count("phases", phases, 2)
        self.channels = check_count("channels", channels)
        self.ndim = check_choice("ndim", ndim, SIZES)
        self.polarity = check_choice("polarity", polarity, get_args(Polarity))
        self.hidden = check_count("hidden", hidden)
        self.bank = _BANK.for_dimension(ndim)
        count = len(self.bank.widths(channels, ndim)) + len(SIZES[ndim])
        self.register_buffer("mean", torch.zeros(count, 1))
        self.register_buffer("deviation", torch.ones(count, 1))
        self.inner_weight = nn.Parameter(torch.zeros(hidden, count))
        self.inner_bias = nn.Parameter(torch.zeros(hidden, 1))
        self.outer_weight = nn.Parameter(torch.zeros(phases, hidden))
        self.outer_bias = nn.Parameter(torch.zeros(phases, 1))

    def logits(self, features: Tensor) -> Tensor:
        """The scores `(B, K, n)` of features `(B, F, n)`."""

        def layer(weight: Tensor, bias: Tensor, x: Tensor) -> Tensor:
            return torch.baddbmm(bias.to(x), weight.to(x).expand(len(x), -1, -1), x)

        inner = self.inner_weight / self.deviation.mT
        hidden = layer(inner, self.inner_bias - inner @ self.mean, features).relu_()
        return layer(self.outer_weight, self.outer_bias, hidden)

    def stages(self, view: View) -> list[Stage]:
        channels, ndim = view.values.shape[1], len(view.whole)
        if (channels, ndim) != (self.channels, self.ndim):
            raise ValueError(
                f"The model was learned on {self.ndim}-D images with {self.channels} channel(s), "
                f"but this one is {ndim}-D with {channels}. Convert it, or learn from its like."
            )
        stages: list[Stage] = []
        for kept, size in enumerate(SIZES[ndim], channels):
            first, *rest = Objects(self.polarity, size).stages(view)
            stages += [Beside(first, kept, channels), *(Beside(stage, kept) for stage in rest)]
        return [*stages, Classify(self)]

    def reach(self) -> int:
        objects = (Objects(self.polarity, size).reach() for size in SIZES[self.ndim])
        return max(self.bank.reach(), *objects)

    def settings(self) -> dict[str, int | str]:
        """The arguments that build its like."""
        names = ("phases", "channels", "ndim", "polarity", "hidden")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())


@dataclass
class Classify(Stage):
    """From the image's channels and the costs of `Objects` to the classifier's costs."""

    classifier: Classifier

    def measure(self, view: View, positions: Tensor) -> tuple[Tensor, ...]:
        image = view.values[:, : self.classifier.channels].contiguous()
        return ops.take(image, positions), noise_samples(image, positions, view.mask)[0]

    def decide(self, readings: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Each channel's median, and the contrast. Exposure and stain vary between images."""
        values, noise = readings
        variance = ops.variance(values) + (_NOISE * noise).square().mean((1, 2))
        return quantiles(values, 0.5)[0], (variance + 1e-4).sqrt()

    def describe(self, view: View, decision: tuple[Tensor, Tensor]) -> Description:
        """The features that the classifier reads."""
        image, opinions = view.values.tensor_split([self.classifier.channels], 1)
        median, contrast = (ops.unsqueeze_like(x, image) for x in decision)
        features = self.classifier.bank.describe(view._replace(values=(image - median) / contrast))
        features.parts.append(features.pyramid.padded(opinions.clamp(-CAP, CAP)))
        return features

    def apply(self, view: View, decision: tuple[Tensor, Tensor]) -> Tensor:
        return self.price(self.describe(view, decision), view)

    def price(self, features: Description, view: View) -> Tensor:
        """The costs of these features."""
        parts = features.full()
        step = _PIXELS_AT_ONCE if view.values.is_cpu else parts[0].shape[2]
        pieces = zip(*(part.split(step, 2) for part in parts), strict=True)
        logits = torch.cat([self.classifier.logits(torch.cat(piece, 1)) for piece in pieces], 2)
        costs = -logits.unflatten(2, view.values.shape[2:])
        costs = costs.diff(dim=1) if self.classifier.phases == 2 else costs
        return capped(costs, costs.new_full((1,), CAP))
