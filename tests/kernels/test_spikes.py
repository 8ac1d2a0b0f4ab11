import numpy as np
from scipy import ndimage

from napari_fusion.kernels.spikes import find_spikes, remove_spikes


def test_equals_the_plain_rule():
    planes = np.random.default_rng(0).exponential(size=(2, 30, 41)).astype(np.float32) ** 3
    ring = np.ones((1, 3, 3), bool)
    ring[0, 1, 1] = False
    high = ndimage.maximum_filter(planes, footprint=ring, mode="mirror")
    low = ndimage.minimum_filter(planes, footprint=ring, mode="mirror")
    expected = np.flatnonzero(planes - high > 4 * (high - low))
    assert len(expected) > 10
    np.testing.assert_array_equal(find_spikes(planes), expected)


def test_what_is_removed_can_be_put_back():
    planes = np.ones((1, 5, 6), np.float32)
    planes[0, 0, 5], planes[0, 3, 2] = 9, 4
    indices, amounts = remove_spikes(planes)
    assert (planes == 1).all()
    assert dict(zip(indices, amounts, strict=True)) == {5: 8, 20: 3}
