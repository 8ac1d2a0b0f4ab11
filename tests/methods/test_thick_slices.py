"""Stacks are simulated with a Gaussian profile, which is not the method's own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.prepare.geometry.grids import Grid, translation
from napari_fusion.prepare.geometry.resampling import resampled
from tests import scans
from tests.io.files import listening

PLAIN = {"preset": "thick-slices", "register": False}


def tissue(side=48):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 2)
    return ndimage.gaussian_filter(np.where(noise > 0, 200, 60).astype("f4"), 0.6)


def stack_of(truth, axis, apart=4, thickness=4, noise=0.0, degrees=0):
    shape, steps, matrix = list(truth.shape), np.ones(3), np.eye(4)
    shape[axis], steps[axis] = shape[axis] // apart, apart
    turn = Rotation.from_rotvec(np.roll([0, degrees, degrees / 3], axis), degrees=True).as_matrix()
    matrix[:3, :3] = turn * steps
    matrix[:3, 3] = (np.array(truth.shape) - 1) / 2 - matrix[:3, :3] @ (np.array(shape) - 1) / 2
    places = np.arange(-thickness, thickness + 1) + 0.0
    heights = np.exp(-0.5 * np.square(places * 2.355 / thickness))
    values = sum(
        height
        * ndimage.affine_transform(
            truth, translation(turn[:, axis] * place) @ matrix, 0, shape, order=1, mode="nearest"
        )
        for place, height in zip(places, heights / heights.sum(), strict=True)
    )
    values = np.abs(values + np.random.default_rng(axis).normal(0, noise, shape))
    return nf.Image(values.astype("f4"), "ZYX", affine=matrix, units="mm")


def gain_over_mean(image, stacks, truth):
    """In decibels, away from the border."""
    grid, inner = Grid(truth.shape, np.eye(4)), (slice(8, -8),) * 3
    result, *each = (np.asarray(resampled(own, grid))[inner] for own in (image, *stacks))
    errors = [np.mean(np.square(own - truth[inner])) for own in (np.nanmean(each, 0), result)]
    return 10 * np.log10(errors[0] / errors[1])


def test_a_real_head_gains_4_db_though_it_moved_and_changed_in_brightness(real_data):
    head = nf.read(real_data / "medical" / "head-t1-pd" / "t1.nii.gz")
    truth = np.asarray(head)[70:150, 60:148, 50:130].astype("f4")
    stacks = [stack_of(truth, axis, noise=2) for axis in range(3)]
    motion = scans.rigid_motion(stacks[1], (2, -1, 3), (2, -3, 1))
    coil = np.linspace(0.55, 0.7, 80, dtype="f4")
    given = [
        stacks[0],
        derived(stacks[1], np.asarray(stacks[1]) * 1.6, affine=motion @ stacks[1].affine),
        derived(stacks[2], np.asarray(stacks[2]) * coil[:, None, None]),
    ]
    image = nf.fuse(given, preset="thick-slices").image
    assert image.shape == truth.shape and image.spacing == pytest.approx((1, 1, 1))
    assert gain_over_mean(image, stacks, truth) > 4


@pytest.mark.parametrize(("count", "degrees", "thickness"), [(2, 0, 4), (3, 20, 4), (3, 0, 2)])
def test_two_stacks_oblique_ones_and_gaps_gain_too(count, degrees, thickness):
    truth = tissue()
    stacks = [stack_of(truth, a, 4, thickness, 1, degrees * (a > 0)) for a in range(count)]
    image = nf.fuse(stacks, **PLAIN, slice_thickness=(thickness,)).image
    assert gain_over_mean(image, stacks, truth) > 3


def test_tiled_equals_whole_and_the_recipe_repeats_it():
    stacks = [stack_of(tissue(), axis, noise=2, degrees=12 * axis) for axis in range(3)]
    whole = nf.fuse(stacks, **PLAIN, grid="union", rounds=3, tile=256)
    recipe = nf.Recipe.from_json(whole.recipe.to_json())
    tiled = nf.fuse(stacks, recipe=recipe, tile=32, resources=nf.Resources(memory="60MB"))
    assert_allclose(tiled.image, whole.image, atol=2e-3, rtol=0)
    assert_allclose(tiled.weights, whole.weights, atol=1e-4)
    total = np.asarray(whole.weights).sum(axis=0)
    assert_allclose(total, np.asarray(whole.image) > 0, atol=1e-5)


def test_a_cluster_gives_the_same(tmp_path):
    from distributed import Client, LocalCluster

    stacks = [stack_of(tissue(32), axis, noise=2) for axis in range(2)]
    expected = np.asarray(nf.fuse(stacks, **PLAIN, rounds=2).image)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        resources = nf.Resources(scheduler=client, scratch=tmp_path)
        image = nf.fuse(stacks, **PLAIN, rounds=2, tile=24, resources=resources).image
        assert_allclose(image, expected, atol=2e-3)


def test_an_edge_does_not_ring():
    truth = np.zeros((40, 40, 40), "f4")
    truth[11:29, 9:30, 10:27] = 100
    stacks = [stack_of(truth, axis) for axis in range(3)]
    image = np.asarray(nf.fuse(stacks, **PLAIN, match_brightness=False).image)
    assert image.min() >= 0 and image.max() <= 100.001
    assert image[:6].max() < 1 and image[16:24, 15:24, 16:21].min() > 99


def test_no_edge_shows_where_a_stack_ends():
    first, second = (stack_of(np.full((48, 48, 48), 100, "f4"), axis) for axis in range(2))
    shorter = derived(second, np.asarray(second)[..., :28] + 20)
    image = np.asarray(nf.fuse([first, shorter], **PLAIN, match_brightness=False).image)
    assert np.abs(np.diff(image, axis=-1)).max() < 2.5  # A plain mean steps by 10.


def test_a_saturation_band_does_not_darken_the_result():
    truth = tissue(72) + 100
    first, second = (stack_of(truth, axis) for axis in range(2))
    banded = derived(second, np.asarray(second) * np.where(np.arange(72) < 20, 0.1, 1).astype("f4"))
    image = np.asarray(nf.fuse([first, banded], **PLAIN).image)
    assert image[..., :20].mean() == pytest.approx(truth[..., :20].mean(), rel=0.02)


def test_types_may_differ():
    first, second = (stack_of(tissue(), axis) for axis in range(2))
    whole = derived(first, np.asarray(first).astype("u2"))
    assert nf.fuse([whole, second], **PLAIN).image.dtype == np.float32


def test_windowed_stacks_stay_between_black_and_white():
    stacks = [stack_of(tissue(), axis, noise=1) for axis in range(3)]
    image = np.asarray(nf.fuse(stacks, **PLAIN, windows=("auto",)).image)
    assert image.min() >= 0 and 0.9 < image.max() <= 1


def series(folder, normal, **header):
    lps = np.eye(4)
    lps[:3, :3] = np.roll(np.eye(3), normal, axis=0) * (1, 1, 4)
    values = tissue(24)[::4].astype("u2")
    header = {"Modality": "MR", "EchoTime": 100, "SliceThickness": 3} | header
    return scans.save(scans.slices(values, lps, **header), folder)


def test_the_header_gives_the_thickness_and_the_survey_suggests_the_preset(tmp_path):
    axial, other = series(tmp_path / "a", 0), series(tmp_path / "b", 1)
    with listening():
        fusion = nf.fuse([axial, other], **PLAIN)
        assert [planes.thickness for planes in fusion.sources.slice_planes] == [0.75, 0.75]
        assert fusion.image.dtype == np.uint16
        plain = nf.fuse([axial, other])
        assert "thick-slices" in plain.recipe.choices[-1]
        assert_array_equal(plain.image.affine, nf.read(axial).affine)
        for odd in (series(tmp_path / "c", 1, EchoTime=10), series(tmp_path / "d", 0)):
            assert "thick-slices" not in str(nf.fuse([axial, odd]).recipe.choices)
        with pytest.raises(nf.FusionError, match="CT and MR"):
            nf.fuse([axial, series(tmp_path / "e", 1, Modality="CT")], **PLAIN)
        with pytest.raises(nf.FusionError, match="two or more volumes"):
            nf.fuse(axial, **PLAIN)
