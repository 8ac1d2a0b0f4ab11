"""multi-factor, against the equations of Fu and Zhu."""

import numpy as np
import pytest

from tests.methods import plain
from tests.methods.scenes import fuse, fused, textures


@pytest.mark.parametrize(("shape", "levels"), [((45, 62), 4), ((70, 93), 6), ((17, 20, 23), 4)])
def test_it_is_eqs_8_to_13(shape, levels):
    sources = [(index + 1) * s / 2.5 for index, s in enumerate(textures(shape, dtype=np.float64))]

    def fuse_level(level, fine, coarse):
        deviation = fine.std(axis=tuple(range(1, fine.ndim)), keepdims=True)
        exposure = np.exp(-((fine - 0.5) ** 2) / (2 * 0.02))
        weights = ((fine - coarse) * deviation * exposure) ** 2
        return (weights * (fine - coarse)).sum(axis=0) / weights.sum(axis=0)

    ours = fused(sources, "multi-factor", levels=levels, tile=32 if len(shape) == 2 else None)
    np.testing.assert_allclose(ours, plain.fuse_pyramids(sources, levels, fuse_level), atol=1e-5)


def test_weights_too_small_for_floats_still_rank_the_sources():
    pattern = textures((20, 30), 1)[0] / 20
    fusion = fuse([pattern, pattern + 0.1], "multi-factor", exposure_variance=0.02**2)
    np.testing.assert_allclose(np.asarray(fusion.weights)[1], 1, atol=1e-6)
