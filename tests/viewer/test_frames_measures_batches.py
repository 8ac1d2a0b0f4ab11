"""The frames, measuring and batches, with the mouse in a real window."""

import csv
import gc

import numpy as np
import pytest
from qtpy.QtCore import QPoint
from qtpy.QtTest import QTest

import napari_fusion as nf
from tests.terraces import stack_of, terrace
from tests.viewer.driving import (
    LEFT,
    drag,
    enter,
    fuse,
    look,
    open_tab,
    press,
    settle,
    type_into,
    wait_until,
)
from tests.viewer.stacks import add, banded_stack, calibrated


def world(*pixels):
    return [(20 + y / 2, 30 + x / 2) for y, x in pixels]


def test_a_step_is_levelled_measured_and_saved(viewer, widget, answer, tmp_path, monkeypatch):
    add(viewer, calibrated(stack_of(terrace(3.0, 3.4, (0.004, 0.008)))))
    settle(widget)
    assert not widget.tabs.buttons["Measure"].isVisible()
    fuse(widget)
    open_tab(widget, "Measure")
    panel = widget.measure
    for tool, shapes in {
        "Step": [((16, 12), (80, 76)), ((16, 116), (80, 180))],
        "Profile": [((30, 10), (30, 100)), ((48, 10), (48, 180))],
        "Level": [((8, 8), (88, 80))],
    }.items():
        press(widget, panel.tools[tool])
        look(viewer, *world((48, 96)), zoom=5)
        for start, stop in shapes:
            drag(viewer, *world(start, stop))
            settle(widget)
    step, profile = panel.readings.step, panel.readings.profile
    assert step.is_levelled and abs(step.height - 6.8) < step.uncertainty < 1.5
    assert str(step) == panel.step_text.text()
    assert profile.distances[-1] == pytest.approx(85, abs=1)
    assert widget.request().rectangle is None
    press(widget, panel.show_map)
    (heights,) = panel.layers.layers.values()
    assert np.nanmedian(heights.data[:, 120:]) == pytest.approx(6.8, abs=0.6)
    path = answer(tmp_path / "profile.csv")
    press(widget, panel.save_profile)
    assert len(list(csv.reader(path.open(encoding="utf-8-sig")))) == len(profile.heights) + 1

    enter(widget.input.calibration.fields["pixel_size"], "1um")  # The shapes stay on their pixels.
    assert viewer.layers.extent.units is not None
    settle(widget)
    assert panel.readings.profile.distances[-1] == pytest.approx(2 * profile.distances[-1])
    assert panel.readings.step.height == pytest.approx(step.height, abs=1e-3)

    clean_ups = []
    monkeypatch.setattr(gc, "collect", lambda: clean_ups.append(len(viewer.layers)))
    press(widget, panel.clear)
    assert panel.step_text.text() == "" and not panel.layers.layers
    assert clean_ups == [5]  # napari takes a while over each.


def test_frames_are_unticked_and_moved(viewer, widget):
    add(viewer, calibrated(stack := banded_stack(6)))
    settle(widget)
    open_tab(widget, "Frames")
    settle(widget)
    panel, rows = widget.frames, widget.frames.list
    assert not any(item.icon().isNull() for item in panel.rows)
    box = rows.visualItemRect(panel.rows[1])
    QTest.mouseClick(rows.viewport(), LEFT, pos=QPoint(box.left() + 10, box.center().y()))
    settle(widget)
    QTest.mouseClick(rows.viewport(), LEFT, pos=rows.visualItemRect(panel.rows[2]).center())
    assert viewer.dims.point[0] == 14
    press(widget, panel.down)
    widget.job.picked.emit("focus-stack")
    layer, result = fuse(widget), widget.session.result
    layout = result.fusion.recipe.layout
    assert (layout.skip_frames, layout.frame_order) == ((1,), (3, 2))
    assert np.array_equal(
        layer.data, nf.fuse(stack[[0, 3, 2, 4, 5]], result.fusion.recipe.method).image
    )
    assert result.source_names()[:2] == ["plane 0", "plane 3"]
    result.look_at(viewer, 1)
    assert viewer.dims.point[0] == 16
    add(viewer, calibrated(banded_stack(4)), "another")
    settle(widget)
    assert not widget.request().recipe.layout.picks_frames and len(panel.rows) == 4


def test_a_folder_is_fused_and_watched_with_no_layer_open(viewer, widget, tmp_path):
    (folder := tmp_path / "stacks").mkdir()
    nf.write(calibrated(banded_stack()), folder / "a.ome.tif")
    open_tab(widget, "Batch")
    panel, results = widget.batch, tmp_path / "stacks_fused"
    type_into(panel.source, str(folder))
    press(widget, panel.start)
    assert {path.name for path in results.iterdir()} == {"a.ome.tif", "summary.csv"}
    assert panel.state.text().startswith("Finished: 1 fused")

    panel.watch.click()
    panel.settle.setValue(0.1)
    panel.start.click()
    nf.write(calibrated(banded_stack(seed=1)), folder / "b.ome.tif")
    wait_until(lambda: [layer.name for layer in viewer.layers] == ["b (batch)"], 60)
    assert panel.state.text().startswith("Watching: 1 fused, 1 skipped")
    press(widget, panel.start)
    assert panel.state.text().startswith("Stopped") and not widget.input.chosen
    assert np.array_equal(viewer.layers[0].data.source, nf.read(results / "b.ome.tif"))
