import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter, laplace

from napari_fusion import samples
from napari_fusion.api.presets import PRESETS
from napari_fusion.core.pixels import block_means

SMALL = (64, 96)


def sharpest_plane(planes, sigma):
    energy = [gaussian_filter(laplace(plane) ** 2, sigma) for plane in planes.astype(np.float32)]
    return np.argmax(energy, axis=0)


def test_every_sample_names_a_preset():
    assert {sample.preset for sample in samples.SAMPLES.values()} <= set(PRESETS)


@pytest.mark.parametrize(
    "make", [samples.exposure_bracket, samples.visible_infrared, samples.compositing]
)
def test_photographs_are_seeded_and_on_one_grid(make):
    first, second = make(SMALL), make(SMALL)
    assert len({image.metadata.name for image in first}) == len(first) > 1
    for image, again in zip(first, second, strict=True):
        assert (image.shape[:2], image.dtype) == (SMALL, np.uint8)
        assert_array_equal(image, again)


def test_no_one_exposure_shows_the_whole_scene():
    shots = np.stack(samples.exposure_bracket(SMALL)).mean(axis=-1)
    exposed = (shots > 40) & (shots < 230)
    assert exposed.mean(axis=(1, 2)).max() < 0.75
    assert exposed.any(axis=0).mean() > 0.99


def test_the_masks_share_out_the_picture():
    left, right = map(np.asarray, samples.compositing_masks(SMALL))
    assert_array_equal(left.astype(int) + right, 255)
    assert left[:, 0].all() and right[:, -1].all()


def test_the_stack_is_sharp_at_its_stated_heights():
    stack = np.asarray(samples.focus_stack((128, 192), 8))
    sharp, heights = samples.focus_truth((128, 192), 8)
    assert np.median(np.abs(sharpest_plane(stack[..., 1], 3) - heights)) < 0.4
    nearest = np.take_along_axis(stack, np.rint(heights).astype(int)[None, ..., None], axis=0)[0]
    assert np.abs(nearest.astype(int) - sharp).mean() < 3


def test_the_huge_stack_is_the_same_however_it_is_read():
    pixels = samples.huge_focus_stack().pixels
    assert pixels.shape == (30, 16_384, 16_384)
    assert len(pickle.dumps(pixels)) < 10_000
    whole = pixels[3:6, -700:, -600:]
    assert_array_equal(pixels[4, -333:-100, -77:], whole[1, -333:-100, -77:])
    assert_array_equal(pixels[3:6, -700:, -590], whole[..., 10])


def test_the_huge_stack_spans_its_planes():
    pixels = samples.huge_focus_stack().pixels
    corners = pixels[:, -64:, :64], pixels[:, 8000:8064, 8000:8064], pixels[:, :64, -64:]
    low, middle, high = (np.median(sharpest_plane(corner, 8)) for corner in corners)
    assert low + 5 < middle < high - 5


@pytest.mark.parametrize("factor", [3, 8])
def test_its_overviews_are_close_to_block_means(factor):
    pixels = samples.huge_focus_stack().pixels
    overview = pixels.reduced((1, factor, factor))[15, 900:964, 900:964].astype(float)
    side = slice(900 * factor, 964 * factor)
    means = block_means(pixels[15, side, side], (factor, factor))
    assert np.corrcoef(overview.ravel(), means.ravel())[0, 1] > 0.95
    assert overview.mean() == pytest.approx(means.mean(), rel=0.01)


def test_an_overview_costs_only_its_own_size():
    pixels = samples.huge_focus_stack((10**7, 10**7), 1000).pixels
    assert np.asarray(pixels.reduced((100, 10**5, 10**5))).shape == (10, 100, 100)
