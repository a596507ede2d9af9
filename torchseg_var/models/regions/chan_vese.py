"""Chan-Vese: 2^M phases from M relaxed level sets."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchseg_var.core import Problem, check_number
from torchseg_var.kernels.labels import both_phases
from torchseg_var.models.regions.base import Data, RegionModel, State, joined
from torchseg_var.models.regions.published import disc


class ChanVese(RegionModel):
    """2, 4, 8… phases, coded by level sets u_m in [0, 1].

    Phase k lies where the level sets spell the Gray code of k, so phases that are neighbours in
    brightness are one boundary apart. Arguments are those of `RegionModel`.

    Example:
        >>> image, truth = tsv.scenes.shapes()
        >>> noisy = torch.from_numpy(tsv.noise.gaussian(image, 0.2, seed=0))
        >>> result = tsv.ChanVese().solve(noisy[None, None])
        >>> tsv.metrics.dice(result.labels[0], truth) > 0.98
        True
    """

    radius = 10.0  # of the discs from which the published algorithm starts

    @classmethod
    def paper(
        cls,
        lam: float = 2.0,
        alpha: float = 0.5,
        *,
        phases: int | None = None,
        radius: float = 10.0,
        max_steps: int = 20,
        inner_tol: float = 1e-6,
        **options: Any,
    ) -> Self:
        """Algorithm 3.1 of Bui, Park, Lou and Xin, for images in [0, 1].

        `docs/models/regions.md` lists where this departs from the print.

        Args:
            lam: The weight λ of the squared error.
            alpha: The weight α of the isotropic term.
            phases: As for the plain constructor.
            radius: That of the central discs from which it starts.
            max_steps: The most outer iterations. `iterations` bounds the inner ones: by default
                300 for two phases, else 1000.
            inner_tol: The relative change of u that ends the inner iterations.
            **options: Further arguments of the plain constructor.
        """
        tol, iterations = (1e-6, 300) if phases in (None, 2) else (1e-4, 1000)
        options.setdefault("iterations", iterations)
        settings = {
            "tol": tol,
            "max_steps": max_steps,
            "inner_tol": inner_tol,
            "radius": check_number("radius", radius, strict=True),
        }
        return cls._from_paper(lam, alpha, settings, phases=phases, **options)

    def check_phases(self, phases: int) -> None:
        if phases & (phases - 1):
            raise ValueError(
                f"phases must be 2, 4, 8… for ChanVese, not {phases}; use FuzzyRegions."
            )

    def step(self, data: Data, state: State) -> State:
        costs, offset = self.refit(data, self.decode(joined(state)))  # (3.6)
        blocks, forces = list(state.blocks), list(state.forces)
        for m in range(len(blocks)):
            slope = _slope(costs, [block.u for block in blocks], m)  # r_m of (3.7)
            blocks[m], forces[m] = self.descend(data, blocks[m], slope)  # (3.10)
        return State(tuple(blocks), tuple(forces), costs, offset)

    def encode(self, probs: Tensor) -> Tensor:
        phases = probs.shape[1]
        levels = [
            sum(probs[:, k] for k in range(phases) if _bit(k, m))
            for m in range(phases.bit_length() - 1)
        ]
        return torch.stack(levels, 1).clamp(0, 1)  # type: ignore[arg-type]

    def encode_labels(self, labels: Tensor, problem: Problem) -> Tensor:
        if problem.phases == 2:
            return labels.unsqueeze(1).to(problem.like.dtype)
        return super().encode_labels(labels, problem)

    def decode(self, u: Tensor) -> Tensor:
        if u.shape[1] == 1:
            return u
        return torch.cat([_membership(list(u.split(1, 1)), k) for k in range(2 ** u.shape[1])], 1)

    def published_start(self, problem: Problem) -> Tensor:
        count = problem.phases.bit_length() - 1
        shifts = [(5.0 * (m // 2), (10.0 * (m % 2) - 5.0) * (count > 1)) for m in range(count)]
        return torch.cat([disc(problem.like, self.radius, shift) for shift in shifts], 1)

    def probs(self, data: Data, state: State) -> Tensor:
        return both_phases(self.decode(joined(state)))

    def logits(self, data: Data, state: State) -> Tensor:
        halves = (self.unprojected(data, state) / 2).unbind(1)
        scores = [
            sum(half if _bit(k, m) else -half for m, half in enumerate(halves))
            for k in range(data.problem.phases)
        ]
        return torch.stack(scores, 1)  # type: ignore[arg-type]


def _bit(phase: int, level: int) -> bool:
    """Whether level set `level` is 1 in this phase."""
    return bool((phase ^ phase >> 1) >> level & 1)


def _membership(levels: list[Tensor], phase: int, without: int | None = None) -> Tensor:
    """The product of each u_m or 1 − u_m that makes up a phase, leaving one level set out."""
    factors = [u if _bit(phase, m) else 1 - u for m, u in enumerate(levels) if m != without]
    return math.prod(factors[1:], start=factors[0])


def _slope(costs: Tensor, levels: list[Tensor], m: int) -> Tensor:
    """The derivative of the data term with respect to level set `m`."""
    if len(levels) == 1:
        return costs
    terms = [
        (cost if _bit(k, m) else -cost) * _membership(levels, k, without=m)
        for k, cost in enumerate(costs.split(1, 1))
    ]
    return sum(terms[1:], terms[0])
