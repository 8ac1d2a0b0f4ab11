import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import napari_fusion as nf


def matted_stack(matte):
    colour = np.random.default_rng(0).uniform(0.2, 0.8, (*matte.shape, 3))
    truth = np.dstack([colour * matte[..., None], matte])
    planes = np.stack([gaussian_filter(truth, (blur, blur, 0)) for blur in (4, 2, 0, 2, 5)])
    planes[..., :3] /= np.maximum(planes[..., 3:], 1e-6)
    return np.rint(planes.clip(0, 1) * 65535).astype(np.uint16)


def test_the_silhouette_is_the_sharp_one_with_its_hairs_and_wings():
    matte = np.zeros((96, 128))
    matte[30:70, 20:60], matte[50, 60:80], matte[20:80, 88:120] = 1, 0.6, 0.4
    planes = matted_stack(matte)
    fused = np.asarray(nf.fuse(planes, "focus").image)
    errors = np.abs(fused[..., 3] / 65535 - matte)
    assert errors[matte == 0].max() < 0.1 and errors.mean() < 0.01
    assert_allclose(fused[50, 62:78, 3] / 65535, 0.6, atol=0.01)
    assert_array_equal(np.asarray(nf.fuse(planes, "focus", tile=32).image)[..., 3], fused[..., 3])


def test_what_one_frame_lacks_stays():
    for opacity in (1, 0.4):
        planes = matted_stack(np.full((48, 64), opacity))
        planes[1, :, :20] = 0
        fused = np.asarray(nf.fuse(planes, "focus").image)
        assert_allclose(fused[..., 3] / 65535, opacity, atol=1e-3)
