"""Fuzzy region competition: one membership function per phase."""

from typing import Any, Self

from torch import Tensor

from torchseg_var import ops
from torchseg_var.core import Problem, Weight
from torchseg_var.core.scaling import normalize
from torchseg_var.core.start import initial_labels
from torchseg_var.models.regions.base import Data, RegionModel, State, joined
from torchseg_var.models.regions.published import disc
from torchseg_var.ops.labels import both_phases
from torchseg_var.terms import AITV, Adaptive

# The values of u from which a step looks its costs up twice, so as to hold one array less. Lower
# saves that eighth of the memory on smaller images too, and costs them about a tenth more time.
_LARGE = 1 << 26


class FuzzyRegions(RegionModel):
    """Any number of phases, with memberships u_k on the simplex.

    Every boundary belongs to two phases, so the regulariser counts half for each, and
    `smoothness` means what it does for `ChanVese`. Arguments are those of `RegionModel`.

    Example:
        >>> image, truth = tsv.scenes.blobs(phases=3)
        >>> noisy = torch.from_numpy(tsv.noise.gaussian(image, 0.05, seed=0))
        >>> result = tsv.FuzzyRegions(3).solve(noisy[None, None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.98
        True
    """

    boundary_share, default_alpha = 0.5, 0.25
    nu = Weight(strict=True, optional=True)  # only the published form has one

    @classmethod
    def paper(
        cls,
        lam: float = 2.0,
        alpha: float = 0.5,
        nu: float = 10.0,
        *,
        max_steps: int = 40,
        inner_tol: float = 1e-6,
        learn: Any = (),
        **options: Any,
    ) -> Self:
        """Algorithm 4.1 of Bui, Park, Lou and Xin, for images in [0, 1].

        `docs/models/regions.md` lists where this departs from the print.

        Args:
            lam: The weight λ of the squared error.
            alpha: The weight α of the isotropic term.
            nu: The weight ν of the penalty (Σu_k − 1)² / 2, which stands in for the simplex.
            max_steps: The most outer iterations; `iterations=300` bounds the inner ones.
            inner_tol: The relative change of u that ends the inner iterations.
            learn: As for the plain constructor; `"nu"` can be learned too.
            **options: Further arguments of the plain constructor, such as `phases`.
        """
        settings = {"tol": 1e-4, "max_steps": max_steps, "inner_tol": inner_tol, "nu": nu}
        return cls._from_paper(lam, alpha, settings, learn=learn, **options)

    def step(self, data: Data, state: State) -> State:
        if self._is_large_and_plain(data, state):
            return self._frugal_step(data, state)
        costs, offset = self.refit(data, joined(state))  # (4.4)
        blocks, forces = list(state.blocks), list(state.forces)
        if self.nu is None:
            blocks[0], forces[0] = self.descend(data, blocks[0], costs, simplex=True)
        else:
            for k, cost in enumerate(costs.split(1, 1)):  # (4.6)
                rest = 1 - sum(block.u for j, block in enumerate(blocks) if j != k)
                blocks[k], forces[k] = self.descend(
                    data, blocks[k], cost - self.nu * rest, quadratic=self.nu
                )
        return State(tuple(blocks), tuple(forces), costs, offset)

    def lighten(self, data: Data, state: State, finished: bool) -> tuple[Data, State]:
        if self.nu is not None:
            return data, state
        (block,), zero = state.blocks, data.start.new_zeros([1] * data.start.ndim)
        block = ops.Saddle(block.u, zero, zero) if finished else block
        return data._replace(start=zero), State((block,), (zero,), zero, state.offset)

    def total(self, data: Data, u: Tensor, costs: Tensor, offset: Tensor) -> Tensor:
        energy = super().total(data, u, costs, offset)
        if self.nu is None:
            return energy
        excess = data.problem.inside(u.sum(1, keepdim=True) - 1)
        return energy + self.nu / 2 * (excess**2).flatten(1).sum(1)

    def cut(self, u: Tensor) -> tuple[Tensor, ...]:
        return (u,) if self.nu is None else super().cut(u)

    def encode(self, probs: Tensor) -> Tensor:
        return probs

    def decode(self, u: Tensor) -> Tensor:
        return u

    def published_start(self, problem: Problem) -> Tensor:
        if problem.phases == 2:
            return both_phases(disc(problem.like, 10.0))
        # The paper draws these at random, and its results vary by 0.5 dB with the draw.
        labels = initial_labels(problem, normalize(problem.like, problem.mask))
        return self.encode_labels(labels, problem)

    def probs(self, data: Data, state: State) -> Tensor:
        u = joined(state)
        if self.nu is not None:
            # Where every membership is zero, the cheapest phase decides.
            u = u + 1e-4 * (-state.costs).softmax(1)
        return u / u.sum(1, keepdim=True)

    def logits(self, data: Data, state: State) -> Tensor:
        return self.unprojected(data, state)

    def _is_large_and_plain(self, data: Data, state: State) -> bool:
        problem = data.problem
        return (
            problem.solving
            and state.blocks[0].u.numel() >= _LARGE
            and (type(self.fit), type(self.regularizer), self.nu) == (Adaptive, AITV, None)
            and problem.logits is None
            and problem.markers is None
        )

    def _frugal_step(self, data: Data, state: State) -> State:
        """`step`, in which the costs turn into the force, and are looked up again afterwards."""
        assert isinstance(self.fit, Adaptive)
        assert isinstance(self.regularizer, AITV)
        assert data.image is not None
        (block,), grid = state.blocks, self.grid(data)
        costs = self.fit.fitted(data.image, block.u, data.problem.mask, data.survey)
        force = costs()
        for u, own in zip(block.u.split(1, 1), force.split(1, 1), strict=True):
            own.copy_(self.regularizer.linear_cost(u, own, grid, overwrite=True))
        block = self.iterate(data, block, force, grid.weight, simplex=True)
        del force, own
        return state._replace(blocks=(block,), costs=costs())
