"""naive, multi-scale and single-scale, against the equations of Ancuti et al. and OpenCV."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import structural_similarity

import napari_fusion as nf
from tests.methods import plain
from tests.methods.scenes import fuse, fused, textures

LUMA = np.array([0.299, 0.587, 0.114])
LEVELS = 4
scenes = pytest.mark.parametrize(
    ("shape", "colour"), [((45, 62), True), ((45, 62), False), ((17, 20, 23), True)]
)


def make(shape, colour):
    """Return sources as `fuse` takes them, and as (sources, channels, ...)."""
    sources = [2 * s - 0.5 for s in textures(shape, channels=3 * colour, dtype=np.float64)]
    return sources, np.moveaxis(sources, -1, 1) if colour else np.array(sources)[:, None]


def result(sources, method, colour, **settings):
    image = fused(sources, method, colour=colour, **settings)
    return np.moveaxis(image, -1, 0) if colour else image[None]


def grey(source):
    return np.tensordot(LUMA, source, 1) if len(source) == 3 else source[0]


def measures(source):
    space = tuple(range(1, source.ndim))
    blurred = plain.correlate(source, plain.outer(plain.BINOMIAL, len(space)))
    return {
        "contrast": np.abs(ndimage.laplace(grey(source), mode="mirror")),
        "saturation": np.sqrt(np.mean((source - grey(source)) ** 2, axis=0)),  # Eq. 16.
        "exposedness": np.exp(-((source - 0.5) ** 2) / (2 * 0.25**2)).prod(axis=0),  # Eq. 17.
        "saliency": np.linalg.norm(blurred - source.mean(space, keepdims=True), axis=0),  # Eq. 18.
    }


def weights(stack):
    summed = np.array([sum(measures(source).values()) for source in stack])
    return summed / summed.sum(axis=0)


def smoothed(array, levels):
    """The paper's G_N: reduced N times, and expanded as often."""
    pyramid = plain.gaussian_pyramid(array, levels, array.ndim - 1)
    array = pyramid.pop()
    for level in reversed(pyramid):
        array = plain.expand(array, level.shape)
    return array


def multi_scale(stack, weights):
    """Eqs. 3 and 4."""
    shares = plain.gaussian_pyramid(weights, LEVELS, weights.ndim - 1)
    return [
        plain.fuse_pyramids(
            channel,
            LEVELS,
            lambda level, fine, coarse: (shares[level] * (fine - coarse)).sum(axis=0),
            lambda tops: (shares[-1] * tops).sum(axis=0),
        )
        for channel in stack.swapaxes(0, 1)
    ]


def assert_equal(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=1e-6, rtol=0)


@scenes
def test_the_measures_are_the_papers(shape, colour):
    sources, stack = make(shape, colour)
    fusion = fuse(sources, "multi-scale", colour=colour)
    for name, expected in measures(stack[1]).items():
        assert_equal(np.asarray(fusion.map(name))[1], expected)
    assert_equal(np.asarray(fusion.weights), weights(stack))


@scenes
def test_naive_is_eq_1(shape, colour):
    sources, stack = make(shape, colour)
    assert_equal(result(sources, "naive", colour), (weights(stack)[:, None] * stack).sum(axis=0))


@scenes
def test_multi_scale_is_eqs_3_and_4(shape, colour):
    sources, stack = make(shape, colour)
    ours = result(sources, "multi-scale", colour, levels=LEVELS)
    assert_equal(ours, multi_scale(stack, weights(stack)))


def test_neither_spare_memory_nor_tiles_change_a_bit_of_multi_scale():
    sources = textures((90, 300), channels=3)
    tight = fused(
        sources, "multi-scale", colour=True, tile=64, resources=nf.Resources(memory="1MB")
    )
    np.testing.assert_array_equal(tight, fused(sources, "multi-scale", colour=True))


