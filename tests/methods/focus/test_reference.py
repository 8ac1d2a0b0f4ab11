"""The streamed, compiled method against its equations, with all planes in memory."""

import numpy as np
import pytest

import napari_fusion as nf
from tests.methods.focus.equations import plain_focus
from tests.methods.focus.lens import occluded, texture


@pytest.mark.parametrize("colour", [False, True], ids=["grey", "colour"])
@pytest.mark.parametrize(("count", "shape"), [(2, (150, 187)), (6, (150, 187)), (5, (129, 160))])
def test_equals_the_plain_equations(count, shape, colour):
    planes = occluded(shape, count, colour)[0]
    planes[:, : shape[0] // 3] *= 0.1  # Where the noise is as strong as the detail.
    planes += np.random.default_rng(0).uniform(-0.005, 0.005, planes.shape)
    fusion = nf.fuse(planes, "focus", axes="ZYXS"[: planes.ndim])
    image, weights, sharpest, covered = plain_focus(planes.reshape(count, *shape, -1))
    assert covered.max() > (0.5 if count > 3 else 0)
    np.testing.assert_allclose(np.atleast_3d(fusion.image), image, atol=1e-7)
    np.testing.assert_allclose(fusion.weights, weights, atol=1e-6)
    assert abs(np.asarray(fusion.depth) - sharpest).max() <= 0.5


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"support": 0},
        {"support": 0, "window": 6},
        {"levels": 1},
        {"transparent": True},
        {"dehalo": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize(("count", "upright"), [(3, True), (5, False), (5, True)])
def test_the_halo_is_wide_enough(settings, count, upright):
    planes = occluded((48, 900), count, period=70)[0]
    planes += 0.004 * np.array([texture((48, 900), seed, 0.3) for seed in range(count)])
    planes = planes.swapaxes(1, 2) if upright else planes
    whole, tiled = (nf.fuse(planes, "focus", tile=tile, **settings) for tile in (1024, 203))
    for name in ("depth", "confidence", "image"):
        np.testing.assert_allclose(getattr(tiled, name), getattr(whole, name), atol=1e-12, rtol=0)
