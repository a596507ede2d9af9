import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent

import torchseg_var as tsv
from experiments.selective_scenes import scene
from torchseg_var.interactive import SelectionWindow

IMAGE, TRUTH, *_ = scene("touch", 0.05, size=64, width=80)
IMAGE = IMAGE[0, 0].numpy()
ON, OFF = (25, 22), (25, 42)
LEFT, MIDDLE, RIGHT = 1, 2, 3

pytestmark = pytest.mark.slow


@pytest.fixture
def window(tmp_path):
    window = SelectionWindow(IMAGE, output=tmp_path / "mask.png")
    window.figure.canvas.draw()
    yield window
    window.close()


def send(window, name, place, button=None):
    canvas = window.figure.canvas
    canvas.callbacks.process(name, MouseEvent(name, canvas, *place, button))


def drag(window, button, *points, release=True):
    first, *rest = (window.axes.transData.transform(point[::-1]) for point in points)
    send(window, "button_press_event", first, button)
    for place in rest:
        send(window, "motion_notify_event", place)
    if release:
        send(window, "button_release_event", [first, *rest][-1], button)


def press(window, key):
    canvas = window.figure.canvas
    canvas.callbacks.process("key_press_event", KeyEvent("key_press_event", canvas, key))


def push(window, name):
    place = window.buttons[name].ax.transAxes.transform((0.5, 0.5))
    for event in ("button_press_event", "button_release_event"):
        send(window, event, place, LEFT)


def test_click_correct_undo_and_save(window, tmp_path):
    blank = window.axes.images[0].get_array().copy()
    drag(window, LEFT, ON)
    merged = window.result.labels
    assert np.array_equal(merged, tsv.select(IMAGE, ON).labels)
    assert not np.array_equal(window.axes.images[0].get_array(), blank)
    drag(window, RIGHT, OFF)
    assert tsv.metrics.dice(window.result.labels, TRUTH, 1) > 0.95
    push(window, "Save")
    assert window.saved
    assert np.array_equal(tsv.io.read_mask(tmp_path / "mask.png"), window.result.labels == 1)
    push(window, "Undo")
    assert np.array_equal(window.result.labels, merged)
    assert not window.saved
    press(window, "u")
    press(window, "u")
    assert window.result is None
    assert np.array_equal(window.axes.images[0].get_array(), blank)


def test_a_drag_is_an_unbroken_stroke_and_later_marks_win(window):
    drag(window, LEFT, (25, 14), (25, 30))
    drag(window, RIGHT, (25, 30))
    expected = np.zeros(IMAGE.shape, int)
    expected[25, 14:30], expected[25, 30] = 2, 1
    assert np.array_equal(window.markers, expected)


@pytest.mark.parametrize(("tick", "live"), [(0.1, True), (1.0, False)])
def test_the_cut_follows_a_drag_if_updates_are_quick(window, monkeypatch, tick, live):
    clock = SimpleNamespace(monotonic=itertools.count(0, tick).__next__)
    monkeypatch.setattr("torchseg_var.interactive.time", clock)
    drag(window, LEFT, ON)
    drag(window, RIGHT, *[OFF] * 6, release=False)
    assert (window.result.labels[OFF] == 0) == live


def test_a_large_image_is_previewed_small_and_cut_at_full_size(monkeypatch):
    monkeypatch.setattr("torchseg_var.interactive._SHOWN_SIDE", 50)
    mask = np.ones(IMAGE.shape, bool)
    mask[-5:] = False
    window = SelectionWindow(np.where(mask, IMAGE, np.nan), background=OFF, mask=mask)
    window.figure.canvas.draw()
    drag(window, LEFT, ON)
    shown = window.axes.images[0].get_array()
    assert shown.shape == (40, 50, 3)
    assert shown[16, 14].min() // 2 > shown[16, 28].max()
    assert np.array_equal(window.result.labels, tsv.select(IMAGE, ON, OFF, mask=mask).labels)
    window.close()


def test_other_gestures_mark_nothing(window, tmp_path):
    drag(window, MIDDLE, ON)
    send(window, "button_press_event", (1, 1), LEFT)
    window.figure.canvas.widgetlock(zoom_tool := object())
    drag(window, LEFT, ON, OFF)
    window.figure.canvas.widgetlock.release(zoom_tool)
    assert not window.markers.any()
    drag(window, RIGHT, OFF)
    press(window, "enter")
    assert window.result is None
    assert "nothing to save" in window.figure.texts[-1].get_text()
    assert not (tmp_path / "mask.png").exists()


def test_what_cannot_work_is_named(window):
    with pytest.raises(OSError, match="cannot take mouse input"):
        window.show()
    with pytest.raises(ValueError, match="2-D"):
        SelectionWindow(np.zeros((5, 6, 7)))
    with pytest.raises(ValueError, match="markers"):
        SelectionWindow(IMAGE, method="rada_chen")
    with pytest.raises(ValueError, match="exact labels"):
        SelectionWindow(IMAGE, output="mask.jpg")
