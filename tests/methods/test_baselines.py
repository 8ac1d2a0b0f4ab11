"""The baselines, against plain SciPy and PyWavelets."""

import numpy as np
import pytest
import pywt
from scipy import ndimage

import napari_fusion as nf
from tests.methods import plain
from tests.methods.scenes import fuse, fused, textures

flat_and_solid = pytest.mark.parametrize("shape", [(45, 62), (17, 20, 23)], ids=["2d", "3d"])


@flat_and_solid
def test_laplacian_keeps_the_strongest_coefficients(shape):
    sources = textures(shape, dtype=np.float64)
    expected = plain.fuse_pyramids(sources, 4, lambda _, a, b: plain.choose(a - b, np.abs(a - b)))
    np.testing.assert_allclose(fused(sources, "laplacian", levels=4), expected, atol=1e-9)


@flat_and_solid
@pytest.mark.parametrize(("power", "brightness"), [(4, 0), (1.5, 0.1)])
def test_the_energy_rule_weights_every_level_by_one_map(shape, power, brightness):
    sources = textures(shape, dtype=np.float64)

    def energy(source):
        slopes = [
            ndimage.correlate1d(source, [-1, 0, 1], a, mode="mirror") for a in range(len(shape))
        ]
        squares = np.square([*slopes, brightness * source]).sum(axis=0)
        return ndimage.gaussian_filter(squares, 2, mode="mirror", truncate=3) ** power

    weights = np.array([energy(source) for source in sources])
    shares = plain.gaussian_pyramid(weights / weights.sum(axis=0), 4, len(shape))
    expected = plain.fuse_pyramids(
        sources,
        4,
        lambda level, fine, coarse: (shares[level] * (fine - coarse)).sum(axis=0),
        lambda tops: (shares[-1] * tops).sum(axis=0),
    )
    settings = {"rule": "energy", "power": power, "brightness": brightness, "levels": 4}
    np.testing.assert_allclose(fused(sources, "laplacian", **settings), expected, atol=1e-9)


@flat_and_solid
@pytest.mark.parametrize(
    ("method", "score"), [("ratio", np.abs), ("contrast", lambda r: abs(r - 1))]
)
def test_ratio_and_contrast_pyramids(shape, method, score):
    sources = textures(shape, dtype=np.float64)
    pyramid = plain.gaussian_pyramid(np.array(sources) + 1 / 64, 3, len(shape))
    image = pyramid[-1].mean(axis=0)
    for fine, coarse in zip(pyramid[-2::-1], pyramid[:0:-1], strict=True):
        ratios = fine / plain.expand(coarse, fine.shape)
        image = plain.choose(ratios, score(ratios)) * plain.expand(image, fine.shape[1:])
    np.testing.assert_allclose(fused(sources, method, levels=3), image - 1 / 64, atol=1e-9)


@flat_and_solid
def test_pca_weights_by_the_absolute_loadings(shape):
    a, b, c = textures(shape)
    sources = [a, 1 - (a + b) / 2, (a + 3 * c) / 4]
    loadings = np.abs(np.linalg.eigh(np.cov([s.ravel() for s in sources]))[1][:, -1])
    expected = np.average(sources, axis=0, weights=loadings)
    np.testing.assert_allclose(fused(sources, "pca", tile=16), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(48, 60), (16, 20, 24)], ids=["2d", "3d"])
@pytest.mark.parametrize("shift_invariant", [False, True])
def test_wavelet_equals_pywavelets_on_the_mirrored_image(shape, shift_invariant):
    sources = textures(shape, 2, dtype=np.float64)
    padded = [np.pad(source, 12, "reflect") for source in sources]
    if shift_invariant:
        first, second = (pywt.swtn(source, "db2", 2, trim_approx=True) for source in padded)
    else:
        first, second = (pywt.wavedecn(source, "db2", "periodization", 2) for source in padded)
    merged = [(first[0] + second[0]) / 2] + [
        {band: np.where(abs(a[band]) > abs(b[band]), a[band], b[band]) for band in a}
        for a, b in zip(first[1:], second[1:], strict=True)
    ]
    whole = (
        pywt.iswtn(merged, "db2")
        if shift_invariant
        else pywt.waverecn(merged, "db2", "periodization")
    )
    ours = fused(sources, "wavelet", levels=2, shift_invariant=shift_invariant)
    np.testing.assert_allclose(ours, whole[(slice(12, -12),) * len(shape)], atol=1e-9)


@flat_and_solid
def test_guided_filter_is_li_kang_and_hus(shape):
    stack = np.array(textures(shape, dtype=np.float64))

    def mean(array, radius):
        return ndimage.uniform_filter(array, [1] + [2 * radius + 1] * len(shape), mode="mirror")

    def refined(choice, radius, epsilon):
        centre, middle = mean(stack, radius), mean(choice, radius)
        slope = mean(stack * choice, radius) - centre * middle
        slope /= mean(stack**2, radius) - centre**2 + epsilon
        weights = (mean(slope, radius) * stack + mean(middle - slope * centre, radius)).clip(0)
        return weights / weights.sum(axis=0)

    edges = np.abs([ndimage.laplace(source, mode="mirror") for source in stack])
    saliency = ndimage.gaussian_filter(edges, [0] + [5] * len(shape), mode="mirror", radius=5)
    choice, base = 1.0 * (saliency == saliency.max(axis=0)), mean(stack, 15)
    expected = refined(choice, 45, 0.3) * base + refined(choice, 7, 1e-6) * (stack - base)
    ours = fused(list(stack), "guided-filter", base_radius=45)
    np.testing.assert_allclose(ours, expected.sum(axis=0), atol=1e-8)


def test_a_thick_axis_is_left_alone_until_the_others_catch_up():
    volumes = textures((5, 24, 28), 2)
    thick = [nf.Image(volume, "ZYX", affine=np.diag([8.0, 1, 1, 1])) for volume in volumes]
    planes = [fused(list(pair), "laplacian", levels=3) for pair in zip(*volumes, strict=True)]
    np.testing.assert_allclose(
        np.asarray(nf.fuse(thick, "laplacian", levels=3).image), planes, atol=1e-6
    )
    assert not np.allclose(fused(volumes, "laplacian", levels=3), planes, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("multi-scale", {"levels": 7}, "20 × 33 pixels has no room for 7 levels; .* at most 6"),
        ("single-scale", {"levels": 10**6}, "no room for 1000000 levels"),
        ("wavelet", {"levels": 12}, "no room for 12 levels"),
        ("laplacian", {"levels": 0}, "levels must be at least 1"),
        ("wavelet", {"wavelet": "morl"}, "no discrete wavelet 'morl'"),
        ("multi-scale", {"contrast": -1}, "contrast must be at least 0"),
        ("multi-scale", {"masks": [np.ones((20, 33)), np.ones((21, 33))]}, "[Mm]ask.*21"),
        ("multi-scale", {"masks": [np.ones((20, 33)), -np.ones((20, 33))]}, "negative"),
    ],
)
def test_bad_settings_are_refused_at_once(method, settings, message):
    with pytest.raises(nf.FusionError, match=message):
        fuse(textures((20, 33), 2), method, **settings)
