"""Holes in sources that differ in more than brightness."""

import numpy as np
import pytest
from skimage import data

from tests.methods.scenes import fused


def bracket_with_a_hole():
    scene = data.camera()[:256, 128:384] / np.float32(255)
    dark, bright = 0.4 * scene, np.minimum(2.5 * scene, 1)
    holed = bright.copy()
    holed[:, 141:] = np.nan
    return dark, bright, holed


@pytest.mark.parametrize(
    "method", ["multi-scale", "single-scale", "pattern-selective", "laplacian"]
)
def test_the_rim_of_a_hole_stands_out_no_more_than_the_scene_does(method):
    dark, bright, holed = bracket_with_a_hole()

    def step_at_the_rim(image):
        return np.abs(image[:, 140] - image[:, 141]).mean()

    whole = step_at_the_rim(fused([dark, bright], method))
    assert step_at_the_rim(fused([dark, holed], method)) < 1.5 * whole
    assert step_at_the_rim(fused([dark, holed], "mean")) > 3 * whole


@pytest.mark.parametrize("method", ["multi-scale", "single-scale", "contrast", "wavelet"])
def test_a_source_that_is_missing_everywhere_changes_nothing(method):
    dark, _, _ = bracket_with_a_hole()
    np.testing.assert_allclose(fused([dark, dark * np.nan], method), dark, atol=1e-5)


def test_a_pixel_far_beyond_white_does_not_spread_nan():
    dark, bright, _ = bracket_with_a_hole()
    bright[3, 3] = 1e30
    assert np.isfinite(fused([dark, bright], "multi-scale")).all()
