"""`segment` with nothing set, on images that are not a few even regions under white noise."""

import io

import numpy as np
import pytest
import skimage
from PIL import Image
from scipy import ndimage

import torchseg_var as tsv
from tests.fields import balls, hazy, noise
from torchseg_var.metrics import dice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CELLS = balls((200, 220), 30)


def cells(background, contrast):
    return background + contrast * CELLS + noise(CELLS.shape, 5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("height", [400, 5000])
def test_rare_objects_beside_a_mottled_background(sign, height):
    spots = balls((240, 240), 3, (3, 4), seed=2)
    image = sign * (height * spots + noise(spots.shape, 20, grain=8) + noise(spots.shape, 10, 1))
    assert dice(tsv.segment(image).labels == (sign > 0), spots) > 0.95


def test_one_very_bright_cell_gets_a_phase_and_hot_pixels_do_not():
    image, bright = cells(100, 40), np.zeros_like(CELLS)
    bright[50:58, 60:68] = True
    labels = tsv.segment(image + ndimage.gaussian_filter(3000.0 * bright, 0.4), 3).labels
    assert dice(labels == 2, bright) > 0.95
    assert dice(labels == 1, CELLS & ~bright) > 0.95
    image[::61, ::67] = 60000
    assert dice(tsv.segment(image).labels, CELLS) > 0.97


@pytest.mark.parametrize("sign", [1, -1])
def test_shading_is_levelled_and_phases_still_run_from_dark_to_bright(sign):
    result = tsv.segment(sign * hazy(CELLS, haze=2))
    assert dice(result.labels == (sign > 0), CELLS) > 0.95
    assert result.means[0] < result.means[1]


@pytest.mark.parametrize("shading", [0.0, 0.4])
def test_the_empty_space_around_a_mask_changes_nothing(shading):
    image, truth = tsv.scenes.blobs((160, 160), 3, scale=8)
    image = tsv.noise.gaussian(image * np.linspace(1 - shading, 1 + shading, 160), 0.02, seed=0)
    image, mask = np.pad(image, 1), np.pad(np.ones(image.shape, bool), 1)
    margins, box = ((7, 300), (90, 0)), np.s_[7:-300, 90:]
    close = tsv.segment(image, 3, mask=mask)
    wide = tsv.segment(np.pad(image, margins), 3, mask=np.pad(mask, margins))
    assert dice(close.labels[1:-1, 1:-1], truth) > 0.97
    assert np.array_equal(wide.labels, np.pad(close.labels, margins, constant_values=-1))
    assert wide.probs[:, *box] == pytest.approx(close.probs, abs=1e-4)
    assert wide.probs[:, 0] == pytest.approx(1 / 3)


@pytest.mark.parametrize("phases", [2, 3])
def test_an_empty_mask_is_refused_by_name(phases):
    with pytest.raises(ValueError, match="mask is empty"):
        tsv.segment(cells(100, 50), phases, mask=np.zeros(CELLS.shape, bool))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("settings", [{}, {"objects": "bright", "object_size": 32}])
@pytest.mark.parametrize("value", [-3e38, 1e20, 3e38])
def test_a_pixel_near_the_limit_of_float32_raises_no_warning(settings, value):
    image = cells(100, 50).astype(np.float32) / 255
    image[5, 5] = value
    assert dice(tsv.segment(image, **settings).labels, CELLS) > 0.97


def test_shading_is_levelled_for_three_phases():
    image, truth = tsv.scenes.blobs((160, 160), 3, scale=8)
    shaded = tsv.noise.gaussian(image * np.linspace(0.6, 1.4, 160), 0.02, seed=0)
    result = tsv.segment(shaded, 3)
    assert dice(result.labels, truth) > 0.97
    assert result.restored is None
    assert result.means == pytest.approx(
        [shaded[result.labels == k].mean() for k in range(3)], 1e-4
    )


def test_the_coins_lie_apart():
    sizes = np.bincount(ndimage.label(tsv.segment(skimage.data.coins()).labels)[0].ravel())[1:]
    assert (sizes > 500).sum() == 24
    assert sizes.max() < 4000


@pytest.mark.parametrize("method", ["auto", tsv.FuzzyRegions(fit=tsv.BiasField())])
def test_the_shaded_margin_of_a_page_is_paper(method):
    page = skimage.data.page()
    ink = page < skimage.filters.threshold_sauvola(page, 25)
    assert dice(tsv.segment(page, method=method).labels == 0, ink) > 0.7


@pytest.mark.parametrize("kind", ["enlarged", "compressed", "filtered"])
def test_correlated_noise(kind):
    image, truth = tsv.scenes.shapes(128 if kind == "enlarged" else 384)
    if kind == "enlarged":
        image = ndimage.zoom(tsv.noise.gaussian(image, 0.25, seed=1), 3, order=1)
        truth = ndimage.zoom(truth, 3, order=0)
    elif kind == "compressed":
        pixels = 255 * (image + noise(image.shape, 0.3)).clip(0, 1)
        Image.fromarray(pixels.astype("u1")).save(file := io.BytesIO(), "JPEG", quality=10)
        image = Image.open(file)
    else:
        image = image + noise(image.shape, 0.15, grain=1.5)
    assert dice(tsv.segment(image).labels, truth) > 0.95


@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize("kind", ["padding", "one side", "rotation", "round field"])
def test_a_constant_border_is_background(kind, channels):
    image, truth = cells(180, -60), CELLS
    if kind == "rotation":
        image, truth = (ndimage.rotate(x, 12, order=0) for x in (image, truth))
    elif kind == "round field":
        inside = np.hypot(*np.ogrid[-100:100, -110:110]) < 105
        image, truth = image * inside, truth & inside
    else:
        image, truth = (np.pad(x, 20 if kind == "padding" else (0, 40)) for x in (image, truth))
    image = image[..., None] * (1, 0.8, 0.6) if channels else image
    with pytest.warns(UserWarning, match="constant border"):
        assert dice(tsv.segment(image).labels == 0, truth) > 0.95


@pytest.mark.parametrize("objects", [None, "bright"])
def test_a_scale_bar_is_not_an_object(objects):
    image, truth = cells(20, 40), CELLS.copy()
    image[185:190, 140:200], truth[185:190, 140:200] = 255, False
    with pytest.warns(UserWarning, match="scale bar"):
        labels = tsv.segment(image, objects=objects).labels
    assert dice(labels, truth) > 0.95
    assert not labels[185:190, 140:200].any()


@pytest.mark.parametrize("shape", ["disc", "square"])
def test_a_noisy_object_on_a_blank_background_is_not_a_scene_in_a_frame(shape):
    y, x = np.ogrid[-64:64, -64:64]
    truth = np.hypot(y, x) < 40 if shape == "disc" else np.maximum(abs(y), abs(x)) < 40
    assert np.array_equal(tsv.segment(truth * (100 + noise(truth.shape, 5))).labels, truth)


def test_a_saturated_corner_is_part_of_the_scene():
    corner = np.indices(CELLS.shape).sum(0) < 70
    labels = tsv.segment(np.where(corner, 255, cells(100, 120))).labels
    assert dice(labels, CELLS | corner) > 0.98


def test_several_phases_are_reported_in_noise_but_not_for_faint_boundaries():
    image, truth = tsv.scenes.blobs((40, 44, 48), 3, scale=2)
    assert dice(tsv.segment(tsv.noise.gaussian(image, 0.05, seed=0), 3).labels, truth) > 0.95
    with pytest.warns(tsv.PoorFitWarning):
        tsv.segment(noise((40, 44, 48), 1, grain=2), 3)


def test_a_named_method_takes_the_image_as_it_is():
    image = np.pad(cells(180, -40), 30)
    assert np.array_equal(tsv.segment(image, method="chan_vese").labels, image > 0)


@pytest.mark.parametrize("grain", [0, 2])
def test_an_empty_field_is_reported(grain):
    with pytest.warns(tsv.PoorFitWarning, match="Nothing stands out"):
        assert not tsv.segment(100 + noise((128, 140), 10, grain=grain)).labels.any()


@pytest.mark.parametrize("method", ["chan_vese", "fuzzy_c_means"])
def test_an_outline_through_shading_is_reported_with_what_to_try(method):
    with pytest.warns(tsv.PoorFitWarning, match="objects=.*object_size=") as caught:
        labels = tsv.segment(hazy(CELLS), method=method).labels
    assert dice(labels, CELLS) < 0.5
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("corrupt", "level"),
    [
        (tsv.noise.gaussian, 0.4),
        (tsv.noise.rician, 0.2),
        (tsv.noise.salt_and_pepper, 0.6),
        (tsv.noise.random_valued, 0.5),
    ],
)
def test_a_right_mask_under_heavy_noise_gets_no_warning(corrupt, level):
    image, truth = tsv.scenes.shapes(256)
    assert dice(tsv.segment(corrupt(image, level, seed=0)).labels, truth) > 0.93
