"""Steering a registration in the window, and what comes of it."""

import numpy as np
import pytest
import SimpleITK as sitk

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import Grid, apply, translation
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from napari_fusion.viewer.scans.moves import hand_move, with_hand_moves
from tests.viewer.driving import fuse, open_tab, pick, press, settle
from tests.viewer.patients import TUMOUR, click, middle_of, phantom
from tests.viewer.stacks import add

SHIFT = np.array([0.0, 21.0, -15.0])


def small(image, shift=(0, 0, 0)):
    affine = translation(np.array(shift)) @ image.affine @ np.diag([2, 2, 2, 1])
    return derived(image, np.asarray(image)[::2, ::2, ::2], affine=affine)


@pytest.fixture
def pair(viewer, widget):
    """A CT, and an MRI whose file puts it `SHIFT` further."""
    ct, mri = phantom()
    layers = add(viewer, small(ct), "CT") + add(viewer, small(mri, SHIFT), "MRI")
    settle(widget)
    open_tab(widget, "Scans")
    widget.scans.fit.steering.toggle.click()
    return layers


def found(widget):
    return widget.session.result.fusion.details["transforms"]


def save_transform(widget, answer, path):
    open_tab(widget, "Save")
    pick(widget.save.product, "Transforms")
    answer(path)
    press(widget, widget.save.save)
    open_tab(widget, "Scans")
    return np.array(sitk.ReadTransform(str(path)).TransformPoint(TUMOUR[::-1].tolist()))[::-1]


def test_a_saved_transform_includes_the_hand_move(widget, pair, answer, tmp_path):
    ct, mri = pair
    mri.translate = mri.translate - SHIFT + (0, 3, 2)
    fuse(widget)
    by_hand = save_transform(widget, answer, tmp_path / "hand.tfm")
    np.testing.assert_allclose(by_hand, TUMOUR + SHIFT - (0, 3, 2), atol=1e-3)

    ct.translate = np.add(ct.translate, (0, -2, 4))  # The reference may have been moved too.
    widget.scans.fit.refine.click()
    fuse(widget)
    assert 4 < found(widget).movements[0].distance < 7
    refined = save_transform(widget, answer, tmp_path / "refined.tfm")
    np.testing.assert_allclose(refined, TUMOUR + SHIFT, atol=1)

    press(widget, widget.scans.fit.start)  # It answers with the file that was just saved.
    np.testing.assert_allclose([hand_move(ct), hand_move(mri)], [np.eye(4)] * 2, atol=1e-6)
    fuse(widget)
    np.testing.assert_allclose(found(widget).of(1)(TUMOUR), TUMOUR + SHIFT, atol=1)


def test_landmarks_place_a_scan(viewer, widget, pair):
    fit, places = widget.scans.fit, np.array([(1, -40, 20), (1, 30, 32), (21, 10, -35)])
    for name, shift in (("CT", 0), ("MRI", SHIFT)):
        pick(fit.marked, name)
        press(widget, fit.mark)
        for count, place in enumerate(places + shift, 1):
            viewer.dims.set_point(0, place[0])
            click(widget, place)
            assert widget.fuse_button.isEnabled() == (name == "CT" or count == 3)
    assert viewer.layers["landmarks on MRI"].features["number"].tolist() == [1, 2, 3]
    fuse(widget)
    np.testing.assert_allclose(found(widget).of(1)(places), places + SHIFT, atol=2)

    pair[1].translate = np.add(pair[1].translate, (0, 10, 0))  # They stay on their anatomy.
    fuse(widget)
    moved = found(widget).of(1)(places)
    np.testing.assert_allclose(moved, places + SHIFT + (0, 10, 0), atol=2)


def test_rectangles_in_two_planes_give_the_region_to_fit(viewer, widget, pair):
    press(widget, widget.scans.fit.draw)
    click(widget, (0, -70, -50), to=(0, 60, 55))
    press(widget, widget.scans.views["coronal"])
    click(widget, (-40, 0, -70), to=(50, 0, 70))
    region = widget.request().recipe.volumes.fit_region
    np.testing.assert_allclose(region, (-40, -70, -50, 50, 60, 55), atol=1.5)
    assert fuse(widget).data.shape == pair[0].data.shape
    np.testing.assert_allclose(found(widget).of(1)(TUMOUR), TUMOUR + SHIFT, atol=1.5)

    viewer.layers.remove("region to fit")
    settle(widget)
    assert widget.request().recipe.volumes.fit_region is None


def test_a_scan_is_fixed_or_follows_another(viewer, widget, pair):
    (other,) = add(viewer, derived(small(phantom()[1], SHIFT), name="T1"), "T1")
    settle(widget)
    fit = widget.scans.fit
    pick(fit.placements[1], "registered")
    pick(fit.placements[2], "follows MRI")
    pair[1].translate = np.add(pair[1].translate, (0, -6, 0))
    settle(widget)
    np.testing.assert_allclose(hand_move(other), translation(np.array([0, -6, 0])), atol=1e-6)
    fuse(widget)
    saved = with_hand_moves(widget.session.result.run).sources.details["transforms"]
    np.testing.assert_allclose(saved.of(2)(TUMOUR), TUMOUR + SHIFT, atol=1)

    pick(fit.placements[2], "fixed")
    fuse(widget)
    assert found(widget).of(2).is_identity
    assert found(widget).of(1).distance > 15


def test_a_bend_gives_layers_and_carries_labels(viewer, widget, pair, tmp_path):
    grid = Grid.of(small(phantom()[0]))
    shifts = np.zeros((3, *grid.shape), np.float32)
    shifts[2] = 0.1 * apply(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))[..., 2]
    bent = Transform(translation(SHIFT), grid.centre, Bend(shifts, grid))
    Movements((bent,)).save(tmp_path / "bent.h5")
    mri = small(phantom()[1], SHIFT)
    world = apply(mri.affine, np.moveaxis(np.indices(mri.shape), 0, -1))
    ball = np.linalg.norm(world - bent(TUMOUR), axis=-1) < 14
    nf.write(derived(mri, ball.astype(np.uint8)), tmp_path / "lesion.nii.gz")
    (labels,) = viewer.open(tmp_path / "lesion.nii.gz", plugin="napari-fusion")
    widget.settings.guides.transforms.setText(str(tmp_path / "bent.h5"))
    fuse(widget)

    length, ratio = (viewer.layers[f"{name} MRI"] for name in ("displacement (mm)", "Jacobian"))
    voxel = tuple(np.rint(length.world_to_data(TUMOUR)).astype(int))
    assert length.data[voxel] == pytest.approx(3.2, abs=0.2)
    assert ratio.data[voxel] == pytest.approx(1.1, abs=0.01)
    np.testing.assert_allclose(middle_of(viewer.layers["lesion registered"]), TUMOUR, atol=1.5)
    assert not labels.visible

    pair[0].translate = np.add(pair[0].translate, (0, 0, 9))
    fuse(widget)
    saved = with_hand_moves(widget.session.result.run).sources.details["transforms"]
    np.testing.assert_allclose(saved.of(1)(TUMOUR), bent(np.add(TUMOUR, (0, 0, 9))), atol=0.05)
