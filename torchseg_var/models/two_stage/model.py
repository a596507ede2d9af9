"""Two-stage segmentation: smooth or restore the image, then cluster its values."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchseg_var import ops
from torchseg_var.core import Model, Problem, Reach, Restoration, Smoother, Weight, check_choice
from torchseg_var.core.driver import Rule
from torchseg_var.core.scaling import MARGIN, normalize
from torchseg_var.core.weights import listed
from torchseg_var.kernels.labels import likeliest
from torchseg_var.models.two_stage.clustering import k_means, likelihoods
from torchseg_var.ops.clustering import squared_distances
from torchseg_var.ops.labels import expected_cost

SMOOTHERS = {
    "sat": "SaT",
    "slat": "SLaT",
    "rof": "ROF",
    "l0": "L0Smoother",
    "potts": "PottsSmoother",
    "mumford_shah": "MumfordShahSmoother",
    "rician": "RicianSmoother",
}
# The steps that the cheap backward modes never skip. Clustering undoes most of what `smoothness`
# does, and the rest is so small that a short run can turn its sign. More save less time.
_OPENING = 5


class Data(NamedTuple):
    problem: Problem
    first: Any  # the smoother's own data
    low: Tensor  # the input's robust range
    span: Tensor
    positions: Tensor  # an even sample of the pixels


class TwoStage(Model[Data, Any]):
    """Smooth the image, then run k-means on it. The steps and the energy are the smoother's.

    Args:
        phases: The number of regions; by default that of the logits, else 2.
        smoother: `"sat"`, `"slat"`, `"rof"`, `"l0"`, `"potts"`, `"mumford_shah"` or `"rician"`;
            a `Smoother`; or any module that maps `(B, C, *S)` to the same shape.
        smoothness: A factor on the smoother's own. Raise it for smoother, larger regions.
        learn: The weights to make parameters, such as `"smoothness"`.
        **options: `steps`, `backward`, `backward_steps` and `backend`; by default the smoother's.

    Example:
        >>> image, truth = tsv.scenes.blobs(phases=3)
        >>> noisy = torch.from_numpy(tsv.noise.gaussian(image, 0.05, seed=0))
        >>> result = tsv.TwoStage(3, smoother="mumford_shah").solve(noisy[None, None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.98
        True
    """

    smoothness = Weight()
    stop = "paper"  # labels can stand still for many steps before an impulse is smoothed away

    def __init__(
        self,
        phases: int | None = None,
        smoother: str | nn.Module = "sat",
        *,
        smoothness: float = 1.0,
        learn: str | Iterable[str] = (),
        **options: Any,
    ) -> None:
        first = _build(smoother)
        shared = ("steps", "backward", "backward_steps", "backend")
        super().__init__(phases, **{name: getattr(first, name) for name in shared} | options)
        self.smoother, self.smoothness = first, smoothness
        self.intensities, self.check_every = first.intensities, first.check_every
        self.tol, self.max_steps = first.tol, first.max_steps
        self.unsupported = {**self.unsupported, "image=None": "use TVLayer on logits alone"}
        if isinstance(first, ModuleSmoother):
            self.unsupported["smoothness"] = "set it in the smoother itself"
            if smoothness != 1:
                raise ValueError(
                    "smoothness cannot reach your module; set it in the module itself."
                )
        self.learn(learn)

    @classmethod
    def paper(
        cls,
        lam: float | None = None,
        *,
        smoother: str = "sat",
        phases: int | None = None,
        **options: Any,
    ) -> Self:
        """The named smoother in its published form.

        Args:
            lam: The weight λ of the squared error in (6.1) to (6.3) of Bui, Park, Lou and Xin; by
                default that of their Table 1. Not for `"rof"` or `"rician"`.
            smoother: A name, as for the plain constructor.
            phases: As for the plain constructor.
            **options: Further arguments of the plain constructor.
        """
        if lam is not None and smoother in ("rof", "rician"):
            raise ValueError(f"{smoother} has no lam; pass {SMOOTHERS[smoother]}.paper(…) instead.")
        return cls(phases, _named(smoother).paper(**{} if lam is None else {"lam": lam}), **options)

    def second_stage(self, phases: int) -> "TwoStage":
        """This model's clustering alone, for another number of phases in a `restored` image.

        Example:
            >>> model = tsv.TwoStage()
            >>> two = tsv.segment(tsv.scenes.blobs(phases=3)[0], method=model)
            >>> int(tsv.segment(two.restored, method=model.second_stage(3)).labels.max())
            2
        """
        first = ModuleSmoother(nn.Identity())
        if hasattr(self.smoother, "lift"):
            first.lift = self.smoother.lift
        return TwoStage(phases, first, backend=self.backend)

    def learn(self, names: str | Iterable[str]) -> None:
        names = listed(names)
        if names and not self.smoother.learnable:
            raise ValueError(
                f"No gradient reaches {', '.join(names)} through this smoother, so it cannot be "
                "learned; learn the weights of the module itself."
            )
        super().learn(names)

    @property
    def host_pixels(self) -> float:
        return self.smoother.host_pixels

    def prepare(self, problem: Problem) -> Data:
        image, mask = problem.like, problem.mask
        first = self.smoother.make_problem(
            image,
            solving=problem.solving,
            mask=None if mask is None else mask[:, 0],
            spacing=problem.spacing,
            smoothness=problem.smoothness * self.smoother.smoothness,
        )
        scaled = normalize(image, mask)
        return Data(
            problem, self.smoother.prepare(first), scaled.low, scaled.span, scaled.positions
        )

    def init(self, data: Data) -> Any:
        return self.smoother.init(data.first)

    def step(self, data: Data, state: Any) -> Any:
        return self.smoother.step(data.first, state)

    def advance(self, data: Data, state: Any, steps: int) -> Any:
        if torch.is_grad_enabled():
            return self.smoother.with_surrogate(
                data.first, super().advance(data, state, steps), steps
            )
        return self.smoother.advance(data.first, state, steps)

    def reach(self, data: Data) -> Reach:
        reach = self.smoother.reach(data.first)
        return reach._replace(opening_steps=max(reach.opening_steps, _OPENING))

    def energy(self, data: Data, state: Any) -> Tensor | None:
        return self.smoother.energy(data.first, state)

    def residuals(self, data: Data, state: Any) -> dict[str, Tensor]:
        return self.smoother.residuals(data.first, state)

    def restoration(self, data: Data, state: Any) -> Restoration:
        return Restoration(self.smoother.restored(data.first, state).clone())

    def paper_rule(self) -> Rule:
        watch, change = self.smoother.rule()
        return Rule(lambda data, state, energy: watch(data.first, state, energy), change)

    def labels(self, data: Data, state: Any) -> Tensor:
        problem = data.problem
        if problem.logits is not None or problem.init is not None:
            return likeliest(self.logits(data, state), problem.mask)
        return k_means(problem, self._features(data, state), data.positions)

    def logits(self, data: Data, state: Any) -> Tensor:
        problem, features = data.problem, self._features(data, state)
        if problem.logits is None:
            return likelihoods(features, k_means(problem, features, data.positions), problem.phases)
        scores = problem.logits if problem.init is None else problem.init
        for _ in range(2):  # k-means with the logits as a prior
            labels = likeliest(problem.pin(scores.detach().softmax(1)), problem.mask)
            scores = problem.logits + likelihoods(features, labels, problem.phases)
        return scores

    def probs(self, data: Data, state: Any) -> Tensor:
        return self.logits(data, state).softmax(1)

    def energy_of(self, data: Data, probs: Tensor) -> Tensor:
        """The second stage's energy: squared distances of smoothed values from their centres."""
        features = self._features(data, self.advance(data, self.init(data), self.steps))
        probs = data.problem.inside(probs)
        centres = ops.region_means(features, probs.detach())
        return expected_cost(squared_distances(features, centres), probs)

    def _features(self, data: Data, state: Any) -> Tensor:
        """What is clustered: the smoothed image in about [0, 1], lifted if the smoother does so."""
        features = (self.smoother.restored(data.first, state) - data.low) / data.span
        if self.intensities != "unit":
            features = features.clamp(-MARGIN, 1 + MARGIN)
        lift: Any = getattr(self.smoother, "lift", None)
        return features if lift is None else lift(features, data.problem.mask)


class ModuleSmoother(Smoother[Tensor, tuple[()]]):
    """Any module as a smoother that is done before its first step."""

    intensities, learnable = "unit", False
    lift: Any

    def __init__(self, module: nn.Module) -> None:
        super().__init__(steps=0)
        self.module = module

    @property
    def host_pixels(self) -> float:
        return 0  # A network is best left where it is.

    def prepare(self, problem: Problem) -> Tensor:
        result = self.module(problem.like.clone())
        if not isinstance(result, Tensor) or result.shape != problem.like.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"smoother must return a tensor of its input's shape {tuple(problem.like.shape)}, "
                f"not {found}."
            )
        if problem.solving and not result.isfinite().all():
            raise ValueError("smoother returned NaN or infinite values; check its input's range.")
        return result.to(problem.like.dtype)

    def init(self, data: Tensor) -> tuple[()]:
        return ()

    def step(self, data: Tensor, state: tuple[()]) -> tuple[()]:
        return state

    def restored(self, data: Tensor, state: tuple[()]) -> Tensor:
        return data

    def rule(self) -> Rule:
        return Rule(lambda data, state, energy: data.new_zeros(len(data)), lambda _, after: after)


def _named(name: str) -> Any:
    check_choice("smoother", name, SMOOTHERS)
    return getattr(import_module("torchseg_var"), SMOOTHERS[name])


def _build(smoother: Any) -> Smoother[Any, Any]:
    if isinstance(smoother, str):
        return _named(smoother)()
    if not isinstance(smoother, nn.Module):
        raise TypeError(f"smoother must be a name or a module such as `ROF()`, not {smoother!r}.")
    return smoother if isinstance(smoother, Smoother) else ModuleSmoother(smoother)
