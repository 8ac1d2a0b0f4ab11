import numpy as np
import pytest

from napari_fusion import Image
from napari_fusion.core.pixels import View
from napari_fusion.engine.runner import Runner
from napari_fusion.quality.sampling import choose_sample, collect


class Counted(View):
    def __init__(self, array, chunks):
        super().__init__(Image(array).pixels, chunks=chunks)
        self.reads = np.zeros(array.shape, int)

    def read(self, box):
        self.reads[box] += 1
        return self.source.read(box)


def test_boxes_with_steps_are_collected_from_tiles_that_are_read_once():
    array = np.random.default_rng(0).random((23, 31, 3))
    pixels = Counted(array, (5, 7, 3))
    boxes = [np.s_[0:23:4, 0:31:9], np.s_[3:11, 6:8], np.s_[22:23, 2:30:3]]
    found = collect(Image(pixels), boxes, Runner(), "Sampling", every_tile=True)
    for values, box in zip(found, boxes, strict=True):
        np.testing.assert_array_equal(values, array[box])
    assert (pixels.reads == 1).all()


def test_a_source_is_read_only_where_it_is_sampled():
    array = np.arange(600).reshape(20, 30)
    pixels = Counted(array, (1, 1))
    (found,) = collect(Image(pixels), [np.s_[3:9, 6:8]], Runner(), "Sampling")
    np.testing.assert_array_equal(found, array[3:9, 6:8])
    assert pixels.reads.sum() == 12


@pytest.mark.parametrize(
    ("axes", "shape"), [("YX", (3001, 2003)), ("TYX", (90, 200, 300)), ("ZYX", (150, 200, 190))]
)
def test_windows_are_disjoint_and_spread_over_the_image(axes, shape):
    covered = np.zeros(shape, np.uint8)
    for box in choose_sample(Image(covered, axes), 2**21).boxes:
        covered[box] += 1
    assert covered.max() == 1
    assert covered.sum() == pytest.approx(2**21, 0.06)
    for axis in range(len(shape)):
        first, second = np.array_split(covered, 2, axis)
        assert first.mean() == pytest.approx(second.mean(), 0.3)
