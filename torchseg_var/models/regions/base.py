"""What Chan-Vese and fuzzy regions share.

Both minimise  Σ_k ⟨cost_k, probs_k(u)⟩ + smoothness · regulariser(u).  A step refits the phases,
replaces the regulariser by a convex model of it, and runs primal-dual iterations on each block
of u in turn (Algorithms 3.1 and 4.1 of Bui, Park, Lou and Xin).
"""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self, get_args

import torch
from torch import Tensor, nn

from torchseg_var import kernels, ops
from torchseg_var.core import (
    Model,
    Problem,
    Reach,
    Restoration,
    Weight,
    check_choice,
    check_count,
    check_number,
)
from torchseg_var.core.driver import Rule
from torchseg_var.core.placement import FUSED_HOST_PIXELS
from torchseg_var.core.scaling import normalize
from torchseg_var.core.start import initial_labels
from torchseg_var.core.weights import listed
from torchseg_var.kernels.labels import expected_cost, likeliest, one_hot
from torchseg_var.models.regions.line_search_kernel import primal_dual_search
from torchseg_var.models.regions.published import PROXIMAL, relative_error
from torchseg_var.ops.labels import both_phases
from torchseg_var.terms import AITV, TV, Adaptive, Fit, Regularizer, SquaredError
from torchseg_var.terms.fixed import FixedFit
from torchseg_var.terms.regularizers import Grid
from torchseg_var.terms.survey import Survey, take_survey

# The primal-dual iterations in a step, by dimension. More save refits, and delay the stop.
_ITERATIONS = {2: 16, 3: 8}
# How much longer the dual step is than a balanced one. Higher moves u more slowly; at 1, u rings
# under weak data and the labels never settle.
_DUAL_LEAD = 2.5
# The steps in which u is taken to be still moving. The dual field keeps what it gathers in them, so
# the cheap backward modes checkpoint them. More are right on slower images, and save less.
_OPENING = 8


class Data(NamedTuple):
    problem: Problem
    image: Tensor | None  # as the fit wants it
    survey: Survey | None  # absent if the fit has a fixed weight
    weight: Tensor  # of each edge in the regulariser
    tau: Tensor  # the primal step
    start: Tensor  # the first u
    fixed: tuple[Tensor, Tensor] | None = None  # for a `FixedFit`, what `refit` always gives


class State(NamedTuple):
    blocks: tuple[ops.Saddle, ...]  # u, cut into the parts that are solved in turn
    forces: tuple[Tensor, ...]  # the linear cost that each block last saw
    costs: Tensor  # of each phase; if u is one channel, that of phase 1 less that of phase 0
    offset: Tensor  # (B,): the part of the data term that `costs` leaves out


