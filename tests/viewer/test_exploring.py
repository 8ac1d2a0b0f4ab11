"""Live preview, regions, comparing and inspecting."""

import csv

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

import napari_fusion as nf
from napari_fusion.api.presets import PRESETS
from napari_fusion.api.recipe import from_preset
from napari_fusion.core.settings import describe
from napari_fusion.methods import METHOD_NAMES
from tests.viewer import stacks
from tests.viewer.driving import (
    LEFT,
    drag,
    fuse,
    layer_of,
    look,
    open_tab,
    pick,
    press,
    settle,
    tick,
    wait_until,
)
from tests.viewer.stacks import add, banded_stack, calibrated


def box_of(layer):
    return tuple(
        slice(int(start), int(start) + length)
        for start, length in zip(layer.translate, layer.data.shape, strict=True)
    )


def test_every_job_and_method_has_its_form(widget):
    for preset in PRESETS.values():
        pick(widget.job, preset.title)
        assert widget.settings.recipe() == from_preset(preset)
    widget.settings.live.click()
    open_tab(widget, "Settings")
    for name in METHOD_NAMES:
        pick(widget.settings.method, name)
        form = widget.settings.method_form
        for parameter in describe(type(widget.settings.recipe().method)).values():
            control = form.fields[parameter.name].native
            assert parameter.doc[:15].split("'")[0] in control.toolTip()
            assert control.isVisibleTo(form) != parameter.advanced


def test_the_preview_follows_a_slider_and_equals_the_final_result(viewer, widget):
    data = banded_stack(shape=(256, 384))
    viewer.add_image(data)
    settle(widget)
    look(viewer, (100, 190), zoom=8)
    shown = []
    viewer.layers.events.inserted.connect(note := lambda event: shown.append(event.value.data))
    field = widget.settings.method_form.fields["selectivity"]
    for value in (4, 3, 2, 1):
        field.value = value
    settle(widget)
    viewer.layers.events.inserted.disconnect(note)

    expected = np.asarray(nf.fuse(data, selectivity=1).image)
    preview = viewer.layers["preview"]
    assert preview.data.size < expected.size / 4
    np.testing.assert_array_equal(preview.data, expected[box_of(preview)])
    assert np.abs(shown[0].astype(int) - preview.data).mean() < 5, "an earlier value was shown"

    look(viewer, (200, 60), zoom=8)
    settle(widget)
    assert box_of(preview)[0].start > 120
    np.testing.assert_array_equal(preview.data, expected[box_of(preview)])
    np.testing.assert_array_equal(fuse(widget).data, expected)
    assert preview not in viewer.layers


def test_the_preview_is_provisional_until_the_coarse_pass_is_done(viewer, widget):
    data = banded_stack(3, (512, 640))
    image, reads = stacks.watched(nf.Image(data))
    add(viewer, image)
    settle(widget)
    look(viewer, (250, 300), zoom=4)
    names = []
    record = lambda event: names.append(viewer.layers[-1].name)  # noqa: E731
    emitters = (viewer.layers.events.inserted, viewer.layers.events.renamed)
    for emitter in emitters:
        emitter.connect(record)
    pick(widget.settings.method, "laplacian")
    widget.settings.method_form.fields["levels"].value = "7"
    settle(widget)
    assert names == ["preview (provisional)", "preview"]
    preview = viewer.layers["preview"]
    expected = np.asarray(nf.fuse(data, "laplacian", levels=7).image)
    np.testing.assert_allclose(preview.data, expected[box_of(preview)], atol=1)

    # Coming back to settings whose pass has been run reads only the region in view.
    pick(widget.settings.method, "mean")
    settle(widget)
    reads.log.clear()
    pick(widget.settings.method, "laplacian")
    settle(widget)
    for emitter in emitters:
        emitter.disconnect(record)
    assert reads.boxes()
    assert all(box[2].stop - box[2].start < 640 for box in reads.boxes())

    look(viewer, (250, 300), zoom=16)  # Too few pixels for a draft with so many levels.
    widget.settings.method_form.fields["levels"].value = "8"
    settle(widget)
    expected = np.asarray(nf.fuse(data, "laplacian", levels=8).image)
    np.testing.assert_allclose(preview.data, expected[box_of(preview)], atol=1)
    assert widget.status.error.text() == ""


