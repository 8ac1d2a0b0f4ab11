import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.prepare.geometry.drift import measure_drift
from tests.methods.focus.lens import expose
from tests.prepare.frames.camera import dust, motions, moved, slope


def drift(stack):
    return measure_drift(nf.fuse(stack, "mean").sources)


def test_an_unaligned_stack_that_drifts_gets_a_warning():
    stack = expose(moved(slope()[0], motions(12, breathing=0, turn=0)), 0.005)
    with pytest.warns(nf.FusionWarning, match=r"moves by about [01]\.\d pixels .*--align"):
        np.asarray(nf.fuse(stack).image)


def test_breathing_alone_is_noticed():
    assert drift(
        expose(moved(slope()[0], motions(12, drift=0, turn=0, jitter=0, breathing=0.2)), 0.005)
    )


def test_steady_noisy_and_empty_stacks_are_not_accused():
    light = slope()[0]
    for stack in (expose(light * dust(), 0.005), expose(light, 0.2), expose(0 * light + 0.5, 0.1)):
        assert drift(stack) == 0
    assert drift(np.full((3, 64, 64), np.nan)) == drift(np.zeros((3, 64, 64))) == 0


def test_little_of_a_large_stack_is_read():
    class Counting(ArrayPixels):
        count = 0

        def read(self, box):
            values = super().read(box)
            self.count += values.size
            return values

    pixels = Counting(np.broadcast_to(np.uint8(3), (50, 9000, 9000)))
    drift(nf.Image(pixels))
    assert 0 < pixels.count < 10**6


@pytest.mark.parametrize(
    ("name", "drifts"),
    [
        ("macro-pcb", True),
        ("macro-pcb-depthmap", True),
        ("bf-blood-smear", False),
        ("fluo-membrane/stack.tif", False),
        ("fluo-neuron/stack.tif", False),
        ("fluo-toxoplasma-2ch/stack.tif", False),
    ],
)
def test_real_stacks(real_data, name, drifts):
    assert bool(drift(real_data / "focus" / name)) == drifts
