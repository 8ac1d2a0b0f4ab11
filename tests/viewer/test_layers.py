"""Files and samples as layers, and layers as sources."""

from pathlib import Path
from threading import get_ident

import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QMenu

import napari_fusion as nf
from napari_fusion import io
from napari_fusion.core.image import Metadata, derived
from napari_fusion.samples import SAMPLES
from napari_fusion.viewer import from_layers
from napari_fusion.viewer.layers import source_layers
from napari_fusion.viewer.opening import SeriesDialog
from tests.api.test_survey import breathing
from tests.engine.counting import Counted
from tests.viewer.driving import (
    fuse,
    layer_of,
    on_screen,
    open_tab,
    pick,
    press,
    settle,
    tick,
    ticked,
    wait_until,
)
from tests.viewer.stacks import add, banded_stack, calibrated

MANIFEST = PluginManifest.from_file(Path(nf.__file__).with_name("napari.yaml")).contributions


def hyperstack():
    data = np.stack([[banded_stack(seed=2 * t + c) for c in range(2)] for t in range(3)])
    metadata = Metadata(channel_colours=("#ff8000", "#00ffff"), time_step=5.0)
    return calibrated(data, "TCZYX", channel_names=("actin", "DNA"), metadata=metadata)


def cube(affine, name, modality):
    """A scan with a bright block whose middle lies at (20, 14, 26) in the world."""
    from napari_fusion.io.medical.scan import Scan

    world = np.tensordot(affine[:3, :3], np.indices((36, 36, 36)), 1).T + affine[:3, 3]
    data = 100 + 900 * (np.abs(world - (20, 14, 26)).max(axis=-1).T < 4).astype(np.float32)
    metadata = Metadata(name=name, scan=Scan(modality=modality))
    return nf.Image(data, "ZYX", affine=affine, units="mm", metadata=metadata)


def middle_of_block(layer):
    values = np.nan_to_num(np.asarray(layer.data))
    return layer.data_to_world(np.argwhere(values > (values.max() + np.median(values)) / 2).mean(0))


def test_the_manifest_lists_every_format_and_sample():
    assert MANIFEST.readers[0].filename_patterns == [f"*{suffix}" for suffix in io.READ_SUFFIXES]
    assert MANIFEST.writers[0].filename_extensions == list(io.WRITE_SUFFIXES)
    titles = {sample.key: sample.display_name for sample in MANIFEST.sample_data}
    assert titles == {name: sample.title for name, sample in SAMPLES.items()}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_opens_with_its_job_proposed(viewer, widget, name):
    layers = viewer.open_sample("napari-fusion", name)
    settle(widget)
    assert widget.job.currentData() == SAMPLES[name].preset
    assert ticked(widget.input.list) == [layer.name for layer in layers if layer.visible]
    assert widget.fuse_button.isEnabled()
    assert (widget.request().guides.masks is None) == (SAMPLES[name].masks is None)


