"""`FuzzyCMeans` and `FuzzyLevelSet`. Their accuracy is tested beside the Rician model's."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from torch.testing import assert_close

import torchseg_var as tsv
from torchseg_var import ops


def noisy(phases=2, std=0.08):
    image, truth = tsv.scenes.blobs((40, 48), phases)
    return torch.from_numpy(tsv.noise.gaussian(image, std, seed=0))[None, None], truth


@pytest.mark.parametrize("m", [1.5, 2.0, 3.0])
def test_memberships_meet_bezdeks_conditions(m):
    image = noisy(3, 0.04)[0]
    result = tsv.FuzzyCMeans.paper(m, phases=3, steps=100).solve(image)
    f, u = image.double().numpy().ravel(), result.probs[0].flatten(1).double().numpy()
    distances = abs(f - (u**m @ f / (u**m).sum(1))[:, None])
    expected = 1 / ((distances[:, None] / distances) ** (2 / (m - 1))).sum(1)
    assert abs(u - expected).max() < 0.01
    assert result.energy.item() == pytest.approx((u**m * distances**2).sum(), rel=1e-3)
    assert result.steps == 100


def test_the_spatial_form_weighs_by_a_box_mean():
    image = noisy()[0]
    u = tsv.FuzzyCMeans(steps=0)(image).numpy()
    u = u * scipy.ndimage.uniform_filter(u, (1, 1, 5, 5), mode="nearest")
    assert_close(tsv.FuzzyCMeans(spatial=True, steps=0)(image).numpy(), u / u.sum(1, keepdims=True))


def test_the_spatial_form_and_the_level_set_remove_ever_more_speckle():
    image, truth = noisy(std=0.2)
    models = (tsv.FuzzyCMeans(), tsv.FuzzyCMeans(spatial=True), tsv.FuzzyLevelSet())
    errors = [np.mean(model.solve(image).labels[0].numpy() != truth) for model in models]
    assert errors[2] < 0.8 * errors[1] < 0.5 * errors[0]


def test_smoothness_shortens_the_level_set():
    image = noisy(std=0.25)[0]
    rough, smooth = (tsv.FuzzyLevelSet(smoothness=s)(image).argmax(1, True) for s in (0.0, 4.0))
    assert ops.gradient(smooth).abs().sum() < ops.gradient(rough).abs().sum()


def test_gradients_stay_finite_through_a_hundred_steps_of_the_level_set():
    image = noisy()[0].requires_grad_()
    tsv.FuzzyLevelSet.paper()(image, output="logits").square().mean().backward()
    assert image.grad.isfinite().all()
    assert image.grad.any()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="phases must be 2"):
        tsv.FuzzyLevelSet(3)
    with pytest.raises(ValueError, match="fuzziness"):
        tsv.FuzzyCMeans(fuzziness=1.0)
