import pickle

import numpy as np
import pytest
from scipy import ndimage

from napari_fusion.core.boxes import split, whole
from napari_fusion.core.image import Image
from napari_fusion.prepare.geometry import resampling
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import resampled
from napari_fusion.prepare.scans.display import checkerboard, upright
from tests.scans import OBLIQUE, ORIENTATIONS, marked, marker_error, scan

NOISE = np.random.default_rng(0).random((13, 17, 19), np.float32)


def turned_grid(step):
    affine = np.eye(4)
    affine[:3] = np.column_stack([OBLIQUE * step, (4.3, -3.1, 2.2)])
    return Grid((11, 14, 15), affine)


@pytest.mark.parametrize("nearest", [False, True])
def test_it_matches_scipy(nearest):
    grid = turned_grid(0.9)
    points = np.tensordot(grid.affine[:3, :3], np.indices(grid.shape), 1).T + grid.affine[:3, 3]
    expected = ndimage.map_coordinates(NOISE, points.T, order=1 - nearest, mode="nearest")
    expected[np.any(np.abs(points - [6, 8, 9]) > [6.501, 8.501, 9.501], -1).T] = np.nan
    assert 0.2 < np.isnan(expected).mean() < 0.8
    result = resampled(Image(NOISE), grid, nearest=nearest)
    assert np.allclose(result, expected, atol=1e-5, equal_nan=True)


@pytest.mark.parametrize("step", [0.7, 2.3])
def test_tiles_equal_the_whole(step, monkeypatch):
    values = np.stack([NOISE, NOISE[::-1]])[..., None] * np.float32([1, 2, 3])
    values[:, 4:8, 3:9, 5:12] = np.nan
    pixels = resampled(Image(values, "TZYXS"), turned_grid(step)).pixels
    expected = np.asarray(pixels)
    monkeypatch.setattr(resampling, "_MAX_SOURCE_VOXELS", 3000)
    pixels = pickle.loads(pickle.dumps(pixels))
    for box in split(whole(pixels.shape), (1, 6, 5, 8, 3)):
        assert np.allclose(pixels.read(box), expected[box], atol=1e-5, equal_nan=True)
    assert np.allclose(expected[..., 2], 3 * expected[..., 0], atol=1e-5, equal_nan=True)


def test_missing_voxels_neither_spread_nor_darken():
    values = np.ones((9, 9), np.float32)
    values[3:6, 3:6] = np.nan
    result = np.asarray(
        resampled(Image(values), Grid((9, 9), [[1, 0, 0.2], [0, 1, 0], [0, 0, 1]] * np.ones(3)))
    )
    assert np.allclose(result, values, equal_nan=True)


def test_a_coarser_grid_does_not_alias():
    def amplitude(period):
        image = Image(np.tile(np.sin(2 * np.pi * np.arange(300) / period), (8, 1)).astype("f4"))
        return np.abs(np.asarray(resampled(image, Grid.of(image).with_spacing([3])))[:, 5:-5]).max()

    assert amplitude(2.9) < 0.02  # Plain sampling would make slow stripes of amplitude 1.
    assert amplitude(40) > 0.95


def test_upright_volumes_keep_their_place_and_if_possible_their_values():
    for directions in [*ORIENTATIONS, OBLIQUE]:
        image = scan(*marked(directions))
        shown = upright(image)
        assert np.array_equal(shown.affine[:3, :3], np.diag(shown.spacing))
        assert marker_error(shown) < 0.05
        assert shown.dtype == (np.float32 if directions is OBLIQUE else image.dtype)


def test_a_checkerboard_alternates_along_every_axis():
    board = checkerboard(Image(np.zeros((8, 8, 8))), Image(np.ones((8, 8, 8))), squares=4)
    expected = (np.indices((8, 8, 8)) // 2).sum(axis=0) % 2
    assert np.array_equal(board.pixels[1:, 3:, :5], expected[1:, 3:, :5])
