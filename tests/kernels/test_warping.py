import numpy as np
import pytest

from napari_fusion.core.boxes import whole
from napari_fusion.kernels.warping import _WEIGHTS, blank_outside, warp

MATRIX = np.array([[0.93, 0.21, -2.3], [-0.19, 1.08, 3.6], [0, 0, 1]])


def plain_warp(frame, matrix, shape):
    def taps(position):
        first, phase = divmod(round(position * len(_WEIGHTS)), len(_WEIGHTS))
        return zip(range(first - 2, first + 4), _WEIGHTS[phase], strict=True)

    result = np.zeros((*shape, frame.shape[2]))
    for y, x in np.ndindex(shape):
        row, column, _ = matrix @ (y, x, 1)
        for u, across in taps(column):
            for v, down in taps(row + (u - column) * matrix[0, 1] / matrix[1, 1]):
                at = tuple(np.clip((v, u), 0, np.subtract(frame.shape[:2], 1)))
                result[y, x] += across * down * frame[at]
    return result


@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 3), (np.uint16, 1), (np.float32, 1)])
def test_equals_the_plain_sum(dtype, channels):
    frame = np.random.default_rng(0).uniform(0, 255, (11, 13, channels)).astype(dtype)
    result = warp(frame, whole((11, 13)), MATRIX, whole((9, 10)))
    np.testing.assert_allclose(result, plain_warp(frame, MATRIX, (9, 10)), atol=0.3)


def test_a_parabola_is_moved_exactly():
    def parabola(y, x):
        return (y - 20) ** 2 + 0.5 * x * y + 3 * x

    box = (slice(12, 25), slice(10, 22))
    frame = parabola(*np.indices((40, 40))).astype(np.float32)[..., None]
    places = np.tensordot(MATRIX[:2], [*np.mgrid[box], np.ones((13, 12))], 1)
    np.testing.assert_allclose(
        warp(frame, whole((40, 40)), MATRIX, box)[..., 0], parabola(*places), atol=0.03
    )


def test_exactly_the_pixels_outside_the_frame_are_blanked():
    box = (slice(3, 40), slice(-5, 30))
    places = np.tensordot(MATRIX[:2], [*np.mgrid[box], np.ones((37, 35))], 1)
    outside = (places < -1e-9).any(axis=0) | (places[0] > 29 + 1e-9) | (places[1] > 24 + 1e-9)
    values = np.zeros((37, 35))
    blank_outside(values, MATRIX, box, (30, 25))
    np.testing.assert_array_equal(np.isnan(values), outside)
