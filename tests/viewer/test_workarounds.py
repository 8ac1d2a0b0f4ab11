"""These fail when napari or vispy change what viewer/workarounds.py relies on."""

import gc
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers._scalar_field.scalar_field import ScalarFieldSlicingState
from napari.settings import get_settings
from napari.utils._proxies import PublicOnlyProxy
from qtpy.QtGui import QOpenGLContext

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.viewer import layers, workarounds
from napari_fusion.viewer.tiles import TiledArray, filler
from tests.viewer import stacks
from tests.viewer.driving import drag, on_screen, wait_until


@pytest.fixture
def lazy(monkeypatch):
    """Return a function that makes pixels, an image of them that is shown in tiles, and its log."""
    monkeypatch.setattr(layers, "LARGEST_PLAIN_PLANE", 0)

    def make(axes):
        shape = (5, 16, 2000)[-len(axes) :]
        values = np.random.default_rng(0).integers(1, 255, shape, np.uint8)
        return values, *stacks.watched(nf.Image(values, axes))

    return make


@pytest.mark.parametrize("axes", ["YX", "ZYX"])
def test_only_the_canvas_gets_a_sketch_even_without_the_widget(viewer, lazy, axes):
    values, image, reads = lazy(axes)
    reads.gate.clear()
    (layer,) = stacks.add(viewer, image)
    viewer.dims.set_current_step(0, 1)
    assert not any(on_gui_thread for on_gui_thread, *_ in reads.log)
    assert not on_screen(layer)[0].any()

    seen = []
    layer.events.set_data.connect(lambda: seen.append(layer.data[0][..., :9]))
    layer.refresh()
    np.testing.assert_array_equal(seen[0], values[..., :9])
    np.testing.assert_array_equal(np.asarray(layer.data[0]), values)

    reads.gate.set()
    wait_until(lambda: filler().progress is None)
    shown, box = on_screen(layer)
    plane = (1,) * (layer.ndim - 2)
    np.testing.assert_array_equal(shown, layer.data[layer.data_level][(*plane, *box)])


def test_async_slicing_reads_one_true_plane_for_a_step(viewer, lazy):
    _, image, reads = lazy("ZYX")
    get_settings().experimental.async_ = True
    try:
        (layer,) = stacks.add(viewer, image)
        wait_until(lambda: layer.loaded and filler().progress is None)
        viewer._layer_slicer.wait_until_idle(60)
        reads.log.clear()
        viewer.dims.set_current_step(0, 4)
        wait_until(lambda: layer.loaded)
        count = len(reads.log)
        layer.refresh()
        wait_until(lambda: layer.loaded)
        assert len(reads.log) == count
    finally:
        get_settings().experimental.async_ = False
    assert {(gui, box[0].start, box[0].stop) for gui, _, box in reads.log} == {(False, 4, 5)}
    shown, box = on_screen(layer)
    np.testing.assert_array_equal(shown, layer.data[layer.data_level][(4, *box)])


def test_without_the_workaround_the_canvas_gets_the_true_pixels(viewer, monkeypatch):
    name = "_make_slice_request_internal"
    original = getattr(ScalarFieldSlicingState, name).__wrapped__
    monkeypatch.delattr(ScalarFieldSlicingState, name)
    workarounds.draw_from(TiledArray, None)
    assert not hasattr(ScalarFieldSlicingState, name)
    monkeypatch.setattr(ScalarFieldSlicingState, name, original, raising=False)
    values = stacks.banded_stack()[0]
    layer = viewer.add_image(TiledArray(ArrayPixels(values), (32, 32)))
    np.testing.assert_array_equal(on_screen(layer)[0], values)


def test_napari_cleans_up_after_a_layer_in_the_canvas_context(viewer, monkeypatch):
    canvas = viewer.window._qt_viewer.canvas._scene_canvas
    layer = viewer.add_image(np.zeros((8, 8)))
    guarded, current = vars(canvas.context)["finish"], []

    def finish():
        canvas.native.doneCurrent()
        guarded()
        current.append(QOpenGLContext.currentContext())

    monkeypatch.setattr(canvas.context, "finish", finish)
    viewer.layers.remove(layer)
    assert set(current) == {canvas.native.context()}
    workarounds.guard_removals(ViewerModel())  # With no canvas to be found, it does nothing.


def test_old_objects_are_spared_until_one_of_the_old_layers_goes(viewer, monkeypatch):
    calls = []
    monkeypatch.setattr(workarounds, "_has_spared", False)
    for name in ("freeze", "unfreeze"):
        monkeypatch.setattr(gc, name, partial(calls.append, name))
    old = viewer.add_image(np.zeros((8, 8)))
    for _ in range(2):
        workarounds.spare_old_objects(viewer)
    viewer.layers.remove(viewer.add_image(np.zeros((8, 8))))
    assert calls == ["freeze"]
    viewer.layers.remove(old)
    assert calls == ["freeze", "unfreeze"]


def test_the_brush_leaves_nothing_on_the_picture(viewer, widget):
    viewer.add_image(np.ones((64, 64)), contrast_limits=(0, 1))
    labels = viewer.add_labels(np.zeros((64, 64), np.uint8))
    labels.mode = "paint"
    drag(viewer, (20, 20), (32, 32))
    viewer.layers.remove(labels)
    picture = viewer.screenshot(flash=False)
    assert picture[tuple(slice(n // 2 - 20, n // 2 + 20) for n in picture.shape[:2])].min() == 255


def test_a_plugins_viewer_is_unwrapped(viewer):
    assert workarounds.unproxied(PublicOnlyProxy(viewer)) is viewer
    assert workarounds.unproxied(viewer) is viewer


def test_no_other_module_reaches_into_napari():
    private = re.compile(
        r"(viewer|window|layer|canvas|dims)\._[a-z]|(napari|vispy|magicgui)\b\S*\._"
    )
    modules = Path(workarounds.__file__).parent.rglob("*.py")
    found = {path.name for path in modules if private.search(path.read_text("utf-8"))}
    assert found == {"workarounds.py"}
