"""What is shown, saved and copied is one and the same, and nothing is lost on closing."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.core.image import derived
from napari_fusion.samples import SAMPLES
from napari_fusion.viewer.closing import SavingDialog
from napari_fusion.viewer.inputs import choose
from napari_fusion.viewer.naming import proposed_path
from tests.viewer import stacks
from tests.viewer.driving import (
    LEFT,
    drag,
    enter,
    fuse,
    layer_of,
    open_tab,
    open_widget,
    pick,
    press,
    settle,
    type_into,
)
from tests.viewer.stacks import add, banded_stack, calibrated
from tests.viewer.test_repeating import paint


@pytest.fixture
def proposed(monkeypatch, tmp_path):
    """Accept whatever a file dialog proposes, and return the list of those paths."""
    paths = []

    def accept(parent, title, proposal, filters):
        paths.append(Path(proposal).absolute())
        return proposal, ""

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", accept)
    return paths


def open_file(widget, path, image):
    nf.write(image, path) if isinstance(image, nf.Image) else tifffile.imwrite(path, image)
    layers = widget.session.viewer.open(path, plugin="napari-fusion")
    settle(widget)
    return layers


def copied_result(widget):
    open_tab(widget, "Save")
    press(widget, widget.save.copy_command)
    words = shlex.split(QApplication.clipboard().text())[1:]
    assert main([*words, "--overwrite"]) == 0
    return nf.read(words[words.index("-o") + 1])


def two_channels():
    data = np.stack([banded_stack(seed=seed) for seed in (0, 1)])
    return calibrated(data, "CZYX", channel_names=["DAPI", "GFP"])


def test_the_screen_decides_what_is_saved_and_copied(viewer, widget, tmp_path, proposed):
    data = banded_stack()
    open_file(widget, tmp_path / "embryo.ome.tif", calibrated(data))
    fused = fuse(widget)
    open_tab(widget, "Settings")
    pick(widget.settings.method, "max")
    settle(widget)
    assert viewer.layers["preview"].visible
    np.testing.assert_array_equal(copied_result(widget), data.max(axis=0))
    press(widget, widget.save.save)
    assert proposed == [tmp_path / "embryo_fused.ome.tif"]
    np.testing.assert_array_equal(nf.read(proposed[0]), data.max(axis=0))
    np.testing.assert_array_equal(fused.data, data.max(axis=0))
    assert "preview" not in viewer.layers

    widget.settings.live.click()
    pick(widget.settings.method, "min")
    np.testing.assert_array_equal(copied_result(widget), data.max(axis=0))
    assert "have changed since" in widget.status.warnings.text()

    widget.keep.click()
    fuse(widget).visible = False  # Which uncovers the earlier result.
    press(widget, widget.save.save)
    np.testing.assert_array_equal(nf.read(proposed[-1]), data.max(axis=0))


def test_nothing_is_measured_beside_another_picture(viewer, widget):
    add(viewer, calibrated(banded_stack(6)), "first")
    fuse(widget)
    open_tab(widget, "Measure")
    panel = widget.measure
    press(widget, panel.tools["Profile"])
    drag(viewer, (40, 35), (40, 90))
    settle(widget)
    heights = panel.readings.profile.heights

    open_tab(widget, "Settings")
    pick(widget.settings.method, "max")
    settle(widget)
    open_tab(widget, "Inspect")
    drag(viewer, (40, 60))
    settle(widget)
    assert "preview" in widget.inspect.notice.text() and not widget.inspect.plot.names
    open_tab(widget, "Measure")
    assert panel.readings.profile is None and not panel.body.isEnabled()
    press(widget, panel.back)
    assert widget.session.shown_preview() is None
    np.testing.assert_array_equal(panel.readings.profile.heights, heights)

    add(viewer, calibrated(banded_stack(5)), "second")
    settle(widget)
    assert panel.notice.text() == "The screen shows second, not the result."
    assert "lies under second" in widget.save.subject.text()
    fuse(widget).visible = viewer.layers["second"].visible = False
    settle(widget)
    assert panel.notice.text() == "The screen shows first fused, not the result."
    press(widget, panel.resume)
    assert widget.request().choice.layers == (viewer.layers["first"],)
    assert widget.request().recipe.method.name == "focus" and panel.body.isEnabled()


def test_hiding_a_channel_shows_the_other_alone_also_in_the_figure(
    viewer, widget, tmp_path, proposed
):
    open_file(widget, tmp_path / "cells.ome.tif", two_channels())
    fuse(widget)
    dapi, gfp = widget.session.layers.named("fused")
    assert (dapi.name, gfp.name) == ("cells fused DAPI", "cells fused GFP")
    np.testing.assert_array_equal(dapi.colormap.colors[-1], (0, 0, 1, 1))
    dapi.visible, gfp.contrast_limits = False, (1000, 3000)
    settle(widget)
    picture = viewer.screenshot(flash=False)[..., :3].astype(int)
    middle = picture[tuple(slice(n // 2 - 50, n // 2 + 50) for n in picture.shape[:2])]
    assert middle[..., 1].max() > 200
    assert middle[..., 2].max() == 0  # The raw stack's DAPI lies below, and is visible.

    open_tab(widget, "Save")
    pick(widget.save.product, "Figure, with a scale bar")
    widget.save.figure_width.setValue(128)
    press(widget, widget.save.save)
    figure = np.asarray(nf.read(tmp_path / "cells_figure.png"))[:96]
    expected = 255 * ((gfp.data - 1000.0) / 2000).clip(0, 1)
    np.testing.assert_allclose(figure[..., 1], expected, atol=1)
    assert figure[..., 2].max() == 0
    dapi.visible = True
    assert (dapi.blending, gfp.blending) == ("translucent_no_depth", "additive")


def test_interleaved_pages_are_dealt_out_and_calibrated(viewer, widget, tmp_path, proposed):
    channels = np.stack([banded_stack(5, seed=seed) for seed in (0, 1)], axis=1)
    (source,) = open_file(widget, tmp_path / "pages.tif", channels.reshape(10, 96, 128))
    widget.input.scale.toggle.setChecked(True)
    type_into(widget.input.axes, "ZC2YX")
    fields = widget.input.calibration.fields
    enter(fields["pixel_size"], "wide")
    settle(widget)
    assert widget.status.problem.text().startswith("Pixel size must be a length")
    enter(fields["pixel_size"], "0.25um")
    fuse(widget)
    enter(fields["z_step"], "2000 nm")  # The result follows by itself.
    settle(widget)

    expected = nf.fuse(channels, axes="ZCYX")
    shown = np.stack([layer.data for layer in widget.session.layers.named("fused")])
    np.testing.assert_array_equal(shown, expected.image)
    np.testing.assert_allclose(layer_of(widget, "depth").data, 2 * expected.depth.data[0], 1e-5)
    assert tuple(layer_of(widget).scale) == tuple(source.scale[1:]) == (0.25, 0.25)
    again = copied_result(widget)
    np.testing.assert_array_equal(again, shown)
    assert (again.spacing, again.units) == ((0.25, 0.25), ("µm", "µm"))

    assert not source.visible
    widget.retouch.switch.setChecked(True)
    assert layer_of(widget, "planes").visible
    np.testing.assert_array_equal(layer_of(widget, "planes").data, channels[:, 0])


def test_a_layer_scaled_by_hand_is_still_its_file(widget, tmp_path, proposed):
    (source,) = open_file(widget, tmp_path / "stack.ome.tif", calibrated(banded_stack()))
    source.scale = (3, 0.1, 0.1)
    fused = fuse(widget)
    again = copied_result(widget)
    np.testing.assert_array_equal(again, fused.data)
    np.testing.assert_allclose(again.spacing, 0.1)
    assert widget.status.warnings.text() == ""

    source.scale = (3, 0.1, 0.2)  # Oblong pixels fuse otherwise, and no setting states them.
    fuse(widget)
    press(widget, widget.save.copy_command)
    assert "only in memory" in widget.status.error.text()

    (source,) = open_file(widget, tmp_path / "plain.tif", banded_stack(5))
    source.scale = (3, 0.1, 0.1)
    fused = fuse(widget)
    np.testing.assert_array_equal(copied_result(widget), fused.data)
    assert "not the layer's scale" in widget.status.warnings.text()


def test_no_patients_name_is_proposed(viewer, tmp_path):
    paths = (str(tmp_path / "Doe_Jane.nii.gz"),)
    scans = [derived(image, paths=paths) for image in SAMPLES["head-phantom"].make()]
    layers = [add(viewer, image, "Doe_Jane")[0] for image in scans]
    assert proposed_path(choose(layers), "fused", ".nii") == str(tmp_path / "CT_MR_fused.nii")


def test_a_saved_picture_opens_without_a_warning(viewer, widget, tmp_path):
    for name, image in (("one", calibrated(banded_stack())), ("two", two_channels())):
        viewer.layers.clear()
        open_file(widget, tmp_path / f"{name}.ome.tif", nf.fuse(image, "max").image)
        assert widget.status.warnings.text() == widget.status.error.text() == ""
        assert "is a fused result" in widget.status.problem.text()


def test_only_what_applies_is_offered(viewer, widget):
    def offered():
        jobs = {widget.job.itemData(index) for index in range(widget.job.count())}
        tabs = {title for title, tab in widget.tabs.buttons.items() if not tab.isHidden()}
        return jobs | tabs | {n for n, fold in widget.settings.folds.items() if not fold.isHidden()}

    add(viewer, calibrated(banded_stack()))
    settle(widget)
    assert offered() >= {"auto", "surface", "fluorescence", "Settings", "Save", "corrections"}
    assert not offered() & {"ct-mri", "exposure-bracket", "mosaic", "volumes", "Scans", "Retouch"}
    pick(widget.job, "Show all jobs")
    pick(widget.job, "CT + MRI")
    assert "volumes" in offered()  # It holds a setting now.


def test_offset_layers_are_never_cut_in_silence(viewer, widget):
    for plane, shift in zip(banded_stack(2), (0, 4), strict=True):
        viewer.add_image(plane, translate=(0, shift))
    assert fuse(widget).data.shape == (96, 128)
    assert widget.input.union.isVisible()
    assert "3% of one is cut off" in widget.input.union.text()
    widget.input.union.click()
    assert fuse(widget).data.shape == (96, 132)


def test_closing_the_dock_keeps_a_retouch_and_the_guides(viewer, tmp_path, proposed):
    widget = open_widget(viewer)
    open_file(widget, tmp_path / "stack.ome.tif", calibrated(banded_stack()))
    flat = viewer.add_image(np.ones((96, 128)), name="flat", scale=(0.5, 0.5), visible=False)
    flat.translate, flat.units = (20, 30), "µm"
    widget.settings.live.click()
    pick(widget.settings.guides.flat_field, "flat")
    viewer.layers.selection.active = viewer.layers[0]
    fused = fuse(widget)
    paint(widget, 3, (40, 12))
    viewer.window.remove_dock_widget(widget)
    assert "retouch" not in viewer.layers

    viewer.layers.selection.active = flat
    widget = open_widget(viewer)
    settle(widget)
    assert widget.settings.guides.flat_field.layer is flat
    open_tab(widget, "Save")
    press(widget, widget.save.save)
    assert np.asarray(nf.read(proposed[0]))[40, 12] == banded_stack()[3, 40, 12]
    assert widget.status.warnings.text() == ""
    assert fuse(widget) is fused
    assert fused.data[40, 12] == banded_stack()[3, 40, 12]
    viewer.window.remove_dock_widget(widget)


def test_a_save_outlasts_the_dock_and_napari_waits_for_it(new_viewer, qtbot, proposed):
    viewer = new_viewer()
    widget = open_widget(viewer)
    image, reads = stacks.watched(calibrated(banded_stack()))
    add(viewer, image)
    fuse(widget)
    open_tab(widget, "Save")
    pick(widget.save.product, "Weights")
    reads.gate.clear()
    widget.save.save.click()
    window = widget.window()
    QTimer.singleShot(0, lambda: QTest.mouseClick(QApplication.activeModalWidget().stay, LEFT))
    window.close()  # As File > Exit does.
    assert window.isVisible() and widget.is_busy
    viewer.window.remove_dock_widget(widget)

    def let_it_finish():
        if isinstance(QApplication.activeModalWidget(), SavingDialog):
            reads.gate.set()

    timer = QTimer()
    timer.timeout.connect(let_it_finish)
    timer.start(20)
    viewer.close()
    assert reads.gate.is_set()
    np.testing.assert_array_equal(nf.read(proposed[0]), nf.fuse(image).weights)
