import dask.array as da
import numpy as np
import pytest
from skimage.measure import block_reduce

import napari_fusion as nf
from napari_fusion.core.arrays import as_pixels
from napari_fusion.core.image import cropped, reduced

VALUES = np.arange(5 * 11 * 13, dtype=float).reshape(5, 11, 13)


@pytest.mark.parametrize(
    "key", [2, -1, np.s_[..., 3], np.s_[1:4, ::3], np.s_[::-2, 4, 9:2:-3], np.s_[3:3], np.s_[:99]]
)
def test_indexing_is_numpys(key):
    for array in (VALUES, da.from_array(VALUES, ((2, 3), (1, 6, 4), 5)) + 0):
        np.testing.assert_array_equal(as_pixels(array)[key], VALUES[key], strict=True)


def test_a_huge_dask_graph_is_never_spelled_out():
    array = da.ones((100, 10**5, 10**5), chunks=(1, 1024, 1024), dtype="u2") + 2
    np.testing.assert_array_equal(as_pixels(array)[7, 1020:1030, 5], [3] * 10)
    assert not any(layer.is_materialized() for layer in array.dask.layers.values())


def test_an_overview_holds_block_means_at_their_centres():
    image = nf.Image(VALUES, affine=np.diag([2.0, 0.5, 0.5, 1]))
    small = reduced(cropped(image, {"X": slice(1, 13)}), {"Y": 4, "X": 4})
    np.testing.assert_allclose(small, block_reduce(VALUES[..., 1:], (1, 4, 4), np.nanmean, np.nan))
    np.testing.assert_allclose(small.affine @ [0, 1, 0, 1], image.affine @ [0, 5.5, 2.5, 1])


def test_an_images_dask_array_leads_back_to_its_pixels():
    image = nf.Image(VALUES)
    assert nf.Image(image.data).pixels is image.pixels
    np.testing.assert_array_equal(nf.Image(image.data + 1), VALUES + 1)
