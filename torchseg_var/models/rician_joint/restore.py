"""The restoration subproblem of Kang's model, which `RicianSmoother` solves by itself:

    minimise  μ Σ G(Ag) + (γ / ρ) Σ log(1 + ρ|∇g|) + λ Σ (g − target)² + (δ / 2) Σ (g − g₀)².

Intensities are in units of the noise's deviation σ, and ADMM sees weights over its penalty ν.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import torch
from torch import Tensor

from torchseg_var import kernels, ops
from torchseg_var.compat import moved_names
from torchseg_var.core import Problem, Tunable, Weight, check_choice, check_count
from torchseg_var.models.rician_joint.blur import Blur
from torchseg_var.models.rician_joint.convolution import blur_spectrum
from torchseg_var.models.rician_joint.convolution_kernel import blur, blur_adjoint
from torchseg_var.models.rician_joint.likelihood import rician_cost, rician_level
from torchseg_var.models.rician_joint.likelihood_kernel import rician_split
from torchseg_var.models.rician_joint.splitting import Splitting
from torchseg_var.models.rician_joint.splitting_kernel import gradient_length, split_step

if not TYPE_CHECKING:  # which would let any misspelt name pass
    __getattr__ = moved_names(__name__)

_LEAST_NOISE = 0.005  # of the image's peak; more smooths a clean image, and less converges slowly
_DARKEST = 1e-3  # observed intensity, in units of σ, which keeps the likelihood finite
PENALTY = 225.0  # νσ²; more meets the constraints sooner, and moves g more slowly
_NOISE_SAMPLES = 1 << 13  # more estimate σ more closely, and take longer


class AdmmConstants(NamedTuple):
    """Those of the paper, for images in [0, 1]. Without them they follow from the noise."""

    nu: float  # the penalty
    delta: float  # the weight of the proximal terms
    newton: int  # the Newton steps of the likelihood's proximal map


class Setup(NamedTuple):
    """The constants of one restoration. Those of a sample are `(B, 1, …)`."""

    observed: Tensor  # f
    mask: Tensor | None
    sigma: Tensor  # in the input's units
    noise: Tensor  # σ, on a scale where the image lies in [0, 1]
    ceiling: Tensor  # of Ag and of the means
    penalty: Tensor  # νσ²
    stiffness: Tensor  # νσ² / μ
    factors: tuple[Tensor, ...]  # of A, each under a shared batch axis
    terms: Splitting
    pull: Tensor  # the share of the screen that draws g to the target, and not to g₀


class Estimate(NamedTuple):
    """The variables of a restoration."""

    g: ops.Saddle
    z: Tensor  # stands for Ag
    dual: Tensor  # of z = Ag


class Restorer(Tunable):
    """Deblurs and denoises. `RicianJoint` describes the arguments."""

    noise_std = Weight(strict=True, optional=True)
    fidelity = Weight(strict=True)
    denoising = Weight()
    concavity = Weight()

    def __init__(
        self,
        blur: Any,
        noise_std: float | None,
        *,
        fidelity: float,
        denoising: float | None,
        concavity: float,
        iterations: int,
        boundary: ops.Boundary,
        learn: Iterable[str],
        admm: AdmmConstants | None = None,
        diffusion: float = 0.0,
    ) -> None:
        super().__init__()
        self.blur = None if blur is None else Blur(blur, "blur" in learn)
        if blur is None and "blur" in learn:
            raise ValueError("To learn blur, give a kernel or a deviation to start from.")
        self.noise_std, self.fidelity, self.concavity = noise_std, fidelity, concavity
        usual = 600.0 if blur is None else 240.0
        self.denoising = usual if denoising is None else denoising
        self.iterations = check_count("iterations", iterations)
        self.boundary = check_choice("boundary", boundary, get_args(ops.Boundary))
        self.admm = admm
        self.diffusion = diffusion  # κσ² / νσ², for a term (κ / 2)|∇g|²

    def prepare(self, problem: Problem) -> Setup:
        """The constants of a restoration with λ = 0."""
        image, admm = problem.like, self.admm
        if problem.solving:
            _check_intensities(problem, admm is not None)
        factors = () if self.blur is None else self.blur.factors(problem)
        peak = ops.unsqueeze_like(image.new_ones(len(image)), image)
        if admm is None:
            low, span = kernels.robust_range(image, kernels.sample_positions(image, problem.mask))
            peak = low.amax(1, keepdim=True).relu() + span
        if self.noise_std is None:
            noise = ops.unsqueeze_like(noise_level(image / peak, problem.mask), image)
            noise = noise.clamp(min=_LEAST_NOISE)
        else:
            noise = self.noise_std / peak

        if admm is None:
            penalty, gamma, proximal = torch.full_like(noise, PENALTY), self.denoising, 0.01
        else:
            penalty, gamma = admm.nu * noise**2, self.denoising * noise
            proximal = admm.delta / admm.nu
        spectrum = ops.laplacian_spectrum(image, problem.spacing, self.boundary)
        terms = Splitting(
            weight=ops.edge_weights(image, problem.spacing, problem.mask, self.boundary),
            threshold=problem.smoothness * (gamma / penalty),
            concavity=self.concavity * noise,
            screen=torch.full_like(noise, proximal),
            spectrum=spectrum + (proximal + blur_spectrum(image, factors, self.boundary)),
            boundary=self.boundary,
            diffusion=self.diffusion,
        )
        return Setup(
            observed=(image / (noise * peak)).clamp(min=_DARKEST),
            mask=problem.mask,
            sigma=noise * peak,
            noise=noise,
            ceiling=torch.full_like(noise, 1e30) if admm is None else 1 / noise,
            penalty=penalty,
            stiffness=penalty / self.fidelity,
            factors=tuple(factor[None] for factor in factors),
            terms=terms,
            pull=torch.zeros_like(noise),
        )

    def init(self, setup: Setup) -> Estimate:
        """Start from the observed image."""
        f = setup.observed
        return Estimate(ops.Saddle.at(f), f.clamp(max=setup.ceiling), torch.zeros_like(f))

    def restore(self, setup: Setup, estimate: Estimate, target: Tensor | None = None) -> Estimate:
        """Lines 5 to 14 of Algorithm 1: a few iterations of ADMM."""
        g, z, dual = estimate
        factors, boundary = [factor[0] for factor in setup.factors], self.boundary
        newton = 2 if self.admm is None else self.admm.newton
        anchor = g.u.clone() if target is None else g.u.lerp(target, setup.pull)
        for _ in range(self.iterations):
            z, dual = rician_split(
                z,
                dual,
                blur(g.ahead, factors, boundary),
                setup.observed,
                setup.stiffness,
                setup.ceiling,
                setup.mask,
                newton,
            )
            g = split_step(g, blur_adjoint(dual, factors, boundary), anchor, setup.terms)
        return Estimate(g, z, dual)

    def energy(self, setup: Setup, g: Tensor) -> Tensor:
        """The first two terms, `(B,)`."""
        blurred = blur(g, [factor[0] for factor in setup.factors], self.boundary)
        fit = rician_cost(blurred, setup.observed)
        fit = (fit if setup.mask is None else fit * setup.mask).flatten(1).sum(1)
        return self.fidelity * fit + setup.penalty.flatten() * log_variation(g, setup.terms)


def coupled(setup: Setup, lam: Tensor) -> Setup:
    """The constants of a restoration that is drawn to a target with weight λσ² = `lam`."""
    added, terms = 2 * lam / setup.penalty, setup.terms
    terms = terms._replace(screen=terms.screen + added, spectrum=terms.spectrum + added)
    pull = added / terms.screen
    return setup._replace(terms=terms, pull=pull if setup.mask is None else pull * setup.mask)


def log_variation(u: Tensor, terms: Splitting) -> Tensor:
    """The value `(B,)` of the regulariser that `split_step` minimises."""
    length, rho = gradient_length(u, terms.weight, terms.boundary), terms.concavity.clamp(min=1e-8)
    value = (length * rho).log1p_() * (terms.threshold / rho)
    if terms.diffusion:
        value = value + terms.diffusion / 2 * length**2
    return value.flatten(1).sum(1)


def noise_level(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """σ `(B,)` of a magnitude image. Pixels that were set to zero say nothing of it."""
    measured = (image > 0).all(1, keepdim=True)
    measured = measured if mask is None else measured & mask
    box = [image.new_full((1, 7), 1 / 7)] * (image.ndim - 2)
    power = kernels.separable_filter(image * image, box)
    positions = kernels.sample_positions(image, measured, _NOISE_SAMPLES)
    return rician_level(image, power, positions, measured)


def _check_intensities(problem: Problem, published: bool) -> None:
    least = problem.like.min().item()
    if least < 0:
        raise ValueError(
            f"image has negative intensities (down to {least:g}), which a magnitude image with "
            "Rician noise cannot have; clip them at 0, or use another method."
        )
    if published and ops.masked_mean(problem.like, problem.mask).max() > 1:
        raise ValueError("image must lie in [0, 1] for the published weights; divide by its peak.")
