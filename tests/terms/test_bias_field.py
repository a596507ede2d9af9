import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchseg_var as tsv
from experiments.rician_data import shading
from torchseg_var import ops
from torchseg_var.terms.bias_field.fit import field_from_pairs, field_from_phases


def unit(field, mask=True):
    """The field, scaled to a geometric mean of 1."""
    return field / np.exp(np.log(field).mean(where=mask))


@pytest.mark.parametrize("grid", [(40, 56), (14, 18, 16)])
def test_a_polynomial_field_is_recovered(grid):
    image, truth = tsv.scenes.blobs(grid, 3, scale=4)
    y, *_, x = np.meshgrid(*[np.linspace(-1, 1, n) for n in grid], indexing="ij")
    field = unit(np.exp(0.1 * x - 0.1 * y**2 + 0.05 * x * x * y))
    shaded = torch.from_numpy(image * field)[None, None]
    members = ops.one_hot(torch.from_numpy(truth)[None], 3, torch.float64)
    assert_close(
        field_from_phases(shaded, members, None, 3)[0, 0].numpy(), field, atol=3e-3, rtol=0
    )


def test_pairs_find_the_field_without_labels():
    image, field = tsv.scenes.shapes()[0], shading((128, 128), "ramp", 0.5)
    found = field_from_pairs(torch.from_numpy(image * field)[None, None], None, 3)
    assert abs(found[0, 0].numpy() / unit(field) - 1).mean() < 0.01


@pytest.mark.parametrize("model", [tsv.ChanVese, tsv.FuzzyRegions])
@pytest.mark.parametrize(("kind", "depth"), [("ramp", 0.7), ("coil", 0.6), ("waves", 0.5)])
@pytest.mark.parametrize(("low", "high"), [(0.3, 0.7), (0.7, 0.3)])
def test_strong_shading(model, kind, depth, low, high):
    image, truth = tsv.scenes.shapes(low=low, high=high)
    field, truth = shading(image.shape, kind, depth), truth if low < high else 1 - truth
    shaded = tsv.noise.gaussian(image * field, 0.05, seed=1)
    result = tsv.segment(shaded, method=model(fit=tsv.BiasField()))
    assert tsv.metrics.iou(tsv.segment(shaded, method=model()).labels, truth, "mean") < 0.99
    assert tsv.metrics.iou(result.labels, truth, "mean") > 0.99
    assert abs(result.bias_field / unit(field) - 1).mean() < 0.04
    assert_close(result.restored * result.bias_field, shaded)


@pytest.mark.parametrize("phases", [2, 3, 5])
def test_an_even_image_gets_an_even_field(phases):
    image, truth = tsv.scenes.shapes(phases=phases, low=0.2, high=0.9)
    model = tsv.FuzzyRegions(phases, fit=tsv.BiasField())
    result = tsv.segment(tsv.noise.gaussian(image, 0.04, seed=0), method=model)
    assert tsv.metrics.dice(result.labels, truth) > 0.99
    assert abs(result.bias_field - 1).mean() < 0.015


@pytest.mark.filterwarnings("error::torchseg_var.PoorFitWarning")
def test_a_masked_volume_in_counts():
    image, truth = tsv.scenes.blobs((40, 48, 44), 3, scale=3, low=300, high=900)
    mask = sum((x / len(x.ravel()) - 0.5) ** 2 for x in np.ogrid[:40, :48, :44]) < 0.2
    field = shading(image.shape, "coil", 0.3, mask)
    shaded = tsv.noise.rician(image * field, 50, seed=0) * mask
    result = tsv.segment(shaded, method=tsv.FuzzyRegions(3, fit=tsv.BiasField()), mask=mask)
    assert tsv.metrics.dice(result.labels, np.where(mask, truth, -1)) > 0.98
    assert abs(result.bias_field / unit(field, mask) - 1)[mask].mean() < 0.015
    assert not result.restored[~mask].any()
    assert_close(result.means / result.means[0], np.float32([1, 2, 3]), atol=0.08, rtol=0)


def test_colour_shares_one_field():
    _, truth = tsv.scenes.shapes()
    colours = np.float32([[0.2, 0.4, 0.3], [0.7, 0.5, 0.3]])[truth]
    shaded = tsv.noise.gaussian(
        colours * shading(truth.shape, "coil", 0.6)[..., None], 0.03, seed=0
    )
    result = tsv.segment(shaded, method=tsv.ChanVese(fit=tsv.BiasField()))
    assert tsv.metrics.dice(result.labels, truth) > 0.99
    assert result.bias_field.shape == shaded.shape
    assert (result.bias_field == result.bias_field[..., :1]).all()


def test_a_single_pixel_has_a_flat_field():
    with pytest.warns(tsv.EmptyPhaseWarning):
        result = tsv.segment(np.ones((1, 1)), method=tsv.ChanVese(fit=tsv.BiasField()))
    assert result.bias_field == 1


def test_the_degree_is_checked():
    with pytest.raises(ValueError, match="degree"):
        tsv.BiasField(0)
