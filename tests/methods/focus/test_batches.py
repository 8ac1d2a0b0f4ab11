"""The quick way through a plain stack gives what the general one does."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.methods import focus
from napari_fusion.methods.focus.batched import sum_in_batches
from tests.engine.counting import noise


def results(stack, **settings):
    fusion = nf.fuse(stack, "focus", **settings)
    return [np.asarray(image, float) for image in (fusion.depth, fusion.confidence, fusion.image)]


@pytest.fixture
def batched(monkeypatch):
    """Whether each tile so far was summed in batches."""
    outcomes = []

    def noting(*arguments):
        sums = sum_in_batches(*arguments)
        outcomes.append(sums is not None)
        return sums

    monkeypatch.setattr(focus, "sum_in_batches", noting)
    return outcomes


@pytest.mark.parametrize("seed", range(16))
def test_batches_equal_a_sweep(seed, batched, monkeypatch):
    random = np.random.default_rng(seed)
    dtype = ["u1", "u2", "i2", "f4"][seed % 4]
    shape = (random.integers(2, 11), random.integers(130, 500), random.integers(130, 200))
    stack = noise(shape + (3,) * (seed % 3 == 0), dtype, seed)
    stack[:, ::17, ::13] = stack.max()
    settings = {
        "selectivity": int(random.choice([1, 3, 8, 13, 64])),
        "levels": int(random.integers(1, 5)),
        "window": float(random.choice([0.5, 2.8, 9])),
        "support": int(random.choice([0, 112])),
        "tile": int(random.choice([77, 128, 512])),
    }
    depth, confidence, image = results(stack, **settings)
    assert batched and all(batched)
    monkeypatch.setattr(focus, "sum_in_batches", lambda *_: None)
    expected = results(stack, **settings)
    assert np.mean(np.abs(depth - expected[0]) > 0.02) < 1e-3  # Two planes may tie.
    np.testing.assert_allclose(confidence, expected[1], atol=1e-4)
    np.testing.assert_allclose(image, expected[2], atol=max(dtype != "f4", 1e-4 * stack.max()))


def test_a_hole_in_a_late_plane_is_noticed(batched):
    stack = noise((7, 64, 64), np.float32)
    stack[5, 10:20] = np.nan
    assert np.isfinite(results(stack)).all()
    assert batched == [False]


def test_the_sources_are_left_as_they_were():
    stack = noise((5, 64, 64), np.float32)
    results(stack)
    np.testing.assert_array_equal(stack, noise((5, 64, 64), np.float32))
