import numpy as np
import pytest

import napari_fusion as nf
from tests.methods.focus.lens import error, expose, texture
from tests.prepare.frames.camera import slope

pytestmark = pytest.mark.filterwarnings("error::napari_fusion.FusionWarning")

FAULTS = {
    "bright": lambda plane: 2.5 * plane,
    "dark": lambda plane: 0.3 * plane,
    "black": lambda plane: 0 * plane - 1,
    "white": lambda plane: 0 * plane + 2,
    "grey": lambda plane: 0 * plane + plane.mean(),
}


@pytest.mark.parametrize("method", ["focus", "depth-map"])
@pytest.mark.parametrize("fault", FAULTS)
def test_an_odd_frame_is_named_and_costs_only_itself(method, fault):
    light, sharp = slope()
    spoilt = light.copy()
    spoilt[4] = FAULTS[fault](light[4])
    without = nf.fuse(np.delete(expose(light, 0.001), 4, axis=0), method).image
    with pytest.warns(nf.FusionWarning, match="Left out plane 4:"):
        image = np.asarray(nf.fuse(expose(spoilt, 0.001), method).image)
    assert error(image, sharp) < 1.1 * error(without, sharp)


def test_a_thin_bright_layer_in_a_confocal_stack_is_kept():
    glow = np.array([0, 0, 0.02, 0.3, 1, 0.3, 0.02, 0, 0])[:, None, None]
    stack = expose(0.02 + glow * (0.4 + 0.1 * texture((64, 64))), 0.002)
    np.testing.assert_array_equal(nf.fuse(stack, "depth-map").image, stack[4])
