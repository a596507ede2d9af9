import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

import torchseg_var as tsv
from experiments.selective_scenes import scene

IMAGE, TRUTH, POLYGON, _ = scene("touch", 0.05, size=64)
IMAGE, POLYGON = IMAGE[0, 0].numpy(), POLYGON[0].tolist()
ON, OFF = (25, 22), (25, 42)


def dot(point):
    mask = np.zeros(IMAGE.shape, bool)
    mask[point] = True
    return mask


def test_every_way_to_mark_gives_the_same_object():
    expected = tsv.select(IMAGE, [ON], [OFF]).labels
    assert tsv.metrics.dice(expected, TRUTH, 1) > 0.95
    for mark in (
        lambda point: point,
        lambda point: np.array([point]) + 0.3,
        lambda point: torch.tensor([point, point]),
        dot,
        lambda point: 255 * dot(point).astype(np.uint8),
        lambda point: Image.fromarray(dot(point)),
    ):
        assert np.array_equal(tsv.select(IMAGE, mark(ON), mark(OFF)).labels, expected)
    assert np.array_equal(tsv.select(torch.from_numpy(IMAGE), ON, OFF).labels.numpy(), expected)


def palette(indices, colours):
    picture = Image.fromarray(indices.astype(np.uint8))
    picture.putpalette([0, 0, 0, *colours])
    return picture


@pytest.mark.parametrize(
    "paint",
    [
        lambda on, off: Image.fromarray((2 * on + off).astype(np.uint8)),
        lambda on, off: Image.fromarray((255 * on + 128 * off).astype(np.uint8)),
        lambda on, off: Image.fromarray(np.uint8(255) * np.dstack([off, on, on & off])),
        lambda on, off: palette(2 * on + off, [0, 0, 255, 0, 255, 0]),
        lambda on, off: palette(on + 2 * off, [255, 255, 207, 219, 0, 0]),
    ],
    ids=["numbers", "grey", "colour", "palette", "palette with red second"],
)
def test_scribble_files(paint, tmp_path):
    paint(dot(ON), dot(OFF)).save(tmp_path / "strokes.png")
    found = tsv.select(IMAGE, tmp_path / "strokes.png").labels
    assert np.array_equal(found, tsv.select(IMAGE, ON, OFF).labels)


def test_one_file_for_each_side(tmp_path):
    for name, point in (("on.png", ON), ("off.png", OFF)):
        Image.fromarray(dot(point)).save(tmp_path / name)
    found = tsv.select(IMAGE, tmp_path / "on.png", str(tmp_path / "off.png")).labels
    assert np.array_equal(found, tsv.select(IMAGE, ON, OFF).labels)


@pytest.mark.parametrize("method", ["rada_chen", tsv.RadaChen(solver="aos")])
def test_level_sets_take_the_points_as_a_polygon(method):
    found = tsv.select(IMAGE, POLYGON, method=method, spacing=(2, 2)).labels
    assert tsv.metrics.dice(found, TRUTH, 1) > 0.93


def test_a_flat_object_of_two_levels_is_selected_whole():
    image = np.full((60, 60), 0.5)
    image[10:30, 10:50], image[30:50, 10:50] = 0.1, 0.9
    found = tsv.select(tsv.noise.gaussian(image, 0.03, seed=0), [(20, 30), (40, 30)]).labels
    assert tsv.metrics.dice(found, image != 0.5, 1) > 0.98


@pytest.mark.slow
def test_a_small_spot_in_a_large_colour_image():
    y, x = np.mgrid[:800, :800]
    spots = np.hypot(y % 40 - 10, x % 40 - 10) < 4
    image = tsv.noise.gaussian(spots[..., None] * np.array([0.6, 0.3, -0.2]), 0.05, seed=0)
    truth = np.hypot(y - 410, x - 410) < 4
    assert tsv.metrics.dice(tsv.select(image, (410, 410)).labels, truth, 1) > 0.95


def test_a_click_that_finds_nothing_is_reported():
    with pytest.warns(tsv.EmptyPhaseWarning, match="Nothing but the clicked pixels"):
        assert tsv.select(dot(ON).astype(float), ON).labels.sum() == 1


@pytest.mark.slow
def test_one_click_picks_one_coin():
    from skimage import filters, segmentation

    coins = data.coins()
    basins = segmentation.watershed(filters.sobel(coins), (coins < 30) + 2 * (coins > 150))
    truth, _ = ndimage.label(ndimage.binary_fill_holes(basins == 2))
    scores = [
        tsv.metrics.dice(tsv.select(coins, ndimage.center_of_mass(coin)).labels, coin, 1)
        for coin in (truth == index for index in range(1, truth.max() + 1))
        if coin.sum() > 500
    ]
    assert len(scores) == 24
    assert np.median(scores) > 0.97
    assert min(scores) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("zoom", [1, 3])
def test_strokes_cut_one_photo_out_of_another(grey, zoom):
    y, x = np.mgrid[:256, :300]
    truth = np.hypot(y - 128, x - 150) < 75 + 15 * np.sin(5 * np.arctan2(y - 128, x - 150))
    photo = np.where(truth[..., None], data.chelsea()[:256, :300], data.rocket()[100:356, :300])
    on = (abs(y - 128) < 2) & (abs(x - 150) < 50)
    off = abs(np.hypot(y - 128, x - 150) - 115) < 2
    photo = photo.mean(2) if grey else photo
    photo, truth, on, off = (a.repeat(zoom, 0).repeat(zoom, 1) for a in (photo, truth, on, off))
    assert tsv.metrics.iou(tsv.select(photo, on, off).labels, truth, 1) > (0.9 if grey else 0.97)


@pytest.mark.parametrize(
    ("marks", "options", "message"),
    [
        (([],), {}, "foreground marks no pixel"),
        ((None, [OFF]), {}, "foreground marks no pixel"),
        (([(3, 64)],), {}, r"foreground has the point \(3, 64\) outside"),
        ((ON, [(-1, 5)]), {}, r"background has the point \(-1, 5\) outside"),
        (([(np.nan, 5)],), {}, r"point \(nan, 5\) outside"),
        (([ON, OFF], [OFF]), {}, r"\(25, 42\) is in both"),
        (([(1, 2, 3)],), {}, r"list of \(row, column\) points"),
        ((np.ones((5, 2), bool),), {}, "mask of the image's shape"),
        ((2 * dot(ON) + dot(OFF),), {}, "several labels"),
        ((ON,), {"mask": ~dot(ON)}, "masked"),
        (([(1, 1), (5, 5), (9, 9)],), {"method": "badshah_chen"}, "is flat"),
        ((POLYGON, [OFF]), {"method": "rada_chen"}, "takes no background"),
        ((ON,), {"method": "chan_vese"}, "method must be one of"),
        ((ON,), {"method": tsv.ChanVese()}, "selective model"),
    ],
)
def test_bad_marks_are_named(marks, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tsv.select(IMAGE, *marks, **options)
