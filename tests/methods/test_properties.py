"""What every method must do, in 2-D and 3-D. A new method is tested here by being listed."""

import pickle
import tracemalloc

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.methods import METHOD_NAMES, method_class
from tests.methods.scenes import fuse, fused, texture, textures

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Settings that take another path through a method's code.
VARIANTS = {
    "epithelium-mean": ("epithelium", {"projection": "mean", "thickness": 2, "debris": 8}),
    "laplacian-energy": ("laplacian", {"rule": "energy"}),
    "multi-scale-product": ("multi-scale", {"weighting": "product"}),
    "single-scale-eq9": ("single-scale", {"detail": "weights"}),
    "single-scale-gaussian": ("single-scale", {"smoothing": "gaussian"}),
    "pattern-selective-highlights": ("pattern-selective", {"highlight_level": 0.72}),
    "wavelet-shift-invariant": ("wavelet", {"shift_invariant": True, "wavelet": "haar"}),
}
CASES = {name: (name, {}) for name in METHOD_NAMES} | VARIANTS
FOLLOWS_A_SURFACE = {"depth-map", "epithelium", "epithelium-mean"}
MAY_SHOW_A_BORDER = {"mean", "max", "min", "pca", "naive"}
MAY_SHOW_A_BORDER |= {"single-scale-gaussian"}  # As printed, it smooths over two pixels or so.
MAY_SHOW_A_BORDER |= {"fluorescence"}  # Fading a plane out would dim the objects near its end.
MAY_SHOW_A_BORDER |= {"bone"}  # A blend there would be a glow that no scan holds.
ITERATIVE = {"variational"}

every_method = pytest.mark.parametrize("case", CASES)
flat_and_solid = pytest.mark.parametrize("shape", [(45, 53), (11, 18, 21)], ids=["2d", "3d"])


def every_method_but(names):
    return pytest.mark.parametrize("case", [case for case in CASES if case not in names])


def run(case, sources, **options):
    method, settings = CASES[case]
    fusion = fuse(sources, method, **settings, **options)
    return np.asarray(fusion.image), np.asarray(fusion.weights)


def tolerance(case):
    return 1 / 255 if case in ITERATIVE else 1e-5


def assert_simplex(weights):
    assert np.isfinite(weights).all() and weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=0), 1, atol=1e-5)


