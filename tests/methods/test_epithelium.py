"""`epithelium` on a simulated dome of cells."""

import numpy as np
import pytest
from scipy import ndimage, spatial

import napari_fusion as nf

pytestmark = pytest.mark.filterwarnings("ignore::napari_fusion.FusionWarning")

SIDE, PLANES = 224, 36
Z = np.arange(PLANES)[:, None, None]
Y, X = np.mgrid[:SIDE, :SIDE]
DOME = 24 - 16 * ((Y - 112) ** 2 + (X - 112) ** 2) / (2 * 112**2)


def junctions(random, width):
    seeds = random.uniform(0, SIDE, (SIDE**2 // width**2, 2))
    distances, _ = spatial.KDTree(seeds).query(np.stack([Y, X], -1), 2)
    return np.exp(-((distances[..., 1] - distances[..., 0]) ** 2) / 5)


def layer(pattern, depth, sigma=0.9):
    return pattern * np.exp(-0.5 * ((Z - depth) / sigma) ** 2)


def dome(seed, debris=25, glare=10, radius=7, width=16, light=100, second=0.0, second_width=16):
    """Return a stack of the dome under debris, perhaps with a second layer, and its junctions."""
    random = np.random.default_rng(seed)
    cells = junctions(random, width)
    volume = layer(cells, DOME) + layer(second * junctions(random, second_width), DOME + 8)
    for y, x in random.integers(0, SIDE, (debris, 2)):
        lump = (np.hypot(Y - y, X - x) < radius) * random.uniform(0.3, 1.7, Y.shape)
        height = DOME[y, x] + random.uniform(5, 11)
        volume += layer(glare * ndimage.gaussian_filter(lump, 1), height, 1.2)
    return (100 + random.poisson(light * volume + 5)).astype(np.uint16), cells


VARIANTS = {
    "debris": {},
    "much-debris": {"debris": 70, "glare": 40},
    "large-debris": {"debris": 6, "radius": 20},
    "dim": {"light": 12},
    "dim-under-much-debris": {"light": 12, "debris": 70, "glare": 40},
    "large-cells": {"width": 36},
    "dimmer-layer": {"second": 0.6},
    "brighter-sparser-layer": {"second": 1.5, "second_width": 50},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_surface_stays_on_the_dome(variant):
    stack, _ = dome(1, **VARIANTS[variant])
    error = np.abs(np.asarray(nf.fuse(stack, "epithelium").depth) - DOME)
    assert np.mean(error > 2) < 0.02 and np.median(error) < 0.4


def test_the_picture_shows_the_cells_and_not_the_debris():
    stack, cells = dome(2)
    image = np.asarray(nf.fuse(stack, "epithelium").image)
    assert np.corrcoef(image.ravel(), cells.ravel())[0, 1] > 0.95
    assert np.corrcoef(stack.max(0).ravel(), cells.ravel())[0, 1] < 0.5


def test_there_is_no_confidence_beyond_the_sheet():
    stack, _ = dome(3, debris=0)
    stack[..., 120:] = 100 + np.random.default_rng(0).poisson(5, stack[..., 120:].shape)
    confidence = np.asarray(nf.fuse(stack, "epithelium").confidence)
    assert confidence[:, :100].mean() > 0.7 and confidence[:, 165:].max() < 0.1


@pytest.mark.parametrize("choice", [{"channels": "joint"}, {"reference_channel": 1}])
def test_each_channel_has_its_own_slab_around_one_sheet(choice):
    sheet, _ = dome(4)
    ruler = np.broadcast_to(100 * Z, sheet.shape).astype(np.uint16)
    options = {"axes": "CZYX", "offset": (-4, 0), "thickness": (5, 1), **choice}
    for projection, beyond in (("mean", -4), ("max", -2)):
        fusion = nf.fuse(np.stack([ruler, sheet]), "epithelium", projection=projection, **options)
        image, depth = np.asarray(fusion.image), np.asarray(fusion.depth)[0]
        assert np.mean(np.abs(depth - DOME) > 2) < 0.02
        np.testing.assert_allclose(image[0] / 100, depth + beyond, atol=0.501)
        nearest = np.floor(depth + 0.5).astype(int)[None]
        np.testing.assert_array_equal(image[1], np.take_along_axis(sheet, nearest, 0)[0])


def test_junctions_are_preferred_to_brighter_nuclei():
    random = np.random.default_rng(5)
    discs = ndimage.gaussian_filter(1.0 * (junctions(random, 16) < 0.01), 1)
    nuclei = random.poisson(layer(900 * discs, DOME - 6, 2.5) + 105).astype(np.uint16)
    fusion = nf.fuse(np.stack([nuclei, dome(5)[0]]), "epithelium", axes="CZYX", channels="joint")
    assert np.mean(np.abs(np.asarray(fusion.depth) - DOME) > 2) < 0.02


def test_offsets_must_match_the_channels():
    with pytest.raises(nf.FusionError, match="offset has 2 values"):
        nf.fuse(np.zeros((5, 20, 20), np.uint8), "epithelium", offset=(1, 2))


def test_a_tiled_dome_equals_the_whole():
    stack = np.tile(dome(6)[0][:, :64], 5)
    whole, tiled = (nf.fuse(stack, "epithelium", tile=tile) for tile in (2048, 96))
    np.testing.assert_allclose(np.asarray(tiled.depth), np.asarray(whole.depth), atol=1e-4)
    np.testing.assert_array_equal(np.asarray(tiled.image), np.asarray(whole.image))


def test_a_bright_sheet_beside_empty_space_is_not_taken_for_debris():
    stack, _ = dome(3, debris=0, light=5000)
    stack[..., 120:] = 100 + np.random.default_rng(0).poisson(5, stack[..., 120:].shape)
    error = np.abs(np.asarray(nf.fuse(stack, "epithelium").depth) - DOME)
    assert np.mean(error[:, :115] > 2) < 0.02
