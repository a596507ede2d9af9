"""Each fused kernel equals the tensor function that defines it."""

import sys

import pytest
import torch
from torch.testing import assert_close

from tests.twins import both, rand
from torchseg_var import kernels, ops
from torchseg_var.kernels import labels as fused_labels
from torchseg_var.kernels import variation as fused_variation
from torchseg_var.kernels.clustering import nearest_errors, seedings
from torchseg_var.kernels.edges import squared_differences
from torchseg_var.ops import labels as tensor_labels
from torchseg_var.ops import variation as tensor_variation

GRIDS = [(37, 35), (1, 16), (9, 1), (19, 7, 18), (3, 2, 67)]


@pytest.fixture(autouse=True)
def _small_cache_blocks(monkeypatch, fused):
    module = sys.modules["torchseg_var.kernels.primal_dual"]
    monkeypatch.setattr(module, "_CACHE_BYTES", 1 << 14)
    monkeypatch.setattr(module, "_STRIP", 16)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(("constraint", "phases"), [("box", 1), ("none", 2), ("simplex", 5)])
@pytest.mark.parametrize("field", [False, True])
def test_primal_dual(grid, batch, isotropic, constraint, phases, field):
    u = rand(batch, phases, *grid)
    cost = 2 * rand(*u.shape, seed=1) - 1
    weight = 0.3 * ops.edge_weights(u, [1.0, 2.0, 1.5][: len(grid)])
    if field:
        mask = rand(batch, 1, *grid, seed=2) > 0.2
        weight = rand(batch, phases, len(grid), *grid, seed=3) * ops.edge_weights(u, None, mask)
    tau = 0.2 + rand(batch)
    options = {"isotropic": isotropic, "constraint": constraint, "quadratic": rand(batch, seed=4)}
    expected = ops.primal_dual(ops.Saddle.at(u), cost, weight, tau, 11, **options)
    start = kernels.saddle_at(u)
    found = kernels.primal_dual(start, cost, weight, tau, 11, **options)
    assert found.u is start.u, "the kernel did not run"
    assert_close(found, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("grid", [(21, 53), (9, 8, 40)])
def test_primal_dual_skips_only_what_is_outside_its_support(grid):
    support = ops.gaussian_blur(rand(2, 1, *grid), 2.0) > 0.5
    u, cost = rand(2, 3, *grid, seed=1).softmax(1), (rand(2, 3, *grid, seed=2) - 0.5) * support
    args = (cost, 0.2 * ops.edge_weights(u, None, support), torch.tensor([0.3]), 9)
    found = kernels.primal_dual(ops.Saddle.at(u), *args, constraint="simplex", support=support)
    assert_close(found, ops.primal_dual(ops.Saddle.at(u), *args, constraint="simplex"))


@pytest.mark.parametrize("grid", [(40, 75), (70, 16), (26, 11, 37)])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_passing_over_pixels_at_rest_changes_no_bit(grid, isotropic, seed):
    """A call's first iteration visits every pixel, so single iterations pass over none."""
    scores = ops.gaussian_blur(rand(2, 3, *grid, seed=seed), 5.0)
    cost = 0.5 - ops.one_hot(scores.argmax(1), 3, torch.float32)
    u = ops.one_hot(cost.argmin(1).roll((2, -3), (1, -1)), 3, torch.float32)
    args, options = (cost, ops.edge_weights(u), torch.tensor([0.2])), {"isotropic": isotropic}
    expected = ops.Saddle.at(u)
    for _ in range(30):
        before = expected.p.clone()
        kernels.primal_dual(expected, *args, 1, constraint="simplex", **options)
    assert 0.3 < (before == expected.p).float().mean() < 1, "some must rest, and some move"
    found = kernels.primal_dual(ops.Saddle.at(u), *args, 30, constraint="simplex", **options)
    assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.parametrize("phases", [2, 3, 4, 5, 8, 20])
@pytest.mark.parametrize("width", [47, 2100])
def test_the_simplex_projection_is_exact_however_many_phases_meet(phases, width):
    u = rand(1, phases, 3, width).softmax(1)
    cost = rand(*u.shape, seed=1) * 10 ** torch.linspace(-2, 1.5, width)
    args = (cost, 0.1 * ops.edge_weights(u), torch.tensor([0.3]), 3)
    found = kernels.primal_dual(ops.Saddle.at(u), *args, constraint="simplex")
    assert_close(found, ops.primal_dual(ops.Saddle.at(u), *args, constraint="simplex"))


@pytest.mark.parametrize("grid", GRIDS)
def test_filters(grid):
    image = rand(2, 3, *grid)
    taps = [rand(2, 2 * axis + 3, seed=axis) / 3 for axis in range(len(grid))]
    assert_close(kernels.separable_filter(image, taps), ops.separable_filter(image, taps))
    shared = [row[:1] for row in taps]
    assert_close(kernels.separable_filter(image, shared), ops.separable_filter(image, shared))
    spectrum = 1 + ops.laplacian_spectrum(image)
    assert_close(kernels.solve_spectral(image, spectrum), ops.solve_spectral(image, spectrum))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("count", [5, 2500, 9001])
def test_clustering(channels, count):
    points, centres = rand(2, channels, count), rand(2, 4, channels, seed=1)
    centres[:, -1] = 9
    assert torch.equal(kernels.nearest(points, centres).long(), ops.nearest(points, centres))
    assert_close(*both(nearest_errors, points, centres))
    assert_close(*both(seedings, points, 4))
    assert_close(*both(kernels.lloyd, points.double(), centres.double(), 4))


@pytest.mark.parametrize("channels", [1, 4])
def test_labels(channels):
    probs, mask = rand(2, channels, 61, 47), rand(2, 1, 61, 47, seed=1) > 0.2
    labels, other = tensor_labels.likeliest(probs, mask), tensor_labels.likeliest(1 - probs**0.5)
    assert torch.equal(fused_labels.likeliest(probs, mask), labels)
    assert torch.equal(*both(fused_labels.both_phases, probs))
    assert torch.equal(*both(fused_labels.one_hot, labels, 4, torch.float32))
    assert_close(
        fused_labels.label_change(other, labels, 4).float(),
        tensor_labels.label_change(other, labels, 4),
    )
    assert_close(
        fused_labels.label_sums(probs, labels, 4), tensor_labels.label_sums(probs, labels, 4)
    )


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("field", [False, True])
def test_variation(grid, field):
    u = (3 * rand(3, 3, *grid) - 1).clamp(0, 1)
    weight = ops.edge_weights(u, [1.0, 2.0, 1.5][: len(grid)])
    if field:
        weight = (rand(3, 1, len(grid), *grid, seed=1) - 0.2).relu()
    assert_close(
        fused_variation.total_variation(u, weight), tensor_variation.total_variation(u, weight)
    )
    args = (rand(*u.shape, seed=2), u, weight, 0.5, 0.1)
    assert_close(fused_variation.add_curvature(*args), tensor_variation.add_curvature(*args))


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("batch", [1, 3])
def test_expected_cost(phases, batch):
    probs = (3 * rand(batch, phases, 43, 31, seed=1) - 1).clamp(0, 1)
    costs = rand(*probs.shape, seed=4) - 0.3
    assert_close(
        fused_labels.expected_cost(costs, probs), tensor_labels.expected_cost(costs, probs)
    )


@pytest.mark.parametrize("grid", [(131, 140), (150, 9), (135, 3, 137)])
def test_spectral_solve_by_matrix_and_by_fft(grid):
    rhs = rand(1, 2, *grid)
    found, expected = both(kernels.solve_spectral, rhs, 1 + ops.laplacian_spectrum(rhs))
    assert_close(found, expected)
    assert torch.equal(rhs, rand(1, 2, *grid))


@pytest.mark.parametrize("grid", GRIDS)
def test_squared_differences(grid):
    assert_close(*both(squared_differences, rand(2, 3, *grid, dtype=torch.float64)))
