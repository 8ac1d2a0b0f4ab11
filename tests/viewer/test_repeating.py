"""Retouching, saving, and the recipes, snippets and commands that repeat a run."""

import json
import shlex

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.methods.retouch import REACH
from tests.viewer.driving import drag, fuse, layer_of, open_tab, pick, press, settle, type_into
from tests.viewer.stacks import banded_stack, calibrated


@pytest.fixture
def stack_file(viewer, widget, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "my stäck.ome.tif"
    nf.write(calibrated(banded_stack()), path)
    viewer.open(path, plugin="napari-fusion")
    settle(widget)
    widget.settings.live.click()
    return path


def paint(widget, plane, *pixels):
    viewer = widget.session.viewer
    open_tab(widget, "Retouch")
    if not widget.retouch.paint.isChecked():
        press(widget, widget.retouch.paint)
    viewer.layers["retouch"].brush_size = 10
    viewer.dims.set_current_step(0, plane)
    drag(viewer, *(viewer.layers[0].data_to_world((0, *pixel))[1:] for pixel in pixels))
    settle(widget)


def run_command(words):
    assert main(words) == 0


def test_painting_takes_the_plane_in_view_and_undo_works(viewer, widget, stack_file):
    fused = fuse(widget)
    before = fused.data.copy()
    paint(widget, 3, (40, 12), (50, 16))
    painted = viewer.layers["retouch"].data == 4
    assert painted[40, 12] and painted[50, 16]
    np.testing.assert_array_equal(fused.data[painted], banded_stack()[3][painted])
    np.testing.assert_array_equal(fused.data[:, 22 + REACH :], before[:, 22 + REACH :])
    assert layer_of(widget, "weights").data[3, 45, 14] == 1
    once = fused.data.copy()

    paint(widget, 0, (20, 100))
    assert fused.data[20, 100] == banded_stack()[0, 20, 100]
    canvas = viewer.window._qt_viewer.canvas.native
    QTest.keyClick(canvas, Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    settle(widget)
    np.testing.assert_array_equal(fused.data, once)
    press(widget, widget.retouch.undo)
    np.testing.assert_array_equal(fused.data, before)
    press(widget, widget.retouch.redo)
    np.testing.assert_array_equal(fused.data, once)
    np.testing.assert_array_equal(fuse(widget).data, once)
    press(widget, widget.retouch.clear)
    np.testing.assert_array_equal(fused.data, before)


def test_snippet_command_recipe_and_file_all_give_the_widgets_result(
    viewer, widget, stack_file, answer, tmp_path
):
    widget.settings.method_form.fields["window"].value = 1.3
    type_into(widget.settings.forms["layout"].fields["z_range"].native, "1,4")
    viewer.add_shapes([[[22, 32], [60, 90]]], shape_type="rectangle", units="µm")
    fused = fuse(widget)
    plain = fused.data.copy()
    paint(widget, 3, (40, 40), (50, 44))
    assert not np.array_equal(fused.data, plain)

    def check(name):
        np.testing.assert_array_equal(nf.read(tmp_path / name), fused.data)
        (tmp_path / name).unlink()

    open_tab(widget, "Save")
    recipe = answer(tmp_path / "recipe.json")
    press(widget, widget.save.copy_python)
    exec(QApplication.clipboard().text(), {})
    check("my_stäck_fused.ome.tif")
    press(widget, widget.save.copy_command)
    run_command(shlex.split(QApplication.clipboard().text())[1:])
    check("my_stäck_fused.ome.tif")
    run_command(["fuse", str(stack_file), "--recipe", str(recipe), "-o", "again.tif"])
    check("again.tif")
    assert "stäck" not in json.dumps(json.loads(recipe.read_text()), ensure_ascii=False)

    saved = answer(tmp_path / "saved.ome.zarr")
    press(widget, widget.save.save)
    assert "Saved saved.ome.zarr" in widget.status.notes.text()
    np.testing.assert_array_equal(nf.read(saved), fused.data)

    expected = fused.data.copy()
    for source in (recipe, saved / "zarr.json"):
        viewer.layers.clear()
        viewer.open(stack_file, plugin="napari-fusion")
        pick(widget.job, "Focus stack")
        answer(source)
        press(widget, widget.save.load_recipe)
        np.testing.assert_array_equal(fuse(widget).data, expected)


def test_a_snippet_takes_layers_that_are_only_in_memory(viewer, widget, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, plane in zip(("it's", "b"), banded_stack(2), strict=True):
        viewer.add_image(plane, name=name)
    viewer.layers["b"].translate = (3, -2)
    fused = fuse(widget)
    open_tab(widget, "Save")
    press(widget, widget.save.copy_python)
    exec(QApplication.clipboard().text(), {"viewer": viewer})
    np.testing.assert_array_equal(nf.read("it_s_b_fused.ome.tif"), fused.data)
    press(widget, widget.save.copy_command)
    assert "only in memory" in widget.status.error.text()


def test_each_product_is_saved_and_an_input_is_never_replaced(widget, stack_file, answer):
    fuse(widget)
    open_tab(widget, "Save")
    expected = nf.fuse(stack_file)
    for title, image in (("Weights", expected.weights), ("Depth, in planes", expected.depth)):
        pick(widget.save.product, title)
        path = answer(stack_file.with_name("map.ome.tif"))
        press(widget, widget.save.save)
        np.testing.assert_array_equal(nf.read(path), image)
    pick(widget.save.product, "Surface mesh")
    mesh = answer(stack_file.with_name("surface.ply"))
    press(widget, widget.save.save)
    assert mesh.read_bytes().startswith(b"ply")

    pick(widget.save.product, "Fused image")
    answer(stack_file)
    press(widget, widget.save.save)
    assert "input" in widget.status.error.text()
    np.testing.assert_array_equal(nf.read(stack_file), banded_stack())


def test_a_damaged_recipe_names_the_field(widget, answer, tmp_path):
    open_tab(widget, "Save")
    path = answer(tmp_path / "recipe.json")
    press(widget, widget.save.save_recipe)
    content = json.loads(path.read_text())
    content["method"]["parameters"]["window"] = "wide"
    path.write_text(json.dumps(content))
    press(widget, widget.save.load_recipe)
    assert "window" in widget.status.error.text()
    assert widget.job.currentData() == "auto"