def test_the_survey_chooses_for_plain_layers(viewer, widget):
    def job_for(*arrays):
        viewer.layers.clear()
        for array in arrays:
            viewer.add_image(array)
        settle(widget)
        assert widget.job.currentData() == "auto"
        return widget.settings.method.currentText()

    colour = np.random.default_rng(0).integers(0, 255, (40, 50, 3), np.uint8)
    assert job_for(colour // 4, colour) == "multi-scale"
    assert job_for(colour, colour[::-1]) == "focus"
    assert job_for(np.stack([colour // 4, colour])) == "multi-scale"
    assert job_for(colour, colour[..., 0]) == "pattern-selective"
    job_for(colour)
    assert "Colour to grey" in widget.status.problem.text()


def test_the_layers_menu_fuses_the_selection(viewer):
    data = banded_stack()
    viewer.add_image(data)
    menus = [viewer.window.layers_menu, *viewer.window.layers_menu.findChildren(QMenu)]
    ours = {a.text(): a for menu in menus for a in menu.actions() if "napari-fusion" in a.text()}
    assert len(ours) == 4
    ours["Fuse the selected layers (napari-fusion)"].trigger()
    (widget,) = viewer.window.dock_widgets.values()
    settle(widget)
    np.testing.assert_array_equal(layer_of(widget).data, nf.fuse(data).image)
    ours["Retouch a fusion (napari-fusion)"].trigger()
    assert widget.retouch.isVisible()
    viewer.window.remove_dock_widget(widget)


def test_channels_and_times_carry_through_and_line_up(viewer, widget, tmp_path):
    image = hyperstack()
    nf.write(image, tmp_path / "cells.ome.tif")
    sources = viewer.open(tmp_path / "cells.ome.tif", plugin="napari-fusion")
    assert [layer.name for layer in sources] == ["cells actin", "cells DNA"]
    fuse(widget)
    expected = np.asarray(nf.fuse(image).image)
    layers = [viewer.layers["cells fused actin"], viewer.layers["cells fused DNA"]]
    np.testing.assert_allclose(layers[0].colormap.colors[-1], (1, 128 / 255, 0, 1), atol=0.01)
    assert viewer.dims.nsteps == (3, 4, 96, 128)
    assert tuple(viewer.dims.range[0]) == (0, 10, 5)
    for time, plane in ((0, 0), (2, 3), (1, 1)):
        viewer.dims.current_step = (time, plane, 0, 0)
        for channel, layer in enumerate(layers):
            np.testing.assert_array_equal(on_screen(layer)[0], expected[time, channel])

    viewer.layers.selection = layers
    viewer.layers.save(str(tmp_path / "out.ome.zarr"), selected=True, plugin="napari-fusion")
    saved = nf.read(tmp_path / "out.ome.zarr")
    assert (saved.axes, saved.channel_names) == ("TCYX", ("actin", "DNA"))
    assert saved.spacing == (0.5, 0.5)
    np.testing.assert_array_equal(saved, expected)


def test_the_window_goes_on_while_a_file_opens(viewer, widget, tmp_path, monkeypatch):
    nf.write(hyperstack(), tmp_path / "cells.ome.tif")
    threads, read = set(), io.read
    monkeypatch.setattr(io, "read", lambda *a, **k: threads.add(get_ident()) or read(*a, **k))
    seen, timer = set(), QTimer(interval=0)
    timer.timeout.connect(lambda: seen.add((len(viewer.layers), len(widget.input.chosen))))
    timer.start()
    assert len(viewer.open(tmp_path / "cells.ome.tif", plugin="napari-fusion")) == 2
    timer.stop()
    assert threads and get_ident() not in threads
    assert (1, 0) in seen and (1, 1) not in seen  # Half of a file is never taken for the input.
    settle(widget)
    assert len(widget.input.chosen) == 2


def test_layers_split_by_napari_are_fused_as_channels(viewer, widget):
    data = np.stack([banded_stack(seed=seed) for seed in range(2)])
    viewer.add_image(data, channel_axis=0, name=["a", "b"])
    fuse(widget)
    assert widget.input.as_channels.isChecked()
    for name, channel in zip("ab", data, strict=True):
        np.testing.assert_array_equal(
            viewer.layers[f"a + b fused {name}"].data, nf.fuse(channel).image
        )


def test_multiscale_and_rgb_layers_are_fused_at_full_resolution(viewer, widget):
    data = (np.stack([banded_stack(seed=seed) for seed in range(3)], -1) // 16).astype(np.uint8)
    viewer.add_image([data, data[:, ::2, ::2]], rgb=True, multiscale=True)
    fused = fuse(widget)
    assert fused.rgb
    np.testing.assert_array_equal(fused.data, nf.fuse(data).image)


def test_axes_that_another_reader_lost_come_from_the_file(viewer, widget, tmp_path):
    data = np.stack([banded_stack(5, seed=seed) for seed in range(2)], axis=1)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    viewer.open(tmp_path / "a.tif", plugin="napari")
    fused = fuse(widget)
    np.testing.assert_array_equal(fused.data, nf.fuse(data, axes="ZCYX").image)
    assert viewer.dims.nsteps == data.shape


def test_a_turned_stacks_result_turns_with_it(viewer, widget):
    source = viewer.add_image(banded_stack(), rotate=30, scale=(3, 2, 2), translate=(5, 6, 7))
    fused = fuse(widget)
    for layer in (fused, layer_of(widget, "weights")):
        place = (2, 10, 100)[-layer.ndim :]
        expected = source.data_to_world((2, 10, 100))[-layer.ndim :]
        np.testing.assert_allclose(layer.data_to_world(place), expected)


def test_the_writer_keeps_a_plain_layers_calibration(viewer, tmp_path):
    layer = viewer.add_image(banded_stack(), scale=(2, 0.5, 0.5), units="um")
    layer.save(str(tmp_path / "plain.ome.tif"), plugin="napari-fusion")
    saved = nf.read(tmp_path / "plain.ome.tif")
    assert (saved.spacing, saved.units) == ((2, 0.5, 0.5), ("µm",) * 3)
    np.testing.assert_array_equal(saved, layer.data)


def test_the_user_chooses_among_different_series(viewer, tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for name, planes in (("overview", 2), ("detail", 5)):
            file.write(banded_stack(planes), metadata={"axes": "ZYX", "Name": name})
    assert viewer.open(tmp_path / "two.ome.tif", plugin="napari-fusion") == []
    (dialog,) = (w for w in QApplication.topLevelWidgets() if isinstance(w, SeriesDialog))
    tick(dialog.list, "detail")
    dialog.buttons.buttons()[0].click()
    wait_until(lambda: viewer.layers)
    np.testing.assert_array_equal(viewer.layers["detail"].data, banded_stack(5))
    assert len(viewer.layers) == 1


def test_an_oblique_scan_is_shown_upright_and_fused_where_it_is_shown(viewer, widget):
    turned = np.eye(4)
    turned[:2, :2] = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
    images = [
        cube(turned, "mri", "MR"),
        cube(np.diag([1.0, 1, -1, 1]) + 40 * np.eye(4, k=1) * (np.arange(4) == 3), "other", "MR"),
    ]
    mri, other = (add(viewer, image, image.metadata.name)[0] for image in images)
    assert from_layers(mri).pixels is images[0].pixels
    for layer in (mri, other):
        np.testing.assert_array_equal(layer.affine.affine_matrix, np.eye(4))
        np.testing.assert_allclose(middle_of_block(layer), (20, 14, 26), atol=0.3)
        layer.translate = np.add(layer.translate, (2, 3, -4))
    settle(widget)
    widget.settings.live.click()
    pick(widget.settings.method, "mean")
    np.testing.assert_allclose(middle_of_block(fuse(widget)), (22, 17, 22), atol=0.3)
    assert [layer.name for layer in viewer.layers][3:] == ["MR weights mri", "MR weights other"]


def test_contrast_limits_serve_as_windows(viewer, widget):
    images = [cube(np.eye(4), "ct", "CT"), cube(np.eye(4), "mri", "MR")]
    for image, limits in zip(images, ((0, 2000), (100, 1000)), strict=True):
        add(viewer, image, image.metadata.name)[0].contrast_limits = limits
    settle(widget)
    widget.settings.live.click()
    pick(widget.settings.method, "mean")
    widget.settings.use_limits.click()
    fused = fuse(widget)
    np.testing.assert_allclose([fused.data.min(), fused.data.max()], [0.025, 0.75], atol=1e-6)

    open_tab(widget, "Inspect")
    pick(widget.inspect.maps, "checkerboard")
    press(widget, widget.inspect.show_button)
    board = viewer.layers["checkerboard mri"].data
    np.testing.assert_allclose(np.unique(board[0]), [0, 0.05], atol=1e-6)


def test_two_patients_raise_an_alarm_before_and_after_fusing(viewer, widget):
    from dataclasses import replace

    from pydicom import Dataset

    for name in ("A", "B"):
        image, header = cube(np.eye(4), name, "MR"), Dataset()
        header.PatientID = f"PHANTOM-{name}"
        add(viewer, derived(image, scan=replace(image.metadata.scan, dataset=header)), name)
    settle(widget)
    widget.settings.live.click()
    pick(widget.settings.method, "mean")
    for step in (settle, fuse, fuse):
        step(widget)
        assert widget.status.alarms.isVisible()
        assert widget.status.alarms.text().startswith("DIFFERENT PATIENTS")


def test_the_surveys_choices_are_settings_that_can_be_overruled(viewer, widget):
    corrections = widget.settings.forms["corrections"]
    viewer.add_image(breathing())
    fused = fuse(widget)
    assert "Aligned: the scene shrinks" in widget.summary.text()
    assert corrections.fields["align"].value
    np.testing.assert_array_equal(fused.data, nf.fuse(breathing()).image)
    assert widget.session.result.fusion.recipe.choices == nf.fuse(breathing()).recipe.choices

    widget.settings.live.setChecked(False)
    corrections.fields["align"].value = False
    widget.settings.forms["layout"].fields["z_range"].value = "0,8"  # The survey looks again.
    fuse(widget)
    assert "8 planes" in widget.summary.text()
    assert not widget.session.result.fusion.recipe.corrections.align
    assert "Edges may double" in widget.status.warnings.text()


def test_the_first_view_of_large_frames_is_read_before_they_are_added(viewer):
    frames = Counted(
        np.arange(6, dtype=np.uint8).repeat(2100**2).reshape(6, 2100, -1), (1, 2100, 2100)
    )
    ((data, state, _),) = source_layers(nf.Image(frames, "ZYX"))
    before = dict(frames.decodes)
    layer = viewer.add_image(data, **state)
    assert frames.decodes == before == {(0, 0, 0): 1, (2, 0, 0): 1}
    assert np.asarray(layer.data[:, 0, 0]).tolist() == list(range(6))
