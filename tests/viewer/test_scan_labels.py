"""Contours and masks as Labels layers, and a patient's folder from opening to saving."""

import json

import numpy as np
import pytest
import SimpleITK as sitk
from napari.layers import Image, Labels
from qtpy.QtWidgets import QFileDialog

import napari_fusion as nf
from napari_fusion.prepare.geometry.grids import apply
from tests import scans
from tests.viewer.driving import fuse, on_screen, open_tab, pick, press, settle
from tests.viewer.patients import (
    TUMOUR,
    click,
    middle_of,
    open_folder,
    patient_folder,
    written,
)


def middle_in(path):
    image = nf.read(path)
    return apply(image.affine, np.argwhere(np.asarray(image)).mean(axis=0))


def save_registered(widget, monkeypatch, folder):
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    press(widget, widget.scans.save_registered)
    assert widget.status.error.text() == ""


def test_the_walkthrough(viewer, widget, tmp_path, monkeypatch, answer):
    motion, panel = patient_folder(tmp_path / "patient"), widget.scans
    ct, mri, _, contours = open_folder(widget, tmp_path / "patient")
    assert isinstance(contours, Labels)
    np.testing.assert_allclose(middle_of(contours), apply(motion, TUMOUR), atol=1)

    open_tab(widget, "Scans")
    assert panel.owner.currentText() == mri.name
    pick(panel.fit.motion, "rigid")
    fuse(widget)
    np.testing.assert_allclose(middle_of(viewer.layers["contours registered"]), TUMOUR, atol=1)
    pet = viewer.layers["PET (SUV)"]
    assert pet.colorbar.visible
    viewer.dims.set_point(0, TUMOUR[0])
    click(widget, TUMOUR)
    scan = nf.read(tmp_path / "patient/pet")
    for plane in ("coronal", "sagittal"):
        press(widget, panel.views[plane])
        # Which voxel a click hits depends on the size of the canvas.
        viewer.cursor.position = point = np.array(viewer.dims.point)
        np.testing.assert_allclose(point, TUMOUR, atol=1)
        suv = np.asarray(scan)[(*np.rint(apply(np.linalg.inv(scan.affine), point)).astype(int),)]
        assert written(viewer, "bottom_left") == [f"tumour\nPET {suv:.2f} SUV"]

    press(widget, panel.checks["edges"])
    edges = viewer.layers[f"edges {mri.name}"]
    lines = np.argwhere(on_screen(edges)[0]) * edges.scale[:2] + edges.translate[:2]
    distances = np.linalg.norm(lines - TUMOUR[:2], axis=1)
    assert np.median(distances[distances < 15]) == pytest.approx(12.5, abs=1.5)
    press(widget, panel.checks["checkerboard"])
    board = viewer.layers[f"checkerboard {mri.name}"]
    brain = np.asarray(board.data[35:55, 50:90, 40:76])
    assert np.mean(np.abs(brain - 0.48) < 0.06) > 0.45  # The CT's 30 HU, in the window 40/400.
    press(widget, panel.checks["checkerboard"])
    press(widget, panel.views["axial"])
    np.testing.assert_allclose(viewer.dims.point, TUMOUR, atol=1.5)

    panel.contours.toggle.click()
    press(widget, panel.new_labels)
    click(widget, (8, 32, -14))
    save_registered(widget, monkeypatch, out := tmp_path / "registered")
    np.testing.assert_allclose(middle_in(out / "contours.nii.gz"), TUMOUR, atol=1)
    np.testing.assert_allclose(middle_in(out / "contour.nii.gz"), (8, 32, -14), atol=1.5)
    assert json.loads((out / "contours.labels.json").read_text()) == {"1": "tumour"}
    assert np.array_equal(nf.read(out / "CT.nii.gz"), np.asarray(ct.data))
    assert np.max(nf.read(out / "PT.nii.gz")) == pytest.approx(np.max(scan), abs=0.01)
    moved = sitk.ReadTransform(str(out / "MR.tfm")).TransformPoint(TUMOUR[::-1].tolist())
    np.testing.assert_allclose(moved[::-1], apply(motion, TUMOUR), atol=1)

    open_tab(widget, "Save")
    answer(tmp_path / "fused.nii.gz")
    press(widget, widget.save.save)
    assert nf.read(tmp_path / "fused.nii.gz").shape == (*ct.data.shape, 3)


@pytest.mark.parametrize(
    ("name", "make", "kind"),
    [
        ("lesion", lambda blob: (blob > 200).astype(np.uint8) * 255, Labels),
        ("t1_seg", lambda blob: (blob // 10).astype(np.float32), Labels),
        ("t1_masked", lambda blob: blob, Image),
        ("mask_odds", lambda blob: blob / np.float32(1000), Image),
    ],
)
def test_masks_open_as_labels_and_scans_do_not(viewer, tmp_path, name, make, kind):
    values, lps = scans.marked(scans.OBLIQUE)
    path = scans.write_with_itk(make(values), lps, tmp_path / f"{name}.nii.gz")
    (layer,) = viewer.open(path, plugin="napari-fusion")
    assert isinstance(layer, kind)
    if kind is Labels:
        assert set(np.unique(layer.data)) <= set(np.unique(make(values)))
        np.testing.assert_allclose(middle_of(layer), scans.MARKER[::-1], atol=0.5)


@pytest.mark.filterwarnings("error:Non-orthogonal")
def test_labels_follow_a_hand_move_and_keep_their_paint(viewer, widget, tmp_path, monkeypatch):
    folder = tmp_path / "patient"
    folder.mkdir()
    scans.write_with_itk(*scans.marked(), folder / "ct.nii.gz")
    values, lps = scans.marked(scans.ORIENTATIONS[13])
    scans.write_with_itk(values, lps, folder / "t2.nii.gz")
    scans.write_with_itk((values > 200).astype(np.uint8), lps, folder / "mask.nii.gz")
    ct, mri, mask = open_folder(widget, folder)
    start, turn = middle_of(mask), scans.rigid_motion(nf.read(folder / "ct.nii.gz"), (30, 0, 0), 2)
    mri.affine = turn
    settle(widget)
    np.testing.assert_allclose(middle_of(mask), apply(turn, start), atol=1e-6)

    open_tab(widget, "Scans")
    press(widget, widget.scans.views["sagittal"])
    np.testing.assert_allclose(middle_of(mask), apply(turn, start), atol=0.4)
    fuse(widget)
    save_registered(widget, monkeypatch, tmp_path / "first")
    np.testing.assert_allclose(middle_in(tmp_path / "first/mask.nii.gz"), middle_of(mask), atol=0.4)
    by_itk = sitk.Resample(
        sitk.ReadImage(str(folder / "t2.nii.gz"), sitk.sitkFloat32),
        sitk.ReadImage(str(folder / "ct.nii.gz")),
        sitk.ReadTransform(str(tmp_path / "first/t2.tfm")),
    )
    ours = np.asarray(nf.read(tmp_path / "first/t2.nii.gz"))
    np.testing.assert_allclose(
        *map(scans.centroid, (sitk.GetArrayFromImage(by_itk), ours)), 0, 0.05
    )

    mask.data[mask.data > 0] = 7
    save_registered(widget, monkeypatch, tmp_path / "second")
    assert np.unique(nf.read(tmp_path / "second/mask.nii.gz")).tolist() == [0, 7]

    pick(widget.scans.owner, ct.name)
    settle(widget)
    np.testing.assert_allclose(middle_of(mask), start, atol=0.4)
