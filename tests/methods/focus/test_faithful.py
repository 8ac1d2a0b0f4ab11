"""`focus` invents nothing: no value, no edge, no see-through rim, and it loses no detail."""

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from tests.methods.focus.lens import defocus, error, expose, occluded, ramp, texture
from tests.methods.scenes import fuse

pytestmark = pytest.mark.filterwarnings("ignore::napari_fusion.FusionWarning")


def fused(stack, **settings):
    return np.asarray(nf.fuse(stack, "focus", **settings).image)


@pytest.mark.parametrize("shape", [(70, 90), (12, 30, 34)], ids=["2d", "3d"])
@pytest.mark.parametrize(
    "case", ["plain", "tiny", "holes", "masks", "transparent", "dehalo", "pair"]
)
def test_no_value_lies_outside_the_range_of_its_planes(shape, case):
    random = np.random.default_rng(0)
    points = random.random((2 if case == "pair" else 5, *shape)) > 0.995
    planes = ndimage.gaussian_filter(50.0 * points, (0,) + (1,) * len(shape)).astype(np.float32)
    planes += random.normal(0, 0.02, planes.shape).astype(np.float32)
    planes *= np.float32(1e-25 if case == "tiny" else 1)
    if case == "holes":
        planes[1, ..., :20] = planes[2, ..., 10:25, :] = np.nan
    settings = {
        "masks": {"masks": list(1.0 * (random.random(planes.shape) > 0.3))},
        "transparent": {"transparent": True},
        "dehalo": {"dehalo": 1},
    }.get(case, {})
    image = np.asarray(fuse(list(planes), "focus", **settings).image)
    assert (np.nanmin(planes, 0) <= image).all() and (image <= np.nanmax(planes, 0)).all()


@pytest.mark.parametrize(("count", "seed"), [(2, 0), (4, 1), (9, 2)])
def test_flicker_draws_no_edge_on_a_smooth_ground(count, seed):
    random, (y, x) = np.random.default_rng(seed), np.indices((320, 448))
    spots = np.minimum(np.hypot(y - 90, x - 100), np.hypot(y - 220, x - 340))
    light = ramp(0.7 + 0.06 * texture(y.shape, seed) * (spots < 40), count + 2)[0][1:-1]
    stack = expose(light[..., None] * random.uniform(0.95, 1.05, (count, 1, 1, 3)), 0.002)
    smooth = ndimage.gaussian_filter(fused(stack) / 257, (5, 5, 0))
    slopes = np.hypot(*np.gradient(smooth, axis=(0, 1)))[spots > 70]
    assert slopes.max() < 0.1  # In 8-bit levels a pixel. The planes differ by up to 18 levels.


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_slightly_blurred_detail_is_not_taken_for_noise(count):
    sharp = 0.5 + 0.1 * texture((128, 96 * count), grain=0.7)
    soft = ndimage.gaussian_filter(sharp, 1.1)
    band = np.arange(96 * count) // 96
    stack = expose([np.where(band == z, sharp, soft) for z in range(count)], 0.0005)
    assert error(fused(stack), sharp) < 1.1 * error(fused(stack, denoise=0), sharp)
    assert error(fused(stack), sharp) < 0.2 * error(stack.mean(0), sharp)


@pytest.mark.parametrize(("count", "paint", "order"), [(10, 0.03, 1), (7, 0.02, -1), (4, 0.03, 1)])
def test_the_ground_does_not_show_through_an_opaque_rim(count, paint, order):
    light, sharp, ground, inside = occluded((160, 280), count, paint=paint, seed=count)
    stack, rim = expose(light, 0.001)[::order], (inside > 2) & (inside < 9)

    def shown(image):
        return np.polyfit(ground[:, rim].ravel(), (image - sharp)[:, rim].ravel(), 1)[0]

    assert shown(fused(stack) / 65535) < 0.5 * shown(light[-1])


def test_noise_beside_a_sharp_edge_is_not_taken_for_a_front():
    stripes = np.broadcast_to(np.where(np.arange(200) % 40 < 20, 0.02, 0.7), (96, 200))
    light = np.array([defocus(stripes, 4 * abs(z - 1)) for z in range(6)])
    stack = np.random.default_rng(0).poisson(3000 * light.clip(0)).astype(np.uint16)
    assert abs(fused(stack) / 3000 - stripes)[stripes < 0.1].max() < 0.02


def test_noise_is_lowered_and_faint_texture_is_kept():
    pattern = texture((128, 256))
    sharp = (0.5 + 0.04 * pattern)[..., None] * [1, 0.9, 0.8]
    light = ramp(0.5 + 0.04 * pattern, 12)[0][..., None] * [1, 0.9, 0.8]
    stack = expose(light, 0.015)
    image = fused(stack)
    assert error(image, sharp) < 0.8 * error(fused(stack, denoise=0), sharp)
    fine, kept = (a - ndimage.gaussian_filter(a, 2) for a in (sharp[..., 0], image[..., 0] / 65535))
    assert np.polyfit(fine.ravel(), kept.ravel(), 1)[0] > 0.65
