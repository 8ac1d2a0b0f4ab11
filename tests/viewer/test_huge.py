"""Results that are far too large to fuse whole."""

import copy

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.boxes import shape_of
from napari_fusion.samples import huge_focus_stack
from napari_fusion.viewer import from_layers, tiles
from tests.viewer import stacks
from tests.viewer.driving import (
    drag,
    draw,
    fuse,
    look,
    on_screen,
    open_tab,
    open_widget,
    pick,
    press,
    settle,
    wait_until,
)

CENTRE = np.array([8448, 4352])


@pytest.fixture
def huge(viewer, widget):
    """The huge sample with fewer planes, on a grid of unit pixels, and the log of its reads."""
    image, reads = stacks.watched(nf.Image(huge_focus_stack(planes=4).pixels, "ZYX"))
    stacks.add(viewer, image)
    settle(widget)
    reads.log.clear()
    return image, reads


def pixels_read(reads):
    return sum(np.prod(shape_of(box)) for box in reads.boxes())


def test_the_huge_samples_result_is_added_without_fusing_on_the_gui_thread(viewer, widget):
    image, reads = stacks.watched(huge_focus_stack())
    (source,) = stacks.add(viewer, image)
    reads.log.clear()
    fused = fuse(widget)
    assert fused.multiscale
    assert fused.data.shape == (16384, 16384)
    assert isinstance(fused.data[-1], np.ndarray)
    assert fused.data[-1].std() > 0
    np.testing.assert_array_equal(fused.extent.world, source.extent.world[:, 1:])
    assert not any(on_gui_thread for on_gui_thread, *_ in reads.log)
    assert pixels_read(reads) < image.pixels.size / 100


def test_zooming_in_fuses_only_the_tiles_in_view_and_in_the_background(viewer, widget, huge):
    image, reads = huge
    fused = fuse(widget)
    viewer.layers["stack"].visible = False
    reads.log.clear()
    reads.gate.clear()
    look(viewer, CENTRE)
    stand_in, box = on_screen(fused)
    assert fused.data_level == 0
    step = fused.data.shape[0] // fused.data[-1].shape[0]
    coarse = tuple(slice(side.start // step, side.stop // step) for side in box)
    np.testing.assert_array_equal(stand_in[::step, ::step], fused.data[-1][coarse])

    reads.gate.set()
    settle(widget)
    assert not any(on_gui_thread for on_gui_thread, *_ in reads.log)
    reached = np.array([[(side.start, side.stop) for side in b[1:]] for b in reads.boxes()])
    assert np.abs(reached - CENTRE[:, None]).max() < 1500
    np.testing.assert_array_equal(on_screen(fused)[0], nf.fuse(image).image.pixels.read(box))

    reads.log.clear()
    look(viewer, CENTRE, zoom=0.02)
    look(viewer, CENTRE)
    settle(widget)
    assert reads.boxes() == []


def test_scripts_and_copies_get_the_true_pixels(viewer, widget, huge):
    fused = fuse(widget)
    box = (slice(3000, 3064), slice(9000, 9064))
    expected = nf.fuse(huge[0]).image.pixels.read(box)
    np.testing.assert_array_equal(fused.data[0][box], expected)
    np.testing.assert_array_equal(from_layers(fused).pixels.read(box), expected)
    np.testing.assert_array_equal(copy.copy(fused.data[0])[box], expected)


def test_cancel_stops_the_tiles_and_the_cache_keeps_its_budget(viewer, widget, huge, monkeypatch):
    _, reads = huge
    fused = fuse(widget)
    viewer.layers["stack"].visible = False
    reads.gate.clear()
    look(viewer, CENTRE)
    wait_until(widget.status.cancel_button.isVisible)
    press(widget, widget.status.cancel_button)
    assert fused.data[0].tiles == {}

    reads.gate.set()
    monkeypatch.setattr(tiles, "CACHE_BYTES", 0)
    for step in (1, 2):
        look(viewer, CENTRE + 2048 * step, zoom=4)
        settle(widget)
    assert set(fused.data[0].tiles) == set(fused.data[0].in_view) != set()


def test_fusing_again_updates_a_zoomed_layer(viewer, widget, huge):
    fused = fuse(widget)
    look(viewer, CENTRE, zoom=4)
    widget.settings.live.click()
    pick(widget.settings.method, "max")
    assert fuse(widget) is fused
    shown, box = on_screen(fused)
    assert fused.data_level == 0
    np.testing.assert_array_equal(shown, huge[0].pixels.read((slice(0, 4), *box)).max(axis=0))


def test_retouching_follows_the_view_and_fuses_only_the_tiles_touched(viewer, widget, huge):
    image, _ = huge
    fused = fuse(widget)
    viewer.layers["stack"].visible = False
    look(viewer, CENTRE)
    open_tab(widget, "Retouch")
    press(widget, widget.retouch.paint)
    pick(widget.retouch.source, "plane 0")
    before = on_screen(fused)[0].copy()
    kept = dict(fused.data[0].tiles)
    drag(viewer, CENTRE, CENTRE + 20)
    settle(widget)

    shown, box = on_screen(fused)
    stroke = tuple(
        slice(c - s.start - 5, c - s.start + 5) for c, s in zip(CENTRE, box, strict=True)
    )
    plane = image.pixels.read((slice(0, 1), *box))[0]
    np.testing.assert_array_equal(shown[stroke], plane[stroke])
    assert not np.array_equal(shown[stroke], before[stroke])
    assert [c for c, tile in fused.data[0].tiles.items() if tile is not kept[c]] == [(8192, 4096)]
    assert viewer.layers["retouch"].data.size < fused.data.size / 10

    far = np.array([1000, 15000])
    look(viewer, far, zoom=4)
    wait_until(lambda: viewer.layers["retouch"].translate[0] == 0)
    press(widget, widget.retouch.undo)
    look(viewer, CENTRE)
    draw(viewer)
    settle(widget)
    np.testing.assert_array_equal(on_screen(fused)[0], before)


def test_a_closed_widget_no_longer_moves_the_retouch_layer(viewer, qtbot):
    widget = open_widget(viewer)
    stacks.add(viewer, nf.Image(huge_focus_stack(planes=2).pixels, "ZYX"))
    fuse(widget)
    look(viewer, CENTRE)
    open_tab(widget, "Retouch")
    press(widget, widget.retouch.paint)
    viewer.scene.camera.center = (0, 1000, 15000)
    viewer.window.remove_dock_widget(widget)
    viewer.layers.clear()
    qtbot.wait(400)  # Twice the delay with which the layer follows the view.
    assert not viewer.layers
    widget.deleteLater()
