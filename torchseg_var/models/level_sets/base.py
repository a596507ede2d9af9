"""What the two selective level sets share: their terms, their start and the choice of solver."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.core import Model, Problem, Reach, Weight, check_choice, check_count, check_number
from torchseg_var.core.driver import converge
from torchseg_var.kernels.distances import front_distance
from torchseg_var.kernels.edges import squared_differences
from torchseg_var.kernels.labels import likeliest
from torchseg_var.models.level_sets.aos import aos_step, level_set
from torchseg_var.models.level_sets.bands import whole_grid
from torchseg_var.models.level_sets.energy import Data, Region, fit_energy, fit_force
from torchseg_var.models.level_sets.fixed_point import LENGTH_SHARE, fixed_point_cycle, heaviside
from torchseg_var.models.level_sets.length_kernel import smooth_length
from torchseg_var.models.level_sets.multilevel import band_around, cycle
from torchseg_var.models.level_sets.neighbours import large_neighbours
from torchseg_var.models.level_sets.polygons import fill_polygon
from torchseg_var.ops.labels import both_phases, front_logit
from torchseg_var.ops.resampling import coarsen

SolverName = Literal["aos", "pyramid", "multilevel", "band"]
Update = Literal["search", "fixed_point"]

MU = 2.0  # the weight of the length at a smoothness of 1
_COARSEST = 128  # the shorter side at which a pyramid ends; smaller is faster, and loses thin gaps
# The factor on the tolerance for a grid that only gives the next its start. More saves steps there,
# and leaves more to the finer grid.
_ROUGH = 10
# The pixels that a polygon must keep on a grid for the solution there to count. Fewer give small
# objects a coarse start too, on which they may vanish.
_SMALLEST = 200


class State(NamedTuple):
    u: Tensor  # (B, 1, H, W)
    barred: Tensor | None = None  # (B, 1, H, W): the pixels that the front may not enter
    phi: Tensor | None = None  # the level set of the fixed-point update, of which u is H(φ)


class SelectiveLevelSet(Model[Data, State]):
    """A front that starts on `polygon=` and descends to the outline of the object under it.

    Args:
        solver: `"aos"` follows the gradient flow, and `"pyramid"` does so from coarse to fine.
            `"multilevel"` moves blocks of every size and never raises the energy. `"band"` does
            that on the pixels near the front alone, and is by far the fastest.
        smoothness: A factor on the length term. Raise it for a smoother outline.
        edges: Raise it to make the outline cheaper along the image's edges.
        local: Whether the two means come from the band alone, so that the far background does not
            count. It needs `solver="band"`.
        band_width: How far from the front the band reaches, in pixels: by default 8, or for
            `local` without `coarse_start` an eighth of the image. Narrower gaps may be jumped.
        balloon: An outward push for `"aos"` and `"pyramid"`; a negative one pulls inwards.
        coarse_start: Whether to start from the solution at half the size, down to a shorter side of
            128; by default for `"pyramid"` and `"band"`. Coarse grids lose thin gaps.
        iterations: The passes over each level in a cycle of `"multilevel"` or `"band"`.
        learn: The weights to make parameters.
        steps: The steps of `forward` on each grid: by default 60 of AOS, or 6 cycles.
        **options: `backward`, `backward_steps` and `backend`, as for every model.
    """

    smoothness = Weight()
    edges = Weight()
    unsupported = dict.fromkeys(
        ("markers", "mask", "spacing", "image=None"), "use ConvexSelective, with markers="
    ) | {"image=None": "its edges and means come from the image"}
    ordered = False
    crops_to_mask = False  # they take no mask
    local = False
    empty_advice = "draw the polygon closer to the outline, lower smoothness or try local=True"
    beta = 1e-4  # under the length's square root; more is smoother to descend, and blurs the front
    update: Update = "search"
    epsilon = 1.0  # the width of H in the fixed-point update; more lets it reach other objects

    def __init__(
        self,
        *,
        solver: SolverName = "band",
        smoothness: float = 1.0,
        edges: float = 10.0,
        local: bool = False,
        band_width: int | None = None,
        balloon: float = 0.0,
        coarse_start: bool | None = None,
        iterations: int = 1,
        learn: str | Iterable[str] = (),
        steps: int | None = None,
        **options: Any,
    ) -> None:
        flows = check_choice("solver", solver, get_args(SolverName)) in ("aos", "pyramid")
        super().__init__(2, steps=(60 if flows else 6) if steps is None else steps, **options)
        for name, given, solvers in (
            ("local", local, ["band"]),
            ("band_width", band_width is not None, ["band"]),
            ("balloon", balloon != 0, ["aos", "pyramid"]),
            ("iterations", iterations != 1, ["multilevel", "band"]),
            ('update="fixed_point"', self.update == "fixed_point", ["multilevel", "band"]),
            ("coarse_start=False", coarse_start is False, ["aos", "multilevel", "band"]),
        ):
            if given and solver not in solvers:
                raise ValueError(f"{name} needs a solver among {solvers}, not {solver!r}.")
        self.solver, self.flows, self.local = solver, flows, local
        self.smoothness, self.edges = smoothness, edges
        self.band_width = None if band_width is None else check_count("band_width", band_width)
        self.balloon = check_number("balloon", balloon, -1.0, 1.0)
        self.coarse_start = solver in ("pyramid", "band") if coarse_start is None else coarse_start
        self.iterations = check_count("iterations", iterations)
        self.check_every, self.max_steps = (10, 1000) if flows else (1, 100)
        self.learn(learn)

    @classmethod
    def _from_paper(
        cls,
        solver: SolverName,
        mu: float,
        eta: float,
        beta: float,
        gamma: int | None,
        alpha: float,
        t: int,
        update: Update,
        epsilon: float | None,
        **options: Any,
    ) -> Self:
        settings = {
            "beta": check_number("beta", beta, strict=True),
            "update": check_choice("update", update, get_args(Update)),
        }
        if update == "fixed_point" and options.get("coarse_start"):
            raise ValueError('update="fixed_point" works on one grid; omit coarse_start.')
        if epsilon is not None:
            if update != "fixed_point":
                raise ValueError('epsilon is the width of H in update="fixed_point"; omit it.')
            settings["epsilon"] = check_number("epsilon", epsilon, strict=True)
        options.setdefault("coarse_start", solver == "pyramid")
        return cls(
            solver=solver,
            smoothness=check_number("mu", mu) / MU,
            edges=check_number("eta", eta),
            band_width=gamma,
            balloon=alpha,
            iterations=t,
            paper_settings=settings,
            **options,
        )

    def attract(self, g: Tensor, polygon: Tensor) -> Tensor:
        """G, from a multiple of the edge indicator g, which it may overwrite, and the corners."""
        return g

    def stiffness(self, area: Tensor) -> Tensor | None:
        """The factor on the squared difference from the polygon's `area`, if there is one."""
        return None

    def make_problem(
        self, image: Tensor | None, *, solving: bool = False, **inputs: Any
    ) -> Problem:
        problem, name = super().make_problem(image, solving=solving, **inputs), type(self).__name__
        if problem.ndim != 2:
            raise ValueError(f"{name} needs a 2-D image; use ConvexSelective for volumes.")
        if problem.polygon is None or problem.polygon.shape[1] < 3:
            raise ValueError(
                f"{name} needs a polygon: three or more points in order on the object."
            )
        if solving:
            _check_corners(problem.polygon, problem.like.shape[2:])
        return problem

    @property
    def host_pixels(self) -> float:
        return torch.inf  # Its tensor form loops over levels, colours and lines.

    def prepare(self, problem: Problem) -> Data:
        assert problem.polygon is not None
        image, corners, grid = problem.like, problem.polygon.detach(), problem.like.shape[2:]
        polygon = fill_polygon(corners, grid).to(image.dtype)
        mean = ops.masked_mean(image)
        blurred = kernels.separable_filter(image, ops.gaussian_taps(image, 1.0))
        contrast = self._contrast(image, mean, blurred, polygon)
        rows, columns = squared_differences(blurred).unbind(2)
        roughness = (rows + columns).mul_(self.edges / contrast**2).add_(1)  # 1 / g
        area = polygon.flatten(1).sum(1, keepdim=True).clamp(min=1)
        mu = MU * (LENGTH_SHARE if self.update == "fixed_point" else 1)
        searches = not self.flows and self.update == "search"
        listed = searches and not (self.solver == "band" and problem.solving)
        return Data(
            problem,
            (image - mean).div_(contrast).flatten(2),
            None if problem.logits is None else -problem.logits.diff(dim=1).flatten(2),
            self.attract(mu * problem.smoothness / roughness, corners),
            self.attract(self.balloon / roughness, corners) if self.balloon else None,
            polygon,
            area,
            self.stiffness(area),
            whole_grid(grid, image.device) if listed else None,
        )

    def init(self, data: Data) -> State:
        problem, grid = data.problem, data.polygon.shape[2:]
        if self.update == "fixed_point":
            inside = data.polygon if problem.init is None else problem.init[:, 1:] > 0.5
            return self._at(level_set(inside.to(data.z.dtype)))
        if problem.init is not None:
            return State(problem.init[:, 1:].clamp(0, 1))
        if not self.coarse_start or min(grid) <= _COARSEST:
            return State(data.polygon.clone())
        coarse = self.prepare(_halved(problem))
        rough = self._descend(coarse)
        u = F.interpolate(rough, grid, mode="nearest-exact")
        lost = ops.unsqueeze_like(coarse.area < _SMALLEST, u)
        u = u.lerp_(data.polygon, lost.to(u.dtype))
        if self.flows or not problem.solving or coarse.stiffness is None:
            return State(u)
        width = self._width(rough) if self.local else None
        barred = large_neighbours(coarse, rough, local_width=width) & ~lost
        return State(u, F.interpolate(barred.byte(), grid, mode="nearest-exact").bool())

    def step(self, data: Data, state: State) -> State:
        if self.flows:
            return State(aos_step(data, state.u))
        options: dict[str, Any] = {
            "width": self._width(state.u),
            "local": self.local,
            "beta": self.beta,
            "iterations": self.iterations,
        }
        if state.phi is not None:
            return self._at(fixed_point_cycle(data, state.phi, epsilon=self.epsilon, **options))
        return state._replace(u=cycle(data, state.u, barred=state.barred, **options))

    def reach(self, data: Data) -> Reach:
        return Reach(opening_steps=1, unsettled="where its front ends depends on the way there")

    def energy(self, data: Data, state: State) -> Tensor:
        u, z = state.u.flatten(1), data.z
        energy = smooth_length(state.u, data.weight, self.beta)
        if data.opinion is not None:
            energy = energy + (data.opinion[:, 0] * u).sum(1)
        if data.stiffness is not None:
            energy = energy + (data.stiffness * (u.sum(1, keepdim=True) - data.area) ** 2)[:, 0]
        if not self.local:
            return energy + fit_energy(z, Region.of(z, u), Region.whole(z))
        band = band_around(data, state.u, self._width(state.u))
        free = band.movable.to(z.dtype)
        z, u = ops.take(z, band.position) * free[:, None], u.gather(1, band.position) * free
        return energy + fit_energy(z, Region.of(z, u), Region.of(z, free))

    def labels(self, data: Data, state: State) -> Tensor:
        return likeliest(state.u)

    def probs(self, data: Data, state: State) -> Tensor:
        return both_phases(state.u)

    def logits(self, data: Data, state: State) -> Tensor:
        phi = level_set(state.u) if state.phi is None else state.phi
        half = front_logit(phi, -self._force(data, state.u).view_as(phi)) / 2
        return torch.cat([-half, half], 1)

    def _at(self, phi: Tensor) -> State:
        return State(heaviside(phi, self.epsilon), phi=phi)

    def _force(self, data: Data, u: Tensor) -> Tensor:
        """The data's cost `(B, pixels)` of calling each pixel object."""
        members, both = u.flatten(1), Region.whole(data.z)
        if self.local and (width := self._width(u)):
            near = (front_distance(u > 0.5, u.dtype) <= width).flatten(1).to(u.dtype)
            members, both = members * near, Region.of(data.z, near)
        return fit_force(data.z, data.opinion, Region.of(data.z, members), both)

    def _width(self, like: Tensor) -> int | None:
        """γ. Local means on a single grid need a band that reaches from polygon to background."""
        if self.solver != "band" or self.band_width is not None:
            return self.band_width
        return max(8, min(like.shape[2:]) // 8) if self.local and not self.coarse_start else 8

    def _contrast(self, image: Tensor, mean: Tensor, blurred: Tensor, polygon: Tensor) -> Tensor:
        """How far the object is from its background, `(B, 1, 1, 1)`: the unit of all weights."""
        z = image.flatten(2)
        inside = Region.of(z, polygon.flatten(1))
        if self.local:
            # A ring around the polygon is partly object, so weigh each pixel by its own gap.
            width = (inside.size.sqrt() / 4).clamp(min=self._width(image)).unsqueeze(3)
            ring = (front_distance(polygon > 0, z.dtype) <= width) * (1 - polygon)
            gaps = ((blurred.flatten(2) - inside.mean) ** 2).sum(1) * ring.flatten(1)
            square = (gaps * gaps).sum(1) / gaps.sum(1).clamp(min=1e-30)
        else:
            outside = (z.shape[2] - inside.size).clamp(min=1) / z.shape[2]
            square = (((inside.mean - mean.flatten(2)) / outside) ** 2).sum((1, 2))
        _, span = kernels.robust_range(image, kernels.sample_positions(image))
        return ops.unsqueeze_like(square, span).maximum((0.02 * span) ** 2).sqrt()

    def _descend(self, data: Data) -> Tensor:
        """The u that a coarser grid arrives at."""
        if not data.problem.solving:
            return self.advance(data, self.init(data), self.steps).u
        rule, tol = self.stopping_rule("labels", data.problem)
        return converge(
            self,
            data,
            data.polygon,
            rule=rule,
            finish=lambda _, state: state.u,
            preview=self.probs,
            tol=_ROUGH * tol,
            max_steps=self.max_steps,
            callback=None,
        ).output


def _halved(problem: Problem) -> Problem:
    assert problem.polygon is not None
    fine = problem.like.shape[2:]
    grid = [(size + 1) // 2 for size in fine]
    corners = [(problem.polygon[..., i] + 0.5) * (grid[i] / fine[i]) - 0.5 for i in range(2)]
    return problem._replace(
        image=coarsen(problem.like, grid),
        smoothness=coarsen(problem.smoothness, grid),
        logits=None if problem.logits is None else coarsen(problem.logits, grid),
        polygon=torch.stack(corners, 2),
    )


def _check_corners(polygons: Tensor, grid: torch.Size) -> None:
    for sample, corners in enumerate(polygons.cpu().double()):
        for row, column in corners.tolist():
            if not (-0.5 <= row <= grid[0] - 0.5 and -0.5 <= column <= grid[1] - 0.5):
                raise ValueError(
                    f"polygon has the point ({row:g}, {column:g}) outside the image of shape "
                    f"{tuple(grid)}; points are (row, column)."
                )
        straight = torch.linalg.svdvals(corners - corners.mean(0))[-1] < 1e-3
        corners = corners - corners.amin(0).floor()
        if straight or not fill_polygon(corners[None], (corners.amax(0) + 2).long().tolist()).any():
            raise ValueError(
                f"polygon of sample {sample} is flat: it holds no pixel. Spread its points round "
                "the object's outline."
            )
