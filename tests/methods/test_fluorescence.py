"""`fluorescence` against the maximum projection, on simulated optical sections."""

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.api.figures import LEAST_CONFIDENCE

pytestmark = pytest.mark.filterwarnings("ignore::napari_fusion.FusionWarning")

AT = tuple(np.mgrid[8:96:16, 8:48:16].reshape(2, -1))
EMPTY = np.s_[:, 64:]


def fused(stack, **settings):
    return np.asarray(nf.fuse(stack, "fluorescence", **settings).image)


def sections(kind, planes, background=9):
    """Return photon counts with objects in the left half, and the objects' planes."""
    random = np.random.default_rng(planes)
    volume, depths = np.zeros((planes, 96, 128)), random.integers(0, planes, len(AT[0]))
    volume[(depths, *AT)] = 1
    discs = ndimage.maximum_filter(volume, (1, 7, 7))
    volume = {
        "puncta": volume * np.geomspace(45, 200, 96)[:, None],
        "dim nuclei": 20 * discs,
        "puncta over nuclei": 120 * volume + 40 * np.roll(discs, planes // 2, 0),
    }[kind]
    return random.poisson(volume + background), depths


@pytest.mark.parametrize("kind", ["puncta", "dim nuclei", "puncta over nuclei"])
@pytest.mark.parametrize(
    ("planes", "dtype", "gain", "offset"),
    [(3, "u1", 1, 0), (24, "u2", 7, 2000), (200, "u2", 1, 100), (24, "f4", 1e-4, -0.01)],
)
def test_objects_keep_their_brightness_on_a_quieter_background(kind, planes, dtype, gain, offset):
    photons, depths = sections(kind, planes)
    stack = (photons * gain + offset).astype(dtype)
    image, brightest, background = fused(stack), stack.max(0), 9 * gain + offset
    assert (image >= stack.min(0)).all() and (image <= brightest).all()
    own = stack[(depths, *AT)]  # Not the maximum, which another plane's noise may have raised.
    assert ((image[AT] - float(background)) / (own - float(background))).min() > 0.9
    assert image[EMPTY].std() < 0.9 * brightest[EMPTY].std()


@pytest.mark.parametrize("photons", [0.3, 1, 3])
def test_a_background_of_few_photons_is_quieter_too(photons):
    stack = (50 * sections("puncta", 24, photons)[0]).astype("u2")
    assert fused(stack)[EMPTY].std() < 0.9 * stack.max(0)[EMPTY].std()


def test_real_haze_is_quieter_than_the_maximums(real_data):
    stack = nf.read(real_data / "focus" / "fluo-toxoplasma-2ch" / "stack.tif")
    for planes in np.moveaxis(np.asarray(stack, "f4"), stack.axes.index("C"), 0):
        pictures = fused(planes), planes.max(0)
        soft = [ndimage.gaussian_filter(picture, 2) for picture in pictures]
        ours, theirs = np.subtract(pictures, soft)[:, soft[1] < np.percentile(soft[1], 30)].std(1)
        assert ours < 0.93 * theirs


def test_a_glaring_punctum_has_no_moat_and_hides_no_neighbour():
    stack = np.random.default_rng(0).poisson(9, (12, 64, 64)).astype("u2")
    stack[3, 30, 30], stack[8, 30, 33] = 60000, 50
    image = fused(stack)
    assert image[30, 30] == 60000 and image[30, 33] >= 48
    assert np.median(image[27:34, 27:34]) >= np.median(image)


@pytest.mark.parametrize("kind", ["puncta", "dim nuclei"])
def test_the_maps_say_where_the_objects_came_from(kind):
    stack, depths = sections(kind, 24)
    fusion = nf.fuse(stack.astype("f4"), "fluorescence")
    np.testing.assert_allclose(np.asarray(fusion.depth)[AT], depths, atol=0.3)
    confidence = np.asarray(fusion.confidence)
    assert confidence[AT].min() > 0.5 and confidence[EMPTY].mean() < 0.05
    blend = (np.asarray(fusion.weights) * stack).sum(0)
    np.testing.assert_allclose(blend, np.asarray(fusion.image), rtol=1e-4)


@pytest.mark.parametrize("grain", [0, 1.5])
def test_haze_and_smooth_noise_have_no_confidence(grain):
    z, y, x = np.ogrid[-8:9, -48:48, -48:48]
    width = 2 + 1.5 * z**2  # A bead in a wide-field microscope, which spreads out of focus.
    light = 40_000 / width * np.exp(-(y**2 + x**2) / (2 * width)) + 100 - 2 * z
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=light.shape), (0, grain, grain)
    )
    fusion = nf.fuse((light + 4 * noise / noise.std()).astype("f4"), "fluorescence")
    confidence, radius = np.asarray(fusion.confidence), np.hypot(y, x)[0]
    assert confidence[radius < 2].min() > 0.8
    assert (confidence[radius > 16] >= LEAST_CONFIDENCE).mean() < 0.02


def test_real_parasites_have_heights_and_the_haze_around_them_has_none(real_data):
    fusion = nf.fuse(real_data / "focus" / "fluo-toxoplasma-2ch" / "stack.tif", "fluorescence")
    for image, confidence in zip(*map(np.asarray, (fusion.image, fusion.confidence)), strict=True):
        trusted = confidence >= LEAST_CONFIDENCE
        assert trusted[image > np.percentile(image, 97)].mean() > 0.95
        assert trusted[image < np.median(image)].mean() < 0.05


def test_one_colour_does_not_hide_another():
    stack = np.zeros((4, 32, 32, 3), "u1")
    stack[0, 8:20, 8:20, 1], stack[3, 8:20, 8:20, 2] = 200, 90
    assert fused(stack, axes="ZYXS")[14, 14].tolist() == [0, 200, 90]


def test_without_denoising_it_is_the_maximum():
    stack = sections("puncta", 9)[0].astype("u1")
    np.testing.assert_array_equal(fused(stack, denoise=0), stack.max(0))
