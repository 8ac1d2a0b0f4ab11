"""Scans on the screen: upright planes and their letters, windows, and legends."""

import warnings

import nibabel
import numpy as np
import pytest

from napari_fusion.core.image import derived
from napari_fusion.viewer import from_layers
from tests import scans
from tests.viewer.driving import fuse, open_tab, pick, press, settle
from tests.viewer.patients import click, on_canvas, phantom, written
from tests.viewer.stacks import add, banded_stack, calibrated

SIDES = ("top_center", "bottom_center", "middle_left", "middle_right")
LETTERS = {"axial": "APRL", "coronal": "SIRL", "sagittal": "SIAP"}
MARK = np.add(scans.CENTRE, [7, -7, 7])  # In LPS: to the left, in front and above.


def marked_file(folder, kind, directions):
    lps = scans.marked(directions, size=(30, 26, 22))[1]
    world = np.indices((30, 26, 22)).T @ lps[:3, :3].T + lps[:3, 3]
    values = np.rint(1000 * np.exp(-np.sum((world - MARK) ** 2, -1) / 8)).astype(np.int16)
    if kind == "dicom":
        return scans.save(scans.slices(values, lps), folder / "series")
    nibabel.save(scans.nifti(values, lps), folder / "head.nii.gz")
    return folder / "head.nii.gz"


def letters(viewer):
    return "".join(text for side in SIDES for text in written(viewer, side))


def letters_near_the_mark(viewer):
    """Judge by the canvas's own pixels: the letters are yellow, and only the mark is white."""
    white = viewer.screenshot(flash=False)[..., :3].min(axis=-1) > 200
    row, column = np.argwhere(white).mean(axis=0)
    middle = on_canvas(viewer, scans.CENTRE[::-1])
    shown = letters(viewer)
    return {shown[int(row > middle.y())], shown[2 + int(column > middle.x())]}


@pytest.mark.parametrize(
    ("kind", "directions"),
    [
        ("nifti", scans.ORIENTATIONS[0]),
        ("nifti", scans.ORIENTATIONS[7]),
        ("nifti", scans.ORIENTATIONS[29]),
        ("dicom", scans.ORIENTATIONS[34]),
        ("dicom", scans.OBLIQUE),
    ],
)
def test_planes_are_upright_and_labelled_in_any_voxel_order(
    viewer, widget, tmp_path, kind, directions
):
    (layer,) = viewer.open(marked_file(tmp_path, kind, directions), plugin="napari-fusion")
    layer.contrast_limits_range = layer.contrast_limits = (0, 500)
    settle(widget)
    open_tab(widget, "Scans")
    viewer.dims.point = MARK[::-1]
    for name, near in (("sagittal", "SA"), ("coronal", "SL"), ("axial", "AL")):
        press(widget, widget.scans.views[name])
        assert letters(viewer) == LETTERS[name]
        assert letters_near_the_mark(viewer) == set(near)
        np.testing.assert_allclose(viewer.dims.point, MARK[::-1], atol=0.8)

    assert written(viewer, "top_left") == ["Axial, radiological"]
    pick(widget.scans.convention, "neurological")
    assert written(viewer, "top_left") == ["Axial, neurological"]
    assert letters(viewer) == "APLR"
    assert letters_near_the_mark(viewer) == {"A", "L"}


def test_a_click_picks_the_point_and_rolling_the_axes_stays_upright(viewer, widget):
    add(viewer, phantom()[0], "CT")
    settle(widget)
    open_tab(widget, "Scans")
    press(widget, widget.scans.views["coronal"])
    click(widget, (20, 0, -30))
    viewer.scene.camera.zoom = 9
    press(widget, widget.scans.views["sagittal"])
    np.testing.assert_allclose(viewer.dims.point, (20, 0, -30), atol=1.5)
    assert viewer.scene.camera.zoom == 9
    np.testing.assert_allclose(viewer.scene.camera.center[1:], (20, 0), atol=1.5)

    seen = set()
    for _ in range(4):
        viewer.dims.roll()
        seen.add(letters(viewer))
    assert seen == set(LETTERS.values())


def test_only_scans_get_the_tab_and_the_letters(viewer, widget):
    usual = viewer.scene.camera.orientation
    add(viewer, phantom()[0], "CT")
    settle(widget)
    assert widget.tabs.buttons["Scans"].isVisible()
    open_tab(widget, "Scans")
    press(widget, widget.scans.views["sagittal"])
    assert (viewer.window._qt_window.width(), viewer.window._qt_window.height()) == (1366, 768)

    viewer.layers.clear()
    add(viewer, calibrated(banded_stack(), "ZYX"), "stack")
    settle(widget)
    assert not widget.scans.fit.isEnabled()
    open_tab(widget, "Settings")
    assert not widget.tabs.buttons["Scans"].isVisible()
    assert (letters(viewer), viewer.scene.camera.orientation) == ("", usual)
    assert viewer.dims.order == (0, 1, 2)


def test_a_slant_too_slight_to_see_raises_no_warning(viewer, widget):
    values, lps = scans.marked()
    lps[0, 2], lps[2, 1] = 1e-4, 3e-7
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Non-orthogonal")
        (layer,) = add(viewer, scans.scan(values, lps), "MRI")
        viewer.dims.order = (2, 0, 1)
    assert np.array_equal(np.asarray(layer.data), values)
    assert from_layers(layer).affine[2, 0] == 1e-4


def test_a_scan_that_was_turned_by_hand_is_drawn_rightly_from_the_side(viewer, widget):
    image = scans.scan(*scans.marked())
    (layer,) = add(viewer, image, "MRI")
    turn = scans.rigid_motion(image, (25, 0, 0), (0, 2, 3))
    layer.affine = turn
    settle(widget)
    open_tab(widget, "Scans")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Non-orthogonal")
        press(widget, widget.scans.views["coronal"])
    shown = layer.data_to_world(scans.centroid(np.asarray(layer.data)))
    np.testing.assert_allclose(shown, (turn @ [*scans.MARKER[::-1], 1])[:3], atol=0.2)
    np.testing.assert_allclose(from_layers(layer).affine, turn @ image.affine, atol=1e-6)
    assert np.array_equal(from_layers(layer), image)


def test_a_window_shows_its_scan(viewer, widget):
    ct, mri = viewer.open_sample("napari-fusion", "head-phantom")
    settle(widget)
    open_tab(widget, "Scans")
    pick(widget.scans.fit.windows[0], "brain")
    settle(widget)
    assert (ct.contrast_limits, ct.visible, mri.visible) == ([0, 80], True, False)
    assert widget.scans.fit.windows[1].findText("brain") < 0


def test_contrasts_have_a_legend_while_they_are_shown(viewer, widget):
    for name, order in (("T1", 0), ("T2", 9), ("FLAIR", 18)):
        image = scans.scan(*scans.marked(scans.ORIENTATIONS[order]), modality="MR")
        add(viewer, derived(image, name=name), name)
    settle(widget)
    pick(widget.job, "MRI contrasts in colour")
    fused = fuse(widget)
    assert written(viewer, "top_left")[1:] == ["■ T1", "■ T2", "■ FLAIR"]
    lines = (viewer.canvas.overlays[f"fusion_legend_{index}"] for index in range(3))
    np.testing.assert_allclose([line.color[:3] for line in lines], np.eye(3))
    fused.visible = False
    assert written(viewer, "top_left")[1:] == []
