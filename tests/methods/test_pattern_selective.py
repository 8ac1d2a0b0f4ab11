"""pattern-selective, against the equations and the claims of Burt and Kolczynski."""

from itertools import product

import numpy as np
import pytest
from skimage import data

from tests.methods import plain
from tests.methods.scenes import fuse, fused, texture, textures

METHOD = "pattern-selective"


def fuse_level(fine, coarse, threshold):
    """Eqs. 2 to 5 and the appendix, on the mirrored level; returns the band and the maps."""
    ndim = fine.ndim - 1
    space, inner = tuple(range(-ndim, 0)), (..., *[slice(3, -3)] * ndim)
    narrow, wide = plain.outer([0.25, 0.5, 0.25], ndim), plain.outer(plain.BINOMIAL, ndim)
    window = np.ones((3,) * ndim)
    prefiltered = np.pad(
        fine + plain.correlate(fine, narrow), [(0, 0)] + [(3, 3)] * ndim, "reflect"
    )
    fused_level, own_levels, maps = 0, 0, []
    for step in (s for s in product((-1, 0, 1), repeat=ndim) if s > (0,) * ndim):
        patterns = np.roll(prefiltered, np.negative(step), space) - prefiltered  # A9.
        salience = plain.correlate(patterns**2, window)  # Eq. 2.
        overlaps = np.array([plain.correlate(patterns * other, window) for other in patterns])
        overlap = np.take_along_axis(overlaps, salience.argmax(axis=0)[None, None], 0)[0]
        match = 2 * overlap / (salience + salience.max(axis=0) + 1e-300)  # Eq. 3.
        least = np.where(match > threshold, 0.5 - 0.5 * (1 - match) / (1 - threshold), 0)  # Eq. 5.
        weights = least / (1 - least)
        weights /= weights.sum(axis=0) + 1e-300
        chosen = (weights * patterns).sum(axis=0, keepdims=True)  # Eq. 4.
        tap = narrow[tuple(np.add(step, 1))]
        fused_level += tap * (np.roll(chosen, step, space) - chosen)[inner]
        own_levels += tap * (np.roll(patterns, step, space) - patterns)[inner]
        shown = np.minimum(match, np.sort(match, axis=0)[-2])  # The leader gets its best match.
        maps.append([weights[inner], shown[inner], salience[inner]])
    maps = dict(zip(("weights", "match", "salience"), np.mean(maps, axis=0), strict=True))
    residuals = fine - coarse - own_levels - plain.correlate(own_levels, wide)
    band = (fused_level + plain.correlate(fused_level, wide))[0]  # A6.
    return band + (maps["weights"] * residuals).sum(axis=0), maps


def alike(shape, count):
    """Sources that match well in some places and badly in others."""
    common, *own = textures(shape, count + 1, dtype=np.float64)
    return [common + 0.4 * (pattern - 0.5) for pattern in own]


@pytest.mark.parametrize(
    ("shape", "count", "levels"), [((45, 62), 2, 3), ((90, 131), 4, 5), ((17, 20, 23), 3, 3)]
)
def test_it_is_the_papers_equations(shape, count, levels):
    sources, maps = alike(shape, count), {}

    def band(level, fine, coarse):
        values, maps[level] = fuse_level(fine, coarse, 0.85)
        return values

    fusion = fuse(sources, METHOD, levels=levels)
    expected = plain.fuse_pyramids(sources, levels, band)
    np.testing.assert_allclose(np.asarray(fusion.image), expected, atol=1e-9)
    assert (maps[0]["match"] < 0.85).any() and (maps[0]["match"].min(axis=0) > 0.85).any()
    for name in maps[0]:
        np.testing.assert_allclose(np.asarray(fusion.map(name)), maps[0][name], atol=1e-6)
        coarser = plain.expand(maps[1][name], shape)
        np.testing.assert_allclose(np.asarray(fusion.map(name, 1)), coarser, atol=1e-6)


def kept_of_opposite_patterns(method, shape, **settings):
    """Return how much of a pattern is left, when the other source has -0.95 of it."""
    pattern = texture(shape, 0) - 0.5
    pattern -= plain.expand(plain.reduce(pattern, range(len(shape))), shape)
    image = fused([0.5 + pattern, 0.5 - 0.95 * pattern], method, **settings)
    return ((image - image.mean()) * pattern).sum() / (pattern**2).sum()


@pytest.mark.parametrize("shape", [(64, 64), (20, 20, 20)])
def test_opposite_contrast_does_not_cancel(shape):
    ours = kept_of_opposite_patterns(METHOD, shape, levels=3)
    mean = kept_of_opposite_patterns("mean", shape)
    print(f"Left of the pattern in {len(shape)}-D: {ours:.1%}, and by the mean {mean:.1%}")
    assert ours > 0.95 and mean < 0.05


def change_by_a_shift(method):
    """Return the RMS change of the result, in 8-bit steps, when the input moves by one pixel."""
    sources = [
        picture[100:357, 100:357] / np.float32(255) for picture in (data.camera(), data.brick())
    ]
    still = fused([source[:, :-1] for source in sources], method, levels=4)
    moved = fused([source[:, 1:] for source in sources], method, levels=4)
    return 255 * (still[:, 1:] - moved[:, :-1])[32:-32, 32:-32].std()


def test_it_changes_less_than_laplacian_when_the_input_moves():
    ours, laplacian = change_by_a_shift(METHOD), change_by_a_shift("laplacian")
    print(f"Change: {ours:.1f}, and by laplacian {laplacian:.1f}")
    assert ours < 0.8 * laplacian


def test_a_threshold_of_1_only_selects():
    weights = np.asarray(fuse(alike((30, 40), 2), METHOD, match_threshold=1).weights)
    np.testing.assert_allclose(4 * weights, np.round(4 * weights), atol=1e-6)  # Four orientations.


def test_compression_lifts_faint_detail_and_damps_strong_edges():
    scene = np.full((64, 128), 0.1, np.float32)
    scene[:, 96:] = 0.9
    scene += np.random.default_rng(0).normal(0, 0.003, scene.shape)
    image, tiled = (fused([scene] * 2, METHOD, compression=0.7, tile=t) for t in (None, 48))
    assert np.diff(image[:, :40]).std() > 1.5 * np.diff(scene[:, :40]).std()
    assert np.diff(image).max() < 0.5 * np.diff(scene).max()
    np.testing.assert_allclose(tiled, image, atol=1e-5)


def test_four_bits_keep_the_picture():
    scene = data.camera()[::4, ::4] / np.float32(255)
    errors = [(fused([scene] * 2, METHOD, bits=bits) - scene).std() for bits in (2, 4, 12)]
    assert errors[0] > 0.04 > errors[1] > 0.005 > errors[2]


def test_highlights_are_rejected():
    surface = texture((80, 120), 0) * 0.6
    y, x = np.indices(surface.shape)
    lit = [surface + np.exp(-((y - 40) ** 2 + (x - at) ** 2) / 18) for at in (30, 90)]
    lit = [source.clip(0, 1).astype(np.float32) for source in lit]
    assert (fused(lit, METHOD) - surface).max() > 0.5
    assert np.abs(fused(lit, METHOD, highlight_level=0.8) - surface).max() < 0.03
