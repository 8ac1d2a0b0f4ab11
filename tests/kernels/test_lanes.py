"""Vector loops give what their plain Python does, on any processor, and keep within arrays."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.kernels.lanes import aligned, fold, lanewise, most, root, rounded, where
from tests.engine.counting import noise


def turn(x, pairs, halves, taps, y, out, integers):
    even, odd = pairs[y, 2 * x : 2 * x + 2]
    (total,) = fold(taps.shape[0], lambda k, total: [total * taps[k] - halves[x // 2]], even)
    out[2 * x : 2 * x + 2] = where(x < 21, total, -odd), root(most(even, 3)) / (1 + odd)
    integers[x + 1] = rounded(0.3 * odd)


vectors = lanewise(turn)


@numba.njit
def compiled(count, pairs, halves, taps, out, integers):
    vectors(count, pairs, halves, taps, 1, out, integers)


@pytest.mark.parametrize(("real", "stored"), [("f4", "u1"), ("f8", "u2")])
@pytest.mark.parametrize("count", [0, 1, 15, 16, 37, 64])
def test_a_loop_equals_its_turns_and_writes_nothing_else(count, real, stored):
    given = noise((2, 128), stored), noise((32,), real), np.array([0.5, -2, 1.5], real)
    found, expected = ((np.full(140, 7, real), np.full(70, 7, stored)) for _ in range(2))
    compiled(count, *given, *found)
    for x in range(count):
        turn(x, given[0].astype(real), *given[1:], 1, *expected)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
    np.testing.assert_allclose(found[1], expected[1], atol=0)


def test_a_sample_rounds_alike_in_a_vector_and_by_itself():
    pairs, halves = np.full((2, 40), 201, "u1"), np.full(10, 0.1, "f4")
    out = np.zeros(40, "f4")
    compiled(20, pairs, halves, noise((3,), "f4"), out, np.zeros(21, "u1"))
    assert len(set(out[::2])) == 1


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda x: 2 * x, "k samples"),
        (lambda x: (x + 1) // 2, "only x"),
        (lambda x: x < 3 and x, "where"),
    ],
)
def test_what_cannot_be_a_vector_is_refused(index, message):
    @lanewise
    def copy(x, row):
        row[x] = row[index(x)]

    with pytest.raises(TypeError, match=message):
        numba.njit(lambda row: copy(4, row))(np.zeros(8))


@pytest.mark.parametrize("value", [0, 5])
def test_an_aligned_array_starts_on_a_cache_line(value):
    for length in range(1, 20):
        array = aligned((2, length), np.uint16, value)
        assert array.ctypes.data % 64 == 0
        assert array.tolist() == [[value] * length] * 2


_FUSE = """
import sys, numpy, napari_fusion
numpy.save(sys.argv[1], napari_fusion.fuse(numpy.load(sys.argv[1]), "focus").image)
"""
_PLAIN = {"NUMBA_DISABLE_JIT": "1"}  # Every index is then checked.
_OLDEST = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}


@pytest.mark.parametrize("variables", [_PLAIN, _OLDEST], ids=["plain", "oldest"])
def test_focus_is_the_same_in_python_and_on_the_oldest_processor(tmp_path, variables):
    stack = noise((5, 19, 37, 3), np.uint16)
    np.save(path := tmp_path / "stack.npy", stack)
    variables = os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", _FUSE, path], env=variables, check=True)
    expected = np.asarray(nf.fuse(stack, "focus").image, int)
    np.testing.assert_allclose(np.load(path), expected, atol=1)
