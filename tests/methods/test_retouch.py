import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt, gaussian_filter

import napari_fusion as nf
from napari_fusion.api.variants import excerpt, overview, refit
from napari_fusion.methods import METHOD_NAMES
from napari_fusion.methods.retouch import REACH

SHAPE = (90, 101)


@pytest.fixture(scope="module")
def stack():
    noise = np.random.default_rng(0).random((3, *SHAPE), np.float32)
    return gaussian_filter(noise, (0, 1, 1))


@pytest.fixture
def labels():
    painted = np.zeros(SHAPE, np.uint8)
    painted[25:38, 20:45] = 3
    painted[70:, 99] = 1  # One pixel wide, and at the border.
    return painted


def retouched(sources, method, labels, **options):
    return nf.fuse(sources, method, guides=nf.Guides(retouch=labels), **options)


def fade(labels, label, width, sampling=None):
    ramp = np.clip(1 - distance_transform_edt(labels != label, sampling) / width, 0, 1)
    return 3 * ramp**2 - 2 * ramp**3


def plain_blend(base, sources, labels):
    used = [label for label in np.unique(labels) if label]
    result = base.astype(float)
    for band, width in enumerate((4, REACH)):
        fades = [fade(labels, label, width) for label in used]
        for label, share in zip(used, fades / np.maximum(np.sum(fades, axis=0), 1), strict=True):
            difference = sources[label - 1] - base.astype(float)
            low = gaussian_filter(difference, 4, mode="mirror", truncate=3)
            result += share * (low if band else difference - low)
    return result


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_every_method_takes_the_painted_source_and_leaves_the_rest(stack, labels, method):
    plain = nf.fuse(stack, method)
    image = np.asarray(refit(plain, guides=nf.Guides(retouch=labels)).image)
    for label in (1, 3):
        assert_allclose(image[labels == label], stack[label - 1][labels == label], atol=1e-6)
    far = distance_transform_edt(labels == 0) >= REACH
    assert_array_equal(image[far], np.asarray(plain.image)[far])


@pytest.mark.parametrize("tile", [None, 16, 32])
def test_tiles_equal_a_plain_blend_also_where_strokes_meet(stack, labels, tile):
    labels[30:50, 40:66] = 2
    expected = plain_blend(np.asarray(nf.fuse(stack, "laplacian").image), stack, labels)
    assert_allclose(retouched(stack, "laplacian", labels, tile=tile).image, expected, atol=1e-5)


def test_a_stroke_across_a_large_tile_equals_a_plain_blend():
    planes = np.random.default_rng(2).random((2, 40, 1100), np.float32)
    labels = np.zeros((40, 1100), np.uint8)
    labels[10:20, 300:509], labels[15:25, 515:1030] = 1, 2
    image = retouched(planes, "mean", labels, tile=2048).image
    assert_allclose(image, plain_blend(planes.mean(axis=0), planes, labels), atol=1e-5)


def test_a_source_of_another_brightness_leaves_no_seam(labels):
    levels = [np.full(SHAPE, level, np.float32) for level in (0, 0, 1)]
    labels[labels == 1] = 0
    image = np.asarray(retouched(levels, "min", labels).image)
    assert (image.min(), image.max()) == (0, 1)
    assert max(np.abs(np.diff(image, axis=axis)).max() for axis in (0, 1)) < 0.1


def test_weights_depth_and_confidence_follow(stack, labels):
    labels[30:50, 40:66] = 2
    plain, fusion = nf.fuse(stack), retouched(stack, "focus", labels, tile=32)
    weights, painted = np.asarray(fusion.weights), labels > 0
    assert weights.min() >= 0
    assert_allclose(weights.sum(axis=0), 1, atol=1e-5)
    assert_allclose(weights[2, 25:38, 20:35], 1, atol=1e-6)
    assert_array_equal(fusion.weights.pixels[2], weights[2])
    assert_array_equal(np.asarray(fusion.depth)[painted], labels[painted] - 1)
    assert_array_equal(np.asarray(fusion.confidence)[painted], 1)
    assert_allclose(
        np.asarray(fusion.depth)[~painted], np.asarray(plain.depth)[~painted], atol=1e-3
    )


def test_missing_pixels_of_the_painted_source_keep_the_fusion(stack, labels):
    holed = stack.copy()
    holed[2, 28:32, 25:30] = np.nan
    fusion = retouched(holed, "mean", labels)
    hole = np.s_[28:32, 25:30]
    assert_allclose(np.asarray(fusion.image)[hole], stack[:2].mean(axis=0)[hole], atol=1e-6)
    assert_array_equal(np.asarray(fusion.weights)[2][hole], 0)


def test_one_painting_serves_all_channels_and_colours(labels):
    values = np.random.default_rng(1).integers(0, 255, (2, 3, *SHAPE, 3), np.uint8)
    image = np.asarray(retouched(values, "mean", labels, axes="CZYXS").image)
    assert_array_equal(image[:, labels == 3], values[:, 2][:, labels == 3])


def test_labels_can_differ_between_time_points(stack, labels):
    movie = nf.Image(np.stack([stack, stack]), "TZYX")
    image = np.asarray(retouched(movie, "mean", np.stack([0 * labels, labels])).image)
    assert_allclose(image[0], stack.mean(axis=0), atol=1e-6)
    assert_array_equal(image[1][labels == 3], stack[2][labels == 3])


@pytest.mark.parametrize("tile", [None, 16])
def test_in_volumes_the_fade_follows_the_spacing(tile):
    affine = np.diag([4.0, 1, 1, 1])
    volumes = [nf.Image(np.full((12, 40, 41), v, np.float32), affine=affine) for v in (0, 1)]
    labels = np.zeros((12, 40, 41), np.uint8)
    labels[2, 10:14, 30:33] = 2
    image = retouched(volumes, "min", labels, tile=tile).image
    assert_allclose(image, fade(labels, 2, REACH, (4, 1, 1)), atol=1e-5)


def test_previews_keep_the_strokes(stack, labels):
    fusion = retouched(stack, "focus", labels)
    assert_array_equal(np.asarray(overview(fusion, 4).depth)[7:9, 5:11], 2)
    part = excerpt(fusion, {"Y": slice(20, 60), "X": slice(10, 50)})
    assert_array_equal(np.asarray(part.image)[5:18, 10:35], stack[2, 25:38, 20:45])


@pytest.mark.parametrize(
    ("wrong", "expected"),
    [
        (np.ones((9, 9), np.uint8), "9 × 9 pixels and the result 90 × 101"),
        (np.full(SHAPE, 4), "label 4, but there are 3 sources"),
        (np.full(SHAPE, -1), "label -1"),
        (np.full(SHAPE, 1.5), "label 1.5"),
        (np.full(SHAPE, np.nan), "label nan"),
        (np.ones((3, *SHAPE), np.uint8), "axes"),
    ],
)
def test_wrong_labels_are_refused(stack, wrong, expected):
    with pytest.raises(nf.FusionError, match=expected):
        np.asarray(retouched(stack, "mean", wrong).image)
