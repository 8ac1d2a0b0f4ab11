import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.kernels.surfaces import robust_mean
from tests.methods.focus.lens import defocus, error, expose, ramp, texture

pytestmark = pytest.mark.filterwarnings(
    "error::napari_fusion.FusionWarning", "error::RuntimeWarning"
)

SHARP = 0.5 + 0.12 * texture((96, 200))


def at_depth(scene, depth, count=10):
    return np.array([defocus(scene, 1.5 * abs(z - depth)) for z in range(count)])


def test_every_value_is_a_measured_one_and_interpolating_lowers_the_noise():
    stack = expose(ramp(SHARP, 10)[0], 0.02)
    fusion = nf.fuse(stack, "depth-map")
    weights = np.asarray(fusion.weights)
    assert set(np.unique(weights)) == {0, 1}
    np.testing.assert_array_equal(fusion.image, (weights * stack).sum(axis=0))
    assert np.abs(weights.argmax(axis=0) - np.asarray(fusion.depth)).max() <= 0.5
    assert error(fusion.image, SHARP) < 0.022
    assert error(nf.fuse(stack, "depth-map", interpolate=True).image, SHARP) < 0.019


def test_a_step_stays_a_step():
    stack = np.where(np.arange(200) < 101, at_depth(SHARP, 1), at_depth(SHARP, 8))
    depth = np.asarray(nf.fuse(expose(stack, 0.005), "depth-map").depth)
    assert np.abs(depth[:, :95] - 1).max() < 0.3 and np.abs(depth[:, 107:] - 8).max() < 0.3
    assert ((depth > 2) & (depth < 7)).sum(axis=1).mean() < 1


def test_an_empty_patch_is_filled_from_around_it():
    scene = SHARP.copy()
    scene[20:76, 60:140] = 0.5
    fusion = nf.fuse(expose(at_depth(scene, 7), 0.01), "depth-map")
    confidence = np.asarray(fusion.confidence)
    assert np.abs(np.asarray(fusion.depth) - 7).max() < 0.5
    assert confidence[35:60, 80:120].max() < 0.1 and confidence[:, :40].mean() > 0.7


def test_the_blurred_rim_of_a_highlight_digs_no_moat():
    scene = np.full((120, 120), 0.05)
    scene[45:75, 45:75] = 0.9
    stack = expose(at_depth(scene, 1, 12), 0.001)
    assert np.asarray(nf.fuse(stack, "depth-map").depth).mean() < 1.3
    assert np.asarray(nf.fuse(stack, "depth-map", dehalo=0).depth).mean() > 2.5


def test_hot_pixels_are_not_focus():
    stack = expose(at_depth(0.3 + 0.01 * texture((64, 64)), 2), 0.001)
    stack[8, ::9, ::9] = 65535
    depth = np.asarray(nf.fuse(stack, "depth-map").depth)
    assert np.abs(depth - 2).max() < 0.5


def test_the_border_of_a_plane_is_not_focus():
    stack = at_depth(0.5 + 0.01 * texture((64, 64)), 2).astype(np.float32)
    stack[7, :, 30:] = np.nan
    assert np.abs(np.asarray(nf.fuse(stack, "depth-map").depth) - 2).max() < 0.2


def test_one_channels_surface_serves_the_others():
    stack = expose([at_depth(SHARP, 2), at_depth(SHARP, 7)], 0.002)
    fusion = nf.fuse(stack, "depth-map", axes="CZYX", reference_channel="0")
    np.testing.assert_array_equal(fusion.image, stack[:, 2])


def test_a_gap_wider_than_many_tiles_is_filled_as_in_one():
    stack = np.full((4, 560, 1000), 0.5, np.float32)
    stack[0, :40, :40], stack[3, -40:, -40:] = SHARP[:40, :40], SHARP[:40, :40]
    whole, tiled = (np.asarray(nf.fuse(stack, "depth-map", tile=n).depth) for n in (1024, 200))
    np.testing.assert_allclose(tiled, whole, atol=1e-5)
    assert whole[60, 60] < 1 and whole[-60, -60] > 2


def test_the_robust_mean_ignores_an_outlier_and_keeps_a_slope():
    slope = np.tile(np.linspace(2, 4, 15, dtype=np.float32), (9, 1))
    depth, weight = slope.copy(), np.full_like(slope, 0.8)
    depth[4, 7] = 9
    result, support = robust_mean(depth, weight, np.ones_like(slope), (2, 2))
    np.testing.assert_allclose(result[:, 2:-2], slope[:, 2:-2], atol=0.03)
    assert 0.7 < support[4, 7] < 0.81
