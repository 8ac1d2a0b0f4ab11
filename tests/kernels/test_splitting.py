import numpy as np
import pytest

from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.kernels.spikes import remove_spikes
from napari_fusion.kernels.splitting import split_band


@pytest.mark.parametrize("shape", [(4, 4), (5, 4), (4, 7), (31, 40), (40, 33)])
@pytest.mark.parametrize("ignore_spikes", [False, True])
def test_one_pass_equals_the_separate_steps(shape, ignore_spikes):
    values = np.random.default_rng(0).random((2, *shape))
    values[0, ::3, ::3] += 20
    expected = values.copy()
    spikes, heights = remove_spikes(expected) if ignore_spikes else ([], 0)
    assert bool(len(spikes)) == ignore_spikes
    rest = pyramid.reduce(expected, (-2, -1))
    energy = block_energy(pyramid.add_expanded(expected, rest, -1), (0.3, 0.7), rest.shape[1:])
    expected.ravel()[spikes] += heights

    found = split_band(values, (0.3, 0.7), ignore_spikes)
    for actual, wanted in zip((values, *found), (expected, rest, energy), strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-12)