def test_an_iterative_result_improves_on_screen(viewer, widget):
    viewer.open_sample("napari-fusion", "exposure-bracket")
    for layer in viewer.layers:
        layer.data = np.asarray(layer.data)[::4, ::4]
    settle(widget)
    pick(widget.job, "Exposure series (variational)")
    drafts = []
    viewer.layers.events.inserted.connect(note := lambda event: drafts.append(event.value))
    fused = fuse(widget)
    viewer.layers.events.inserted.disconnect(note)
    assert drafts[0].name == "preview (provisional)"
    assert drafts[0] not in viewer.layers
    assert abs(drafts[0].data.mean() - fused.data.mean() / 255) < 0.1


def test_a_rectangle_limits_the_run(viewer, widget):
    image = calibrated(banded_stack())
    add(viewer, image)
    shapes = viewer.add_shapes(units="µm")
    shapes.add_rectangles(np.array([[25, 40], [44.5, 69.5]]))
    assert widget.input.within.isVisible()
    fused = fuse(widget)
    np.testing.assert_array_equal(fused.data, nf.fuse(image, region=(10, 20, 50, 80)).image)
    np.testing.assert_array_equal(fused.translate, (25, 40))
    widget.input.within.click()
    assert fuse(widget).data.shape == (96, 128)


def test_masks_come_from_labels_layers(viewer, widget):
    for name, level in (("dark", 10), ("bright", 200)):
        viewer.add_image(np.full((40, 60), level, np.uint8), name=name)
    painted = np.zeros((40, 60), np.uint8)
    painted[:, 30:] = 7
    labels = viewer.add_labels(painted, name="keep")
    settle(widget)
    widget.settings.live.click()
    pick(widget.settings.method, "mean")
    pick(widget.settings.guides.masks[1], "keep")
    np.testing.assert_array_equal(fuse(widget).data, np.where(painted, 105, 10))
    labels.fill((0, 0), 1)
    assert np.all(fuse(widget).data == 105)


def test_compare_shows_methods_side_by_side_and_adopts_one(viewer, widget, answer, tmp_path):
    data = banded_stack()
    source = viewer.add_image(data, name="=1+1")
    settle(widget)
    panel, table, zoom = widget.compare, widget.compare.table, viewer.scene.camera.zoom
    open_tab(widget, "Compare")
    tick(panel.methods, "focus", "mean", "max")
    press(widget, panel.compare)

    shown = [layer for layer in viewer.layers if layer.visible]
    assert [layer.name for layer in shown] == ["focus", "mean", "max", "focus − mean"]
    grid = viewer.canvas.grid
    assert len({grid.position(viewer.layers.index(x), viewer.layers) for x in shown}) == 4
    for layer in shown[:3]:
        np.testing.assert_array_equal(layer.data, nf.fuse(data, layer.name).image)
    pick(panel.second, "max")
    settle(widget)
    np.testing.assert_array_equal(shown[3].data, shown[0].data.astype(float) - shown[2].data)

    metric = panel.candidates.comparison.metrics[0].name
    ranked = sorted(panel.candidates.comparison.rows, key=lambda row: row.metrics[metric])
    for order in (Qt.SortOrder.AscendingOrder, Qt.SortOrder.DescendingOrder):
        table.sortByColumn(3, order)
        assert [table.item(row, 1).text() for row in range(3)] == [row.label for row in ranked]
        ranked.reverse()
    path = answer(tmp_path / "table.csv")
    press(widget, panel.save_csv)
    assert [row[0] for row in csv.reader(path.read_text().splitlines())][1:] == [
        "focus",
        "mean",
        "max",
    ]

    (row,) = (row for row in range(3) if table.item(row, 1).text() == "max")
    press(widget, table.cellWidget(row, 0))
    np.testing.assert_array_equal(layer_of(widget).data, data.max(axis=0))
    assert source.visible
    assert not grid.enabled
    assert viewer.scene.camera.zoom == pytest.approx(zoom)
    assert "mean" not in viewer.layers