# One side is longer than any halo, so that tiles really are cut off.
@every_method
@pytest.mark.parametrize(
    ("shape", "tile"), [((37, 421), 112), ((331, 26), 88), ((131, 9, 10), 40)], ids=["x", "y", "z"]
)
def test_tiled_equals_whole(case, shape, tile):
    colour = shape[0] == 37
    sources, masks = textures(shape, channels=3 * colour), None
    if not colour:
        sources[1][shape[0] // 4 : shape[0] // 2, 3:] = np.nan
        masks = [np.maximum(texture(shape, seed) - 0.4, 0) for seed in (7, 8, 9)]
    image, weights = run(case, sources, colour=colour, masks=masks, tile=1024)
    tiled_image, tiled_weights = run(case, sources, colour=colour, masks=masks, tile=tile)
    np.testing.assert_allclose(tiled_image, image, atol=tolerance(case), rtol=0)
    if case not in ITERATIVE:
        np.testing.assert_allclose(tiled_weights, weights, atol=1e-4)


@every_method_but(FOLLOWS_A_SURFACE)
@flat_and_solid
def test_order_does_not_matter(case, shape):
    sources = textures(shape)
    # Exact ties: a pattern against its negative, and against itself at another brightness.
    pattern = np.round(sources[0] * 64) / 64
    for group in (sources, [pattern, 1 - pattern, pattern + 0.125]):
        image, weights = run(case, group)
        turned_image, turned_weights = run(case, [group[2], group[1], group[0]])
        np.testing.assert_allclose(turned_image, image, atol=tolerance(case), rtol=0)
        if case not in ITERATIVE:
            np.testing.assert_allclose(turned_weights[::-1], weights, atol=1e-4)


@every_method
@flat_and_solid
def test_identical_sources_come_back_unchanged(case, shape):
    method, settings = CASES[case]
    source = texture(shape, 0)
    np.testing.assert_allclose(fused([source] * 3, method, **settings), source, atol=1e-5, rtol=0)
    noise = np.random.default_rng(1).integers(0, 256, (*shape, 3), np.uint8)
    fusion = nf.fuse([noise] * 2, method, axes="ZYXS"[3 - len(shape) :], **settings)
    np.testing.assert_array_equal(np.asarray(fusion.image), noise)


@every_method
@flat_and_solid
def test_weights_are_a_simplex(case, shape):
    black, grey, white = (np.full(shape, level, np.float32) for level in (0, 0.4, 1))
    for sources in ([black] * 2, [white] * 2, [black, grey, white], [white, texture(shape, 0)]):
        image, weights = run(case, sources)
        assert np.isfinite(image).all()
        assert weights.shape == (len(sources), *shape)
        assert_simplex(weights)


@every_method
@flat_and_solid
def test_missing_pixels_get_no_weight(case, shape):
    whole = texture(shape, 0)
    sources = [whole.copy() for _ in range(3)]
    sources[0][..., :7] = sources[1][..., 4:9, 3:12] = sources[2][..., 6:, 5:] = np.nan
    missing = np.isnan(sources)
    uncovered = missing.all(axis=0)
    image, weights = run(case, sources)
    assert uncovered.any() and np.isnan(image[uncovered]).all()
    assert not weights[missing].any()
    assert_simplex(weights[:, ~uncovered])
    np.testing.assert_allclose(image[~uncovered], whole[~uncovered], atol=0.01)


@every_method_but(MAY_SHOW_A_BORDER | FOLLOWS_A_SURFACE)
@pytest.mark.parametrize("shape", [(64, 128), (5, 10, 256)], ids=["2d", "3d"])
def test_the_border_of_a_source_leaves_no_edge(case, shape):
    faint = texture(shape, 0) / 50
    dark, bright = faint + 0.3, faint + 0.6
    bright[..., 61:] = np.nan
    image, _ = run(case, [dark, bright])
    # A plain mean steps by 0.15.
    assert np.abs(np.diff(image - faint, axis=-1)).max() < 0.03


@every_method
def test_any_shape_works(case):
    for shape in [(1, 1), (1, 9), (2, 2), (3, 5), (13, 7), (2, 257), (1, 5, 6), (3, 2, 7)]:
        sources = textures(shape, 2)
        image, weights = run(case, sources)
        assert image.shape == shape and np.isfinite(image).all()
        assert_simplex(weights)
        np.testing.assert_allclose(run(case, [sources[0]] * 2)[0], sources[0], atol=1e-5)


@every_method
def test_a_source_masked_out_everywhere_takes_no_part(case):
    kept, dropped = textures((24, 31), 2)
    image, weights = run(case, [dropped, kept], masks=[np.zeros_like(kept), np.ones_like(kept)])
    np.testing.assert_allclose(image, kept, atol=tolerance(case))
    np.testing.assert_allclose(weights[0], 0, atol=1e-6)


@every_method
def test_many_sources_are_fused_as_few_are(case):
    """Beyond eight, sources are streamed and not held. Those masked out must change nothing."""
    sources = textures((20, 27), 10)
    masks = [np.full((20, 27), index < 2, np.float32) for index in range(10)]
    image, weights = run(case, sources, masks=masks)
    assert_simplex(weights)
    np.testing.assert_allclose(weights[2:], 0, atol=1e-6)
    if case not in {"pca", "focus"} | ITERATIVE | FOLLOWS_A_SURFACE:  # These survey all sources.
        np.testing.assert_allclose(image, run(case, sources[:2])[0], atol=1e-5)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_every_map_can_be_shown_at_every_level(method):
    sources = textures((150, 19), channels=3)
    whole, tiled = (fuse(sources, method, colour=True, tile=tile) for tile in (1024, 80))
    for name in method_class(method).maps:
        for level in range(whole.levels) if name == "weights" else {0, whole.levels - 1}:
            shown = np.asarray(whole.map(name, level))
            assert shown.shape == (3, 150, 19) and np.isfinite(shown).all()
            if name == "weights":
                assert_simplex(shown)
            if method not in ITERATIVE:
                np.testing.assert_allclose(np.asarray(tiled.map(name, level)), shown, atol=1e-4)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_a_planned_fusion_can_travel_to_a_cluster(method):
    sources = textures((20, 150), 2)
    sources[0][:5] = np.nan
    image = fuse(sources, method).image
    expected = np.asarray(image)
    np.testing.assert_array_equal(np.asarray(pickle.loads(pickle.dumps(image))), expected)


@every_method
@pytest.mark.parametrize("shape", [(256, 256), (24, 48, 48)], ids=["2d", "3d"])
def test_a_tile_needs_no_more_memory_than_forecast(case, shape):
    method, settings = CASES[case]
    colour = len(shape) == 2
    sources = textures(shape, 4, 3 * colour)
    sources[0][:9] = np.nan
    fusion = fuse(sources, method, colour=colour, tile=256, **settings)
    np.asarray(fusion.image)  # Compiles and plans.
    tracemalloc.start()
    try:
        image = np.asarray(fusion.image)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - image.nbytes <= fusion._job.tile_bytes