@scenes
def test_single_scale_is_eq_15(shape, colour):
    sources, stack = make(shape, colour)
    greys = np.array([grey(source) for source in stack])
    edges = 0.2 * np.abs(greys - smoothed(greys, 1))
    ours = smoothed(weights(stack), LEVELS) + edges
    expected = (ours[:, None] * stack).sum(axis=0) / ours.sum(axis=0)
    assert_equal(result(sources, "single-scale", colour, levels=LEVELS), expected)

    sigmas = [0] + [LEVELS**0.5] * len(shape)
    printed = ndimage.gaussian_filter(weights(stack), sigmas, mode="mirror", truncate=3) + edges
    settings = {"levels": LEVELS, "smoothing": "gaussian", "normalise": False}
    expected = (printed[:, None] * stack).sum(axis=0)
    assert_equal(result(sources, "single-scale", colour, **settings), expected)
    assert_equal(
        np.asarray(fuse(sources, "single-scale", colour=colour, **settings).weights), printed
    )


@scenes
def test_single_scale_offers_eq_9(shape, colour):
    sources, stack = make(shape, colour)
    shares = weights(stack)
    expected = [
        smoothed(shares, LEVELS) * channel
        + (shares - smoothed(shares, 1)) * (channel - smoothed(channel, 1))
        for channel in stack.swapaxes(0, 1)
    ]
    ours = result(sources, "single-scale", colour, levels=LEVELS, detail="weights")
    assert_equal(ours, np.sum(expected, axis=1))


@pytest.mark.parametrize("weighting", ["sum", "product"])
def test_strengths_are_factors_or_exponents(weighting):
    sources, stack = make((30, 41), False)
    each = [measures(source) for source in stack]
    expected = np.array(
        [
            2 * m["contrast"] + 0.5 * m["exposedness"]
            if weighting == "sum"
            else np.maximum(m["contrast"], 1e-4) ** 2 * m["exposedness"] ** 0.5
            for m in each
        ]
    )
    fusion = fuse(sources, "naive", weighting=weighting, contrast=2, exposedness=0.5, saliency=0)
    assert_equal(np.asarray(fusion.weights), expected / expected.sum(axis=0))


def test_masks_drive_the_blend_or_multiply_the_weights():
    sources, stack = make((45, 62), True)
    masks = np.zeros((3, 45, 62))
    masks[0, :, :30], masks[1, :, 20:], masks[2, 30:] = 1, 1, 3
    for weighting, shares in (("masks", masks), ("sum", masks * weights(stack))):
        options = {"masks": list(masks), "weighting": weighting, "levels": LEVELS}
        expected = multi_scale(stack, shares / shares.sum(axis=0))
        assert_equal(result(sources, "multi-scale", True, **options), expected)


def test_blending_by_masks_without_any_is_warned_of():
    with pytest.warns(nf.FusionWarning, match="No masks were given"):
        fused(textures((20, 30)), "single-scale", weighting="masks")


def test_grey_pictures_saved_as_colour_do_not_void_the_product():
    sources = textures((20, 30))
    settings = {"weighting": "product", "exposedness": 0, "saliency": 0}
    coloured = fused([np.dstack([s] * 3) for s in sources], "naive", colour=True, **settings)
    np.testing.assert_allclose(coloured[..., 0], fused(sources, "naive", **settings), atol=1e-4)


def test_with_mertens_settings_it_agrees_with_opencv(real_data):
    settings = {"weighting": "product", "saliency": 0, "exposure_sigma": 0.2, "top_size": 1}
    scores = []
    for folder in sorted((real_data / "exposure").iterdir()):
        if folder.is_dir() and folder.name != "flash-no-flash":
            paths = sorted(path for path in folder.iterdir() if path.suffix != ".txt")
            frames = [cv2.imread(str(path), cv2.IMREAD_COLOR_RGB) for path in paths]
            theirs = (255 * cv2.createMergeMertens(1, 1, 1).process(frames)).round().clip(0, 255)
            ours = np.asarray(nf.fuse(frames, "multi-scale", **settings).image)
            scores.append(structural_similarity(ours, theirs.astype(np.uint8), channel_axis=-1))
    print(f"SSIM on {len(scores)} brackets: mean {np.mean(scores):.4f}, lowest {min(scores):.4f}")
    assert len(scores) == 12 and min(scores) >= 0.98
