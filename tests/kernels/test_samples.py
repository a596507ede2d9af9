"""The CPU's readings of a sample equal the tensor functions that define them."""

import pytest
import torch
from torch.testing import assert_close

from tests.twins import both, rand
from torchseg_var import kernels, ops
from torchseg_var.core.scaling import MARGIN, normalize
from torchseg_var.kernels import statistics
from torchseg_var.kernels.ranks import order_statistics
from torchseg_var.terms import Adaptive
from torchseg_var.terms.readings_kernel import read_regions

pytestmark = pytest.mark.usefixtures("fused")
GRIDS = [(37, 35), (1, 16), (9, 1), (19, 7, 18), (1, 5, 6), (3, 1, 67)]


@pytest.fixture(params=[(1, False), (1, True), (3, False), (3, True)], ids=str)
def scene(request, grid):
    batch, masked = request.param
    image = rand(batch, 2, *grid)
    mask = rand(batch, 1, *grid, seed=1) > 0.2 if masked else None
    return image, ops.sample_positions(image, mask), mask


@pytest.mark.parametrize("grid", GRIDS)
def test_the_sample_and_its_neighbours(scene, grid):
    image, positions, mask = scene
    assert torch.equal(kernels.sample_positions(image, mask), positions)
    assert torch.equal(*both(kernels.sample_positions, image, mask, 7))
    assert torch.equal(*both(kernels.ring, image, positions))
    assert torch.equal(*both(kernels.extremes, image))
    assert_close(*both(statistics.unravel, positions, grid))
    assert_close(*both(statistics.gradient_at, image, positions, (1.0, 2.0, 1.5)[: len(grid)]))


@pytest.mark.parametrize("grid", GRIDS)
def test_range_and_noise(scene):
    image, positions, mask = scene
    assert_close(*both(statistics.variance_and_noise, image, positions, mask))
    for values in (image, torch.ones_like(image)):
        assert_close(*both(kernels.robust_range, values, positions), atol=0, rtol=0)


@pytest.mark.parametrize("grid", GRIDS)
def test_the_readings_of_a_survey(scene):
    image, positions, mask = scene
    labels = (3 * image[:, 0]).int()  # The fourth phase is empty.
    with_hot_pixels = image.masked_fill(image > 0.9, 1 + MARGIN)
    assert_close(*both(read_regions, with_hot_pixels, labels, positions, 4, mask))


@pytest.mark.parametrize("phases", [None, 2, 4])
@pytest.mark.parametrize("noise", [0.0, 0.05, 0.5])
@pytest.mark.parametrize("contrast", [0.0, 1.0])
@pytest.mark.parametrize("spot", [0.0, 0.7, 1.8, 2.3, 4.5, -30.0])
def test_the_first_look_misses_no_rare_object(phases, noise, contrast, spot):
    image = noise * rand(1, 1, 90, 90) + contrast * torch.linspace(0, 1, 90)
    image[..., 40:43, 40:43] += spot
    assert_close(*both(normalize, image, None, None, phases))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [1, 16, 101])
def test_order_statistics(dtype, count):
    values = (rand(2, 3, count, dtype=dtype) - 0.5) * 10 ** (60 * rand(2, 3, count, seed=1) - 30)
    values[0, 0], values[0, 1, 0], values[0, 2, 0] = values[0, 0].sign(), torch.inf, -torch.inf
    assert torch.equal(order_statistics(values, range(count)), values.sort().values)


@pytest.mark.parametrize("impulses", [0.0, 0.002, 0.3])
def test_the_adaptive_table(impulses):
    fit = Adaptive()
    means = rand(3, 4, 2, 1)
    counts = 1000 * ((-(((fit.levels - means) / 0.08) ** 2)).exp() + impulses)
    counts[0, 0] = counts[1] = 0
    assert_close(*both(fit.table, counts), atol=1e-4, rtol=1e-4)
