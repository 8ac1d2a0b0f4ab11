import numpy as np
import pytest
from scipy import ndimage

from napari_fusion.kernels import filters, pyramid
from tests.methods import plain

SHAPES = [(1, 1), (1, 7), (2, 3), (5, 2), (37, 64), (3, 9, 4), (8, 1, 21), (2, 7, 6, 5)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_reduce_and_expand_equal_scipy(shape, dtype):
    fine = np.random.default_rng(0).random(shape).astype(dtype)
    tolerance = 10 * np.finfo(dtype).eps
    for axes in [(), (-1,), (-2,), (-2, -1), (0,), tuple(range(fine.ndim))[-3:]]:
        coarse = pyramid.reduce(fine, axes)
        assert coarse.dtype == dtype
        np.testing.assert_allclose(coarse, plain.reduce(fine, axes), atol=tolerance)
        expected = plain.expand(coarse, shape)
        np.testing.assert_allclose(pyramid.expand(coarse, shape), expected, atol=tolerance)
        band = pyramid.add_expanded(fine.copy(), coarse, -1)
        np.testing.assert_allclose(band, fine - expected, atol=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_filters_equal_scipy(shape):
    array = np.random.default_rng(1).random(shape)
    sigmas, radii = (0.8, 0, 2.5)[-array.ndim :], (1, 6, 2)[-array.ndim :]
    leading = (0,) * (array.ndim - len(sigmas))
    blurred = ndimage.gaussian_filter(array, leading + sigmas, mode="mirror", truncate=3)
    np.testing.assert_allclose(filters.gaussian(array, sigmas), blurred)
    averaged = ndimage.uniform_filter(array, [2 * r + 1 for r in leading + radii], mode="mirror")
    np.testing.assert_allclose(filters.box(array, radii), averaged)


def test_a_thick_axis_waits_for_the_others():
    steps = pyramid.schedule((4, 16, 16), (4.0, 1.0, 1.1))
    assert steps == ((-2, -1), (-2, -1), (-3, -2, -1), (-3, -2, -1))
    assert pyramid.factors(steps[:3], 3) == (2, 8, 8)


def test_a_short_axis_stops_at_one_pixel():
    assert pyramid.schedule((2, 7), (1, 1)) == ((-2, -1), (-1,), (-1,))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("radius", range(1, 9))
def test_a_blurred_sample_does_not_depend_on_its_place_in_the_row(radius, dtype):
    plane = np.random.default_rng(radius).random((20, 300)).astype(dtype)
    sigmas = [radius / 3] * 2
    whole = filters.gaussian(plane, sigmas)
    expected = ndimage.gaussian_filter(plane, sigmas, mode="mirror", radius=radius)
    np.testing.assert_allclose(whole, expected, rtol=1e-5)
    for width in (19, 30, 47, 111):
        part = filters.gaussian(plane[:, 5 : 5 + width], sigmas)
        np.testing.assert_array_equal(
            part[:, radius:-radius], whole[:, 5 + radius : 5 + width - radius]
        )
