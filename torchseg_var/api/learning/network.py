"""Training the classifier on a sample of the labelled pixels."""

import math
from collections.abc import Callable
from typing import NamedTuple, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.api.learning.examples import Example
from torchseg_var.terms.features.bank import Description
from torchseg_var.terms.features.classifier import SIZES, Classifier, Classify
from torchseg_var.terms.fixed import SAMPLE, View, run_stages
from torchseg_var.terms.objects import Objects, Polarity

ROUNDS = 40  # of training, as the progress bar counts them
_BATCHES, _BATCH = 10, 512  # in a round, and its pixels; more fit the few images more closely
_PIXELS = 60_000  # in the sample, over all images
_RATE, _DECAY = 0.02, 0.01  # of AdamW
# The deviations of the random changes to a pixel's contrast (as a logarithm), brightness and hue.
# More carries over to images that differ more, and tells fewer shades apart.
_JITTER = (0.3, 0.3, 0.1)
_JUDGED = 3  # the images on which the polarity is chosen

Advance = Callable[[str], None]


class Priced(NamedTuple):
    """An example, with the costs that the classifier gives its pixels."""

    example: Example
    costs: Tensor


def train_classifier(
    examples: list[Example], phases: int, generator: torch.Generator, advance: Advance
) -> tuple[Classifier, list[Priced]]:
    """The trained classifier, and what it makes of the examples."""
    like = examples[0].problem.like
    polarity = max(get_args(Polarity), key=lambda p: _merit(p, examples[:_JUDGED], phases))
    classifier = Classifier(phases, like.shape[1], like.ndim - 2, polarity).to(like.device)
    points, targets = [], []
    for example in examples:
        positions = _sample(example.labels, phases, _PIXELS // len(examples) + 1)
        points.append(_describe(classifier, example).at(positions)[0])
        targets.append(example.labels.flatten()[positions[0]])
        advance("reading the images")
    _fit(classifier, torch.cat(points, 1), torch.cat(targets), generator, advance)
    return classifier, [Priced(example, classifier.costs(example.problem)) for example in examples]


def _merit(polarity: Polarity, examples: list[Example], phases: int) -> float:
    """How well such `Objects` match any one phase: the Dice score, less what chance would give."""
    total = 0.0
    for problem, labels in examples:
        known = labels >= 0
        members = ops.one_hot(labels[known][None], phases, torch.float32)[0]
        costs = [Objects(polarity, size).costs(problem)[:, 0] for size in SIZES[problem.ndim]]
        found = torch.stack([cost[known] < 0 for cost in costs]).float()
        shares, found_shares = members.mean(1, keepdim=True), found.mean(1)
        overlaps = members @ found.T / members.shape[1]
        total += float(((overlaps - shares * found_shares) / (shares + found_shares + 1e-9)).max())
    return total


def _sample(labels: Tensor, phases: int, count: int) -> Tensor:
    """Flat positions `(1, n)`. A phase gets the root of its share, so rare ones are heard."""
    members = [(labels == phase)[:, None] for phase in range(phases)]
    roots = [math.sqrt(int(member.sum())) for member in members]
    parts = [
        kernels.sample_positions(member, member, math.ceil(count * root / sum(roots)))
        for member, root in zip(members, roots, strict=True)
        if root
    ]
    return torch.cat(parts, 1)


def _describe(classifier: Classifier, example: Example) -> Description:
    problem = example.problem
    view = View.of(problem.like, problem.mask, problem.spacing)
    *stages, last = classifier.stages(view)
    assert isinstance(last, Classify)
    view = view._replace(values=run_stages(stages, view))
    positions = kernels.sample_positions(view.values, view.mask, SAMPLE)
    return last.describe(view, last.decide(last.measure(view, positions)))


def _fit(
    classifier: Classifier,
    points: Tensor,
    targets: Tensor,
    generator: torch.Generator,
    advance: Advance,
) -> None:
    """Minimise the cross-entropy of features `(F, n)`."""
    classifier.mean.copy_(points.mean(1, keepdim=True))
    classifier.deviation.copy_(points.std(1, correction=0, keepdim=True) + 1e-3)
    for weight in (classifier.inner_weight, classifier.outer_weight):
        weight.copy_(torch.randn(weight.shape, generator=generator) / (3 * weight.shape[1]) ** 0.5)
    optimizer = torch.optim.AdamW(classifier.parameters(), _RATE, weight_decay=_DECAY)
    points = points.T.contiguous()
    for done in range(ROUNDS):
        optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - done / ROUNDS))
        chosen = torch.randint(len(targets), (_BATCHES * _BATCH,), generator=generator)
        chosen = chosen.to(targets.device)
        changed = _jittered(points[chosen], classifier, generator)
        for batch, wanted in zip(changed.split(_BATCH), targets[chosen].split(_BATCH), strict=True):
            with torch.enable_grad():
                F.cross_entropy(classifier.logits(batch.T[None]), wanted[None]).backward()
            optimizer.step()
            optimizer.zero_grad()
        advance("learning the phases")


def _jittered(points: Tensor, classifier: Classifier, generator: torch.Generator) -> Tensor:
    """Features `(n, F)`, each as if its image had another contrast, brightness and hue."""
    channels, blurs = classifier.channels, len(classifier.bank.colours)
    draws = torch.randn(len(points), 2 + channels, generator=generator).to(points.device)
    contrast, brightness, hue = (
        s * x for s, x in zip(_JITTER, draws.tensor_split([1, 2], 1), strict=True)
    )
    points[:, : -len(SIZES[classifier.ndim])] *= contrast.exp()
    points[:, : channels * blurs] += (brightness + hue).repeat(1, blurs)
    return points