def test_a_click_plots_the_sources_and_jumps_to_the_winner(viewer, widget):
    image = calibrated(banded_stack())
    add(viewer, image)
    fused = fuse(widget)
    panel, expected = widget.inspect, nf.fuse(image)
    open_tab(widget, "Inspect")
    drag(viewer, fused.data_to_world((40, 112)))
    settle(widget)
    assert panel.finding.text().startswith("At y 40, x 112: plane 3 wins")
    np.testing.assert_array_equal(panel.plot.weights, np.asarray(expected.weights)[:, 40, 112])
    assert panel.plot.sharpness.argmax() == 3
    press(widget, panel.jump)
    assert viewer.dims.point[0] == 16
    assert not fused.visible
    press(widget, panel.switch)
    assert fused.visible

    drag(viewer, fused.data_to_world((40, 10)), fused.data_to_world((60, 40)))
    settle(widget)
    assert panel.plot.weights.argmax() == 3, "dragging the view is no click"


def test_inspecting_layers_shows_the_winning_one(viewer, widget):
    names = ["<b>x</b>", "=1+1"]
    layers = [viewer.add_image(p, name=n) for p, n in zip(banded_stack(2), names, strict=True)]
    settle(widget)
    widget.settings.live.click()
    pick(widget.settings.method, "laplacian")
    fuse(widget)
    panel = widget.inspect
    open_tab(widget, "Inspect")
    drag(viewer, (40, 20))
    settle(widget)
    assert panel.plot.sharpness[0] > 2 * panel.plot.sharpness[1]
    press(widget, panel.show_button)
    assert [panel.legend.item(index).text() for index in range(2)] == names
    first = panel.legend.visualItemRect(panel.legend.item(0)).center()
    QTest.mouseClick(panel.legend.viewport(), LEFT, pos=first)
    assert [layer for layer in viewer.layers if layer.visible] == layers[:1]


def test_maps_are_shown_level_by_level(viewer, widget):
    data = banded_stack()
    viewer.add_image(data)
    fuse(widget)
    panel, expected = widget.inspect, nf.fuse(data)
    open_tab(widget, "Inspect")
    press(widget, panel.show_button)
    dominant = viewer.layers["dominant source"]
    np.testing.assert_array_equal(dominant.data, np.argmax(expected.weights, axis=0))
    for index in range(4):
        swatch = panel.legend.item(index).icon().pixmap(4).toImage().pixelColor(1, 1).getRgbF()
        colour = dominant.colormap.map((index + 0.5) / 4)[0]
        np.testing.assert_allclose(swatch, colour, atol=1 / 31)  # Xvfb has 5 bits a colour.

    pick(panel.maps, "sharpness")
    press(widget, panel.show_button)
    panel.level.stepUp()
    settle(widget)
    shown = viewer.layers["sharpness, level 1"]
    np.testing.assert_array_equal(shown.data, expected.map("sharpness", 1))
    assert panel.level.maximum() == expected.levels - 1


def test_the_surface_carries_the_picture_the_right_way_round(viewer, widget):
    data = banded_stack()
    data[:, :24, :32] = 4000
    add(viewer, calibrated(data))
    fused = fuse(widget)
    open_tab(widget, "Inspect")
    press(widget, widget.inspect.surface_button)
    surface = viewer.layers["surface"]
    heights = layer_of(widget, "depth").data
    np.testing.assert_allclose(surface.vertices[:, 0] * surface.scale[0], heights.ravel())
    assert viewer.dims.nsteps[0] == 4
    assert viewer.dims.ndisplay == 3

    viewer.scene.camera.angles = (0, 0, 0)
    viewer.fit_to_view(layers=[surface])
    canvas = viewer.screenshot(flash=False)[..., 0]
    rows, columns = np.nonzero(canvas > 250)
    assert np.median(rows) < canvas.shape[0] * 0.4
    assert np.median(columns) < canvas.shape[1] * 0.4
    viewer.dims.ndisplay = 2
    assert fused.visible
    assert not surface.visible


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_every_tab_fits_a_small_screen(viewer, widget, theme):
    viewer.theme = theme
    viewer.add_image(banded_stack(), name="a very long name " * 10)
    fuse(widget)
    for fold in widget.settings.folds.values():
        fold.toggle.click()
    area = widget.tabs.area
    for title in widget.tabs.buttons:
        open_tab(widget, title)
        wait_until(lambda: area.widget().width() >= area.widget().minimumSizeHint().width())
        assert area.widget().width() <= area.viewport().width(), title
        assert viewer.window.geometry()[2:] == (1366, 768)
        assert widget.width() < 400
        assert area.height() > 350
