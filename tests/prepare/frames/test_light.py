"""Flicker, hot pixels, the flat field and the dark frame."""

import pickle

import numpy as np
import pytest
import tifffile

import napari_fusion as nf
from tests.methods.focus.lens import error, expose, texture
from tests.prepare.frames.camera import misplacement, motions, moved, place_of, slope

pytestmark = pytest.mark.filterwarnings(
    "error::napari_fusion.FusionWarning", "error::RuntimeWarning"
)

FLICKER = np.array([1, 0.8, 1.15, 1, 0.9, 1.1, 1, 0.85, 1.2, 1, 0.95, 1.05])


def frames_of(fusion):
    return np.array([np.asarray(source) for source in fusion.sources.images])


def test_flicker_and_colour_casts_are_removed():
    light = slope()[0][..., None] * [0.9, 0.7, 0.5]
    casts = np.stack([FLICKER, FLICKER[::-1], np.ones(12)], axis=-1)
    fusion = nf.fuse(expose(light * casts[:, None, None], 0.002), match_exposure=True)
    np.testing.assert_allclose(fusion.details["gains"][:, 0], 1 / casts, rtol=0.005)
    assert fusion.image.dtype == np.uint16
    assert error(fusion.image, np.asarray(nf.fuse(expose(light, 0.002)).image) / 65535) < 0.002


def test_a_frame_that_is_clipped_is_dimmed_without_grey_highlights():
    light, sharp = slope()
    gains = np.where(np.arange(12) == 5, 2.0, 1)[:, None, None]
    without = nf.fuse(np.delete(expose(light, 0.002), 5, axis=0)).image
    fusion = nf.fuse(expose(light * gains, 0.002), match_exposure=True)
    frame = frames_of(fusion)[5] / 65535
    assert np.isnan(frame[light[5] > 0.51]).all() and np.isfinite(frame[light[5] < 0.48]).all()
    assert np.nanmean(frame / light[5]) == pytest.approx(1, abs=0.02)
    assert error(fusion.image, sharp) < error(without, sharp)


def test_exposure_is_judged_on_what_all_aligned_frames_see():
    light, sharp = slope()
    shading = np.linspace(0.4, 1.2, sharp.shape[1])
    true = motions(12, drift=3, breathing=0)
    stack = expose(moved(light * shading, true) * FLICKER[:, None, None], 0.002)
    fusion = nf.fuse(stack, preset="macro")
    assert misplacement(fusion.details["transforms"].matrices, true).max() < 0.2
    np.testing.assert_allclose(fusion.details["gains"].ravel(), 1 / FLICKER, rtol=0.01)
    assert error(fusion.image, (sharp * shading)[place_of(fusion.image)]) < 0.01


def test_each_channel_and_time_point_is_matched_by_itself_and_blank_frames_are_left():
    scene = 1000 + 100 * texture((30, 40))
    gains = np.array([[[1, 2, 1, 0, 1], [1, 1, 1, 1, 0.5]], [[3, 3, 3, 3, 3], [1, 1.5, 1, 1, 1]]])
    stack = (gains[..., None, None] * scene).astype(np.float32)
    matched = frames_of(nf.fuse(stack, "mean", axes="TCZYX", match_exposure=True))
    expected = np.median(gains, axis=-1, keepdims=True) * (gains > 0)
    found = np.nanmedian(matched / scene, axis=(-2, -1))
    np.testing.assert_allclose(np.moveaxis(found, 0, -1), expected, rtol=1e-3)


@pytest.mark.parametrize("tile", [None, 32])
def test_hot_pixels_are_replaced_also_where_texture_hides_them(tile):
    light, sharp = slope()
    stack = expose(light, 0.002)
    spoilt = stack.copy()
    rows, columns = np.random.default_rng(0).integers(0, np.divide(sharp.shape, 4), (40, 2)).T * 4
    spoilt[:, rows, columns] += 14000
    spoilt[0, 101, 250] = 65535  # A cosmic ray.
    clean = np.asarray(nf.fuse(stack, "max").image)
    mended = np.asarray(nf.fuse(spoilt, "max", hot_pixels=True, tile=tile).image)
    assert np.abs(mended.astype(int) - clean).max() < 6000
    assert (mended != clean).sum() <= 45


def test_small_beads_are_not_hot_pixels():
    distances = np.hypot(*np.ogrid[-8:9, -8:9])
    bead = np.rint(100 + 3000 * 0.5 ** (distances / 0.8) ** 2).astype(np.uint16)
    np.testing.assert_array_equal(nf.fuse([bead] * 2, "max", hot_pixels=True).image, bead)


@pytest.fixture
def camera():
    random = np.random.default_rng(0)
    scene = random.uniform(500, 3000, (3, 2, 24, 30))
    flat = random.uniform(0.6, 1.4, (2, 24, 30))
    flat /= flat.mean(axis=(1, 2), keepdims=True)
    dark = random.integers(90, 110, (24, 30), np.uint16)
    return scene, np.rint(scene * flat + dark).astype(np.uint16), flat, dark


def calibrated(stack, axes="ZCYX", **frames):
    image = nf.fuse(stack, "max", axes=axes, tile=16, guides=nf.Guides(**frames)).image
    return np.asarray(pickle.loads(pickle.dumps(image)))


def test_a_flat_field_and_a_dark_frame_give_back_the_scene(camera, tmp_path):
    scene, stack, flat, dark = camera
    shot = np.rint(flat * np.reshape([40000, 20000], (2, 1, 1)) + dark).astype(np.uint16)
    tifffile.imwrite(tmp_path / "flat.tif", shot, imagej=True, metadata={"axes": "CYX"})
    series = nf.Image(np.stack([dark - 7, dark + 7]), "TYX")
    for flat_field in (tmp_path / "flat.tif", shot, flat):  # The last is a finished gain map.
        result = calibrated(stack, flat_field=flat_field, dark_frame=series)
        assert result.dtype == np.uint16
        np.testing.assert_allclose(result, scene.max(axis=0), atol=1.5)


def test_a_dark_frame_alone_never_wraps_and_spares_alpha():
    stack = np.full((2, 9, 9, 4), (5, 50, 200, 255), np.uint8)
    result = calibrated(stack, "ZYXS", dark_frame=np.full((9, 9), 10, np.uint8))
    assert (result == (0, 40, 190, 255)).all()


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ({"flat_field": np.ones((24, 31))}, r"flat field has the shape \(24, 31\)"),
        ({"flat_field": np.ones((24, 30, 3))}, "their size and channels"),
        ({"flat_field": np.zeros((24, 30))}, "no brighter than the dark level"),
        ({"dark_frame": np.zeros((24, 30), np.uint8)}, "dark frame is uint8"),
    ],
)
def test_calibration_frames_that_do_not_fit_are_refused(camera, frames, message):
    with pytest.raises(nf.FusionError, match=message):
        calibrated(camera[1], **frames)