class RegionModel(Model[Data, State]):
    """A region model.

    Args:
        phases: The number of regions; by default that of the logits, else 2.
        smoothness: A factor on the boundary term. Raise it for smoother, larger regions.
        fit: The data term; by default `Adaptive()`.
        regularizer: The boundary term; by default `AITV` with α = 0.5 for `ChanVese`, 0.25 for
            `FuzzyRegions`, and 0.1 in volumes. With `Objects` it is `TV`, which keeps it convex.
        learn: The weights to make parameters, such as `"smoothness"`, `"alpha"` or `"stencil"`.
        steps: The steps of `forward`. Each refits the phases and then iterates.
        iterations: The primal-dual iterations in a step; by default 16, or 8 in a volume.
        boundary: `"neumann"`, or `"periodic"` to join opposite sides of the image.
        stencil: A convolution stencil `(d, *odd sizes)` to replace the gradient; see
            `ops.forward_stencil`.
        **options: `backward`, `backward_steps` and `backend`, as for every model.
    """

    smoothness = Weight()
    stencil: Tensor | None
    inner_tol = 1e-6  # the relative change of u that ends the published line search
    tol, max_steps = 4e-3, 200
    boundary_share: ClassVar[float] = 1.0
    default_alpha: ClassVar[float] = 0.5

    def __init__(
        self,
        phases: int | None = None,
        *,
        smoothness: float = 1.0,
        fit: Fit | None = None,
        regularizer: Regularizer | None = None,
        learn: str | Iterable[str] = (),
        steps: int = 5,
        iterations: int | None = None,
        boundary: ops.Boundary = "neumann",
        stencil: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(phases, steps=steps, **options)
        self.smoothness = smoothness
        self.fit = _check_term("fit", Adaptive() if fit is None else fit, Fit)
        fixed = isinstance(fit, FixedFit)
        if isinstance(fit, FixedFit) and fit.phases is not None:
            if phases not in (None, fit.phases):
                raise ValueError(
                    f"phases must be {fit.phases} for {type(fit).__name__}, not {phases}."
                )
            self.check_phases(fit.phases)
            self.phases = fit.phases
        if fixed:
            self.ordered = False
        if regularizer is None:
            alpha = self.default_alpha
            regularizer = TV() if fixed else AITV(alpha, in_volumes=0.1 / alpha)
        self.regularizer = _check_term("regularizer", regularizer, Regularizer)
        self.intensities = self.fit.intensities
        if self.regularizer.edges:
            self.unsupported = {**self.unsupported, "image=None": "its regularizer needs edges"}
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        self.boundary = check_choice("boundary", boundary, get_args(ops.Boundary))

        names = listed(learn)
        if "stencil" in names:
            self.stencil = nn.Parameter(_check_stencil(stencil))
        else:
            self.register_buffer("stencil", None if stencil is None else _check_stencil(stencil))
        self.crops_to_mask = (
            boundary == "neumann" and stencil is None and not (self._restores or fixed)
        )
        self.learn(name for name in names if name != "stencil")

    @classmethod
    def _from_paper(
        cls, lam: float, alpha: float, settings: dict[str, Any], **options: Any
    ) -> Self:
        """What both papers' algorithms share, with the `settings` in which they differ."""
        max_steps = check_count("max_steps", settings["max_steps"])
        check_number("inner_tol", settings["inner_tol"])
        options = {"steps": max_steps, "iterations": 300, "boundary": "periodic", **options}
        if options["boundary"] != "periodic" or options.get("stencil") is not None:
            raise ValueError("The published algorithm has a fixed boundary and stencil; omit them.")
        return cls(
            fit=SquaredError(lam),
            regularizer=AITV(alpha, floor=0.0),
            paper_settings={"stop": "paper", **settings},
            **options,
        )

    def encode(self, probs: Tensor) -> Tensor:
        """The u that stands for these probabilities."""
        raise NotImplementedError

    def decode(self, u: Tensor) -> Tensor:
        """The weight of each phase under u, or one channel for phase 1 of two."""
        raise NotImplementedError

    def published_start(self, problem: Problem) -> Tensor:
        """The u that the paper starts from."""
        raise NotImplementedError

    def prepare(self, problem: Problem) -> Data:
        image, survey, labels = problem.image, None, None
        if self.stencil is not None and len(self.stencil) != problem.ndim:
            raise ValueError(
                f"stencil is {len(self.stencil)}-D, but the image is {problem.ndim}-D."
            )
        if image is not None and isinstance(self.fit, FixedFit):
            image = normalize(image, problem.mask, phases=problem.phases).image
            costs = self.fit.costs(problem._replace(image=image))
            return self.assemble_fixed(problem, image, costs)
        guided = problem.init is not None or problem.logits is not None
        if image is not None and not self.published:
            scaled = normalize(
                self.fit.level(image, problem.mask), problem.mask, phases=problem.phases
            )
            if self.fit.weight is None or not guided:
                labels = initial_labels(problem, scaled, any_grain=True)
            if self.fit.weight is None and labels is not None:
                survey = take_survey(scaled, labels, problem.phases, problem.mask)
            if self.intensities != "unit":
                keep_zero = self.intensities == "positive"
                image = scaled.image + scaled.low / scaled.span if keep_zero else scaled.image
        return self.assemble(problem, image, survey, labels)

    def assemble(
        self, problem: Problem, image: Tensor | None, survey: Survey | None, labels: Tensor | None
    ) -> Data:
        """The rest of `prepare`, which reads nothing off the whole image, so tiles can use it."""
        like = problem.like
        if problem.init is not None:
            start = self.encode(problem.init)
        elif problem.logits is not None:
            start = self.encode(problem.logits.softmax(1))
        elif labels is None:
            start = self.published_start(problem)
        else:
            start = self.encode_labels(labels, problem)
        if problem.markers is not None:
            start = self.encode(problem.pin(both_phases(self.decode(start))))

        smoothness = problem.smoothness * (1.0 if self.published else self.boundary_share)
        weight = ops.edge_weights(like, problem.spacing, problem.mask, self.boundary)
        weight = (
            weight * smoothness.unsqueeze(2) * self.regularizer.edge_factor(image, problem.mask)
        )
        typical = ops.masked_mean(
            smoothness, problem.mask if smoothness.shape[2:] == like.shape[2:] else None
        )
        tau = ops.step_size(_DUAL_LEAD * typical.flatten().clamp(min=0.05), problem.ndim)
        return Data(problem, image, survey, weight, tau, start)

    def assemble_fixed(self, problem: Problem, image: Tensor, costs: Tensor) -> Data:
        """`assemble` for the costs of a `FixedFit`. Each pixel starts in its cheapest phase."""
        if costs.shape[1] == 2:
            costs = costs.diff(dim=1)
        with torch.no_grad():
            savings = 0.5 - costs if costs.shape[1] == 1 else -costs
            labels = likeliest(savings.detach())
        data = self.assemble(problem, image, None, labels)
        return data._replace(fixed=_with_guidance(problem, costs, self.decode(data.start)))

    def encode_labels(self, labels: Tensor, problem: Problem) -> Tensor:
        """The u that stands for these labels."""
        return self.encode(one_hot(labels, problem.phases, problem.like.dtype))

    def init(self, data: Data) -> State:
        blocks = tuple(kernels.saddle_at(part) for part in self.cut(data.start))
        zero = data.start.new_zeros([1] * data.start.ndim)
        return State(blocks, (zero,) * len(blocks), zero, zero.flatten())

    def cut(self, u: Tensor) -> tuple[Tensor, ...]:
        """The blocks of u."""
        return u.split(1, 1)

    def refit(self, data: Data, probs: Tensor) -> tuple[Tensor, Tensor]:
        """The `costs` and `offset` of a state, with the phases fitted to `probs`."""
        if data.fixed is not None:
            return data.fixed
        problem = data.problem
        if data.image is None:
            costs = torch.zeros_like(problem.like)
        else:
            costs = self.fit(data.image, probs, problem.mask, data.survey)
        return _with_guidance(problem, costs, probs)

    def descend(
        self,
        data: Data,
        block: ops.Saddle,
        cost: Tensor,
        *,
        simplex: bool = False,
        quadratic: Tensor | float = 0.0,
    ) -> tuple[ops.Saddle, Tensor]:
        """Minimise ⟨cost, u⟩ + quadratic · |u|² / 2 + regulariser over one block, approximately.

        Returns the block, and the linear cost that it saw.
        """
        grid, iterations = self.grid(data), self._iterations(data)
        force, weight = self.regularizer.convexify(block.u, cost, grid)
        if self.published:  # (3.10): a proximal term, and a dual that starts afresh
            force, quadratic = force - 2 * PROXIMAL * block.u, quadratic + 2 * PROXIMAL
            terms = (block.u, force, weight, data.tau.new_ones(1) * quadratic)
            return primal_dual_search(
                *terms, iterations, self.inner_tol, data.problem.solving
            ), force
        return self.iterate(data, block, force, weight, simplex, quadratic), force

    def iterate(
        self,
        data: Data,
        block: ops.Saddle,
        force: Tensor,
        weight: Tensor,
        simplex: bool,
        quadratic: Tensor | float = 0.0,
    ) -> ops.Saddle:
        """The primal-dual iterations of one step, on the convex model."""
        grid = self.grid(data)
        return kernels.primal_dual(
            block,
            force,
            weight,
            data.tau,
            self._iterations(data),
            isotropic=self.regularizer.isotropic,
            constraint="simplex" if simplex else "box",
            quadratic=quadratic,
            boundary=grid.boundary,
            stencil=grid.stencil,
            support=data.problem.mask,
        )

    def unprojected(self, data: Data, state: State) -> Tensor:
        """The last iteration's u before its projection, less ½, in the units of the costs."""
        tau, (_, boundary, stencil) = ops.unsqueeze_like(data.tau, data.start), self.grid(data)
        parts = [
            (2 * u - ahead - 0.5) / tau - force + ops.divergence(p, None, boundary, stencil)
            for (u, ahead, p), force in zip(state.blocks, state.forces, strict=True)
        ]
        return torch.cat(parts, 1)

    def reach(self, data: Data) -> Reach:
        if self.published:
            return Reach(self.max_steps, unsettled="its rough inner solves need never settle")
        shortness = max(1, _ITERATIONS[2] // self._iterations(data))
        return Reach(opening_steps=_OPENING * shortness)

    def labels(self, data: Data, state: State) -> Tensor:
        return likeliest(self.decode(joined(state)), data.problem.mask)

    def energy(self, data: Data, state: State) -> Tensor:
        return self.total(data, joined(state), state.costs, state.offset)

    def energy_of(self, data: Data, probs: Tensor) -> Tensor:
        u = self.encode(probs)
        return self.total(data, u, *self.refit(data, self.decode(u.detach())))

    def total(self, data: Data, u: Tensor, costs: Tensor, offset: Tensor) -> Tensor:
        """The energy of u under the given costs."""
        fit = expected_cost(costs, self.decode(u)) + offset
        return fit + self.regularizer.value(u, self.grid(data))

    def restoration(self, data: Data, state: State) -> Restoration:
        problem = data.problem
        if problem.image is None or not self._restores:
            return Restoration()
        assert data.image is not None
        weights = problem.inside(self.probs(data, state))
        return self.fit.restoration(problem.image, data.image, weights)

    def tolerance(self, ndim: int) -> float:
        # A far larger share of a volume lies on a boundary, so the same motion changes more labels.
        return self.tol * (2.5 if ndim == 3 and not self.published else 1)

    def paper_rule(self) -> Rule:
        return Rule(lambda data, state, energy: joined(state).flatten(2).clone(), relative_error)

    @property
    def host_pixels(self) -> float:
        fused = self.boundary == "neumann" and self.stencil is None
        return FUSED_HOST_PIXELS if fused else super().host_pixels

    @property
    def _restores(self) -> bool:
        return type(self.fit).restoration is not Fit.restoration

    def _iterations(self, data: Data) -> int:
        return self.iterations or _ITERATIONS[data.problem.ndim]

    def grid(self, data: Data) -> Grid:
        """How the boundary term is discretised."""
        stencil = None if self.stencil is None else self.stencil.to(data.weight)
        return Grid(data.weight, self.boundary, stencil)


def joined(state: State) -> Tensor:
    """The whole of u."""
    parts = [block.u for block in state.blocks]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _with_guidance(problem: Problem, costs: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
    """A fit's costs plus those of logits and markers, as a state with such `probs` holds them."""
    offset = probs.new_zeros(1)
    if problem.logits is None and problem.markers is None and costs.shape == probs.shape:
        return costs, offset
    if costs.shape[1] == 1:
        costs = torch.cat([-costs, costs], 1).relu()
    if problem.logits is not None:
        costs = costs - problem.logits.log_softmax(1)
    costs = problem.inside(problem.pin_costs(costs))
    if probs.shape[1] == 1:
        return costs.diff(dim=1), costs.amin(1).flatten(1).sum(1)
    return costs, offset


def _check_term(name: str, term: Any, kind: type) -> Any:
    if not isinstance(term, kind):
        raise TypeError(f"{name} must be an instance of a {kind.__name__} class, not {term!r}.")
    return term


def _check_stencil(stencil: Any) -> Tensor:
    if not (
        isinstance(stencil, Tensor)
        and stencil.ndim in (3, 4)
        and len(stencil) == stencil.ndim - 1
        and all(size % 2 for size in stencil.shape[1:])
    ):
        raise ValueError(
            "stencil must be a tensor (d, *odd sizes); start from `ops.forward_stencil(d)`."
        )
    return stencil.detach().float().clone()
