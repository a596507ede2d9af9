"""The base class of segmentation models."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core.checks import check_choice, check_count
from torchseg_var.core.crop import Crop
from torchseg_var.core.driver import ENERGY_RULE, Callback, Rule, converge, warn
from torchseg_var.core.placement import placed
from torchseg_var.core.problem import PINNED, Problem, make_problem, result_dtype
from torchseg_var.core.result import Segmentation
from torchseg_var.core.scaling import rescale
from torchseg_var.core.solver import Data, Solver, State, full_precision
from torchseg_var.core.trees import map_tensors
from torchseg_var.kernels.labels import label_change, label_sums, likeliest

Stop = Literal["labels", "energy", "paper"]
_ENERGY_TOL = 1e-7  # of stop="energy"; lower comes closer to the minimum, in more steps
_MARKED_LOGIT = 30  # a marker's lead: certain after a softmax, yet harmless in a loss


class EmptyPhaseWarning(UserWarning):
    """A phase holds no pixel of a result."""


class PoorFitWarning(UserWarning):
    """The mask is probably wrong. The message says why, and what to try."""


class Restoration(NamedTuple):
    """What a model recovers besides labels, `(B, C, *S)` in the input's units."""

    restored: Tensor | None = None
    bias_field: Tensor | None = None


class Model(Solver[Data, State]):
    """A segmentation model: call it as a differentiable layer, or `solve` to convergence.

    A subclass writes `prepare`, `init`, `step`, `energy`, `probs` and `logits`. Its `Data` has a
    field `problem`. It declares `smoothness = Weight()` if it has a boundary term, and ends its
    constructor with `self.learn(learn)`. This class checks the inputs, orders the phases, and
    enforces markers and mask on the outputs; the steps must respect them too.

    Args:
        phases: The number of regions; by default that of the logits, else 2.
        **options: `steps`, `backward`, `backward_steps` and `backend`, as for `Solver`.

    Attributes:
        unsupported: Call arguments that the model cannot honour, each with what to do instead.
            `"image=None"` is the key for logits alone.
        ordered: Whether phases are numbered from dark to bright, absent logits and markers.
        empty_advice: What to tell the user when a phase ends up empty.
        stop: The default stopping rule of `solve`.
        crops_to_mask: Whether `solve` may drop what lies beyond the box around the mask.
    """

    unsupported: Mapping[str, str] = {"polygon": "use BadshahChen or RadaChen"}
    ordered: bool = True
    empty_advice: ClassVar[str] = "ask for fewer phases or less smoothness"
    stop: Stop = "labels"
    crops_to_mask = False

    def __init__(self, phases: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.phases = None if phases is None else check_count("phases", phases, 2)
        if self.phases is not None:
            self.check_phases(self.phases)

    def check_phases(self, phases: int) -> None:
        """Raise if the model cannot have this many phases."""

    def probs(self, data: Data, state: State) -> Tensor:
        """The probabilities `(B, K, *S)` of the state."""
        raise NotImplementedError

    def logits(self, data: Data, state: State) -> Tensor:
        """Scores `(B, K, *S)` that rank the phases as `probs` does, and do not saturate."""
        raise NotImplementedError

    def labels(self, data: Data, state: State) -> Tensor:
        """The labels that the stopping rule watches, as `likeliest` gives them."""
        return likeliest(self.probs(data, state), _problem(data).mask)

    def restoration(self, data: Data, state: State) -> Restoration:
        """The restored image and the bias field, if the model has them."""
        return Restoration()

    def tolerance(self, ndim: int) -> float:
        """The default `tol` of `solve` for images of this dimension."""
        return self.tol

    def paper_rule(self) -> Rule | None:
        """The stopping rule of the model's paper, for `stop="paper"`."""
        return None

    def energy_of(self, data: Data, probs: Tensor) -> Tensor:
        """The energy `(B,)` of any probabilities, differentiable in them: the model as a loss."""
        raise NotImplementedError(f"{type(self).__name__} has no energy of probabilities alone.")

    def forward(
        self,
        image: Tensor | None = None,
        *,
        logits: Tensor | None = None,
        markers: Tensor | None = None,
        mask: Tensor | None = None,
        spacing: Sequence[float] | None = None,
        init: Tensor | Segmentation | None = None,
        smoothness: Tensor | float | None = None,
        polygon: Tensor | None = None,
        output: Literal["probs", "logits"] = "probs",
    ) -> Tensor:
        """Take `steps` differentiable steps, reading no value back to the host.

        Args:
            image: Floats `(B, C, *S)`, with `S` 2-D or 3-D.
            logits: A network's opinion `(B, K, *S)`, added to the data term. Without an image it
                is the whole data term.
            markers: Integers `(B, *S)`: 0 is unmarked, and k + 1 pins a pixel to phase k.
            mask: Booleans `(B, *S)`. Pixels outside it have no influence.
            spacing: The voxel size per axis; only the ratios count.
            init: Probabilities `(B, K, *S)`, or an earlier result, to start from.
            smoothness: Replaces the model's own: a number, `(B,)` or `(B, 1, *S)`.
            polygon: Ordered (row, column) points `(B, N, 2)`, for the selective level sets.
            output: `"probs"` saturate, so train on `"logits"`.

        Returns:
            Probabilities or logits, `(B, K, *S)`.
        """
        check_choice("output", output, ("probs", "logits"))
        record = self.needs_grad((image, logits, init, smoothness))
        with torch.set_grad_enabled(record), full_precision(image, logits), self.backend_scope():
            problem = self.make_problem(
                image,
                logits=logits,
                markers=markers,
                mask=mask,
                spacing=spacing,
                init=init,
                smoothness=smoothness,
                polygon=polygon,
            )
            data = self.prepare(problem)
            state = self.advance(data, self.init(data), self.steps)
            result = self._output(data, state, output)
        return result.to(result_dtype(image, logits))

    @placed
    def solve(
        self,
        image: Tensor | None = None,
        *,
        logits: Tensor | None = None,
        markers: Tensor | None = None,
        mask: Tensor | None = None,
        spacing: Sequence[float] | None = None,
        init: Tensor | Segmentation | None = None,
        smoothness: Tensor | float | None = None,
        polygon: Tensor | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        stop: Stop | None = None,
        callback: Callback | None = None,
    ) -> Segmentation:
        """Step until each sample has converged, without a graph. Inputs are as for `forward`.

        Args:
            tol: The change between two checks at which a sample has converged.
            max_steps: The most steps to take. Reaching it gives a `ConvergenceWarning`.
            stop: `"labels"` measures the pixels that changed, as a share of those outside the
                largest phase. `"energy"` measures the energy's relative change, which takes
                longer to settle. `"paper"` is the published rule, and the default of `.paper()`.
            callback: Called with a `Progress` at each check.
        """
        with torch.no_grad(), full_precision(image, logits), self.backend_scope():
            problem = self.make_problem(
                image,
                solving=True,
                logits=logits,
                markers=markers,
                mask=mask,
                spacing=spacing,
                init=init,
                smoothness=smoothness,
                polygon=polygon,
            )
            rule, usual_tol = self.stopping_rule(stop or self.stop, problem)
            crop = Crop.around(problem.mask if self.crops_to_mask else None)
            problem, uniform = crop.cut(problem), 1 / problem.phases
            run = converge(
                self,
                self.prepare(problem),
                problem.like,
                rule=rule,
                finish=self._finish,
                preview=lambda data, state: crop.paste(self._output(data, state), uniform),
                tol=usual_tol if tol is None else tol,
                max_steps=self.max_steps if max_steps is None else max_steps,
                callback=callback,
            )
        labels, sizes, floats = run.output
        if 0 in sizes.flatten().tolist():
            sample, phase = (sizes == 0).nonzero()[0].tolist()
            message = f"Phase {phase} of sample {sample} is empty; {self.empty_advice}."
            warn(message, EmptyPhaseWarning)
        dtype = result_dtype(image, logits)
        probs, means, restoration = map_tensors(lambda x: x.to(dtype), floats)
        return Segmentation(
            labels=crop.paste(labels, -1).long(),
            probs=crop.paste(probs, uniform),
            means=means,
            energy=run.history[:, -1],
            steps=run.steps,
            converged=run.converged,
            history=run.history,
            residuals=run.residuals,
            restored=restoration.restored,
            bias_field=restoration.bias_field,
            image=image,
        )

    def make_problem(
        self, image: Tensor | None, *, solving: bool = False, **inputs: Any
    ) -> Problem:
        """Check the arguments of a call against this model, and standardise them."""
        name = type(self).__name__
        given = {key: value for key, value in inputs.items() if value is not None}
        for key in given if image is not None else (*given, "image=None"):
            if key in self.unsupported:
                raise ValueError(f"{name} cannot take {key}; {self.unsupported[key]}.")
        if "smoothness" not in given:
            given["smoothness"] = getattr(self, "smoothness", 1.0)
        elif not hasattr(self, "smoothness"):
            raise ValueError(f"{name} has no boundary term for smoothness; use FuzzyRegions.")
        if isinstance(given.get("init"), Segmentation):
            given["init"] = given["init"].probs
        logits, phases = given.get("logits"), self.phases or 2
        if self.phases is None and isinstance(logits, Tensor) and logits.ndim > 3:
            phases = check_count("The number of channels of logits", int(logits.shape[1]), 2)
        self.check_phases(phases)
        return make_problem(image, phases=phases, solving=solving, **given)

    def stopping_rule(self, stop: Stop, problem: Problem) -> tuple[Rule, float]:
        """The rule of this name, and its usual tolerance."""
        rules = {
            "labels": Rule(
                lambda data, state, energy: self.labels(data, state),
                lambda before, after: label_change(before, after, problem.phases),
            ),
            "energy": ENERGY_RULE if type(self).energy is not Solver.energy else None,
            "paper": self.paper_rule(),
        }
        offered = {name: rule for name, rule in rules.items() if rule is not None}
        rule = offered[check_choice("stop", stop, offered)]
        if stop == self.stop:
            return rule, self.tolerance(problem.ndim)
        return rule, _ENERGY_TOL if stop == "energy" else type(self).tol

    def _output(self, data: Data, state: State, output: str = "probs") -> Tensor:
        problem = _problem(data)
        result = probs = self._impose_markers_and_mask(problem, self.probs(data, state))
        if output == "logits":
            result = problem.inside(self.logits(data, state))
            if problem.markers is not None:
                pinned = -problem.pin_costs(result) * (_MARKED_LOGIT / PINNED)
                result = torch.where(problem.markers > 0, pinned, result)
        if not self._sorts(problem):
            return result
        with torch.no_grad():
            labels = likeliest(probs.detach(), problem.mask)
            image = problem.like.detach()
            means, _ = _phase_means(image, labels, problem.phases)
            order = _phase_order(image, labels, means, problem.mask)
        return _reorder(result, order)

    def _finish(self, data: Data, state: State) -> tuple[Tensor, Tensor, Any]:
        problem = _problem(data)
        probs = self._impose_markers_and_mask(problem, self.probs(data, state))
        restoration = self.restoration(data, state)
        image = problem.like if restoration.restored is None else restoration.restored
        labels = likeliest(probs, problem.mask)
        means, sizes = _phase_means(image, labels, problem.phases)
        if self._sorts(problem) and not _ascending(means).all():
            order = _phase_order(image, labels, means, problem.mask)
            probs, means, sizes = (_reorder(x, order) for x in (probs, means, sizes))
            labels = likeliest(probs, problem.mask)
        return labels, sizes, (probs, means, restoration)

    def _impose_markers_and_mask(self, problem: Problem, probs: Tensor) -> Tensor:
        probs = problem.pin(probs)
        if problem.mask is None:
            return probs
        return torch.where(problem.mask, probs, 1 / problem.phases)

    def _sorts(self, problem: Problem) -> bool:
        return self.ordered and problem.logits is None and problem.markers is None


def _problem(data: Any) -> Problem:
    return data.problem


def _phase_means(image: Tensor, labels: Tensor, phases: int) -> tuple[Tensor, Tensor]:
    """Each phase's mean and size. An empty phase takes the mean of all."""
    sums, sizes = label_sums(image, labels, phases)
    counts = sizes.unsqueeze(2)
    overall = sums.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp(min=1)
    return torch.where(counts > 0, sums / counts.clamp(min=1), overall), sizes


def _ascending(means: Tensor) -> Tensor:
    return (ops.brightness(means).diff() >= 0).all(1, keepdim=True)


def _phase_order(image: Tensor, labels: Tensor, means: Tensor, mask: Tensor | None) -> Tensor:
    """The phases `(B, K)` from dark to bright. Hot pixels, which can sway a mean, cause no swap."""
    clipped = rescale(image, *kernels.robust_range(image, kernels.sample_positions(image, mask)))
    levels = ops.brightness(_phase_means(clipped, labels, means.shape[1])[0])
    return torch.where(_ascending(means), 0, levels).argsort(dim=1, stable=True)


def _reorder(x: Tensor, order: Tensor) -> Tensor:
    offsets = torch.arange(len(x), device=x.device)[:, None] * x.shape[1]
    return x.flatten(0, 1).index_select(0, (order + offsets).flatten()).view_as(x)
