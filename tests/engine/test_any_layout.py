"""Seeded property tests over shapes, types, axes, chunks and tiles, against NumPy."""

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_fusion as nf
from tests.engine.counting import noise

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"]


def draw(seed, types=TYPES):
    random = np.random.default_rng(seed)
    sizes = {axis: int(random.integers(1, 4)) for axis in "PTC" if random.random() < 0.4}
    sizes |= {"Z": int(random.integers(1, 6))}
    sizes |= {axis: int(random.choice([1, 2, 7, 31, 64, 101])) for axis in "YX"}
    sizes |= {"S": 3} if random.random() < 0.3 else {}
    axes = "".join(random.permutation(list(sizes)))
    array = noise([sizes[axis] for axis in axes], types[seed % len(types)], seed)
    chunks = tuple(int(random.integers(-(-length // 3), length + 1)) for length in array.shape)
    stored = [
        lambda: np.asfortranarray(array.astype(array.dtype.newbyteorder())),
        lambda: da.from_array(array, chunks),
        lambda: zarr.array(array, chunks=chunks),
    ][int(random.integers(3))]()
    return array, stored, axes, int(random.choice([24, 50, 64]))


@pytest.mark.parametrize("seed", range(27))
def test_the_mean_is_numpys(seed):
    array, stored, axes, tile = draw(seed)
    fusion = nf.fuse(stored, "mean", axes=axes, tile=tile)
    expected = array.mean(axes.index("Z"), dtype=float)
    expected = (expected if array.dtype.kind == "f" else np.rint(expected)).astype(array.dtype)
    assert (fusion.image.axes, fusion.image.dtype) == (axes.replace("Z", ""), array.dtype)
    np.testing.assert_array_equal(fusion.image, expected)
    assert fusion.weights.axes == "Z" + axes.replace("Z", "").replace("S", "")


@pytest.mark.parametrize("seed", range(100, 112))
def test_focus_depends_on_neither_the_store_nor_the_tile(seed):
    array, stored, axes, tile = draw(seed, ["u1", "u2", "i4", "f4"])
    plain, tiled = nf.fuse(array, axes=axes), nf.fuse(stored, axes=axes, tile=tile)
    np.testing.assert_array_equal(tiled.image.data.compute(), plain.image)
    np.testing.assert_array_equal(tiled.depth, plain.depth)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("method", ["max", "min"])
def test_extremes_are_numpys(method, dtype):
    stack = noise((4, 21, 33), dtype)
    np.testing.assert_array_equal(nf.fuse(stack, method).image, getattr(stack, method)(0))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "u4"])
def test_focus_returns_identical_integers_exactly(dtype):
    plane = noise((37, 41), dtype)
    np.testing.assert_array_equal(nf.fuse(np.stack([plane] * 3)).image, plane)
