"""The list of frames, and the finding that a stack ends before its specimen does."""

import warnings

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.api.frame_list import FrameList
from napari_fusion.engine.runner import Runner
from tests.terraces import stack_of

RAMP = stack_of(np.linspace(0, 11, 192)[None].repeat(160, axis=0), noise=0.002)
FLAT = stack_of(np.full((96, 96), 6.0))


def open_ends(stack, **settings):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ends = nf.fuse(stack, **settings).details["survey"]["open_ends"]
    assert sum("the specimen does" in str(each.message) for each in said) == len(ends)
    return list(ends)


@pytest.mark.parametrize(
    ("stack", "ends"),
    [
        (RAMP, []),
        (FLAT, []),
        (RAMP[:8], ["last"]),
        (RAMP[4:], ["first"]),
        (FLAT[:6], ["last"]),
        (RAMP[::8], []),
        (np.random.default_rng(0).random((8, 96, 96)), []),
    ],
)
def test_only_a_stack_that_is_cut_short_is_said_to_be(stack, ends):
    assert open_ends(stack) == ends


def test_the_finding_is_about_the_frames_that_are_fused():
    assert open_ends(RAMP, skip_frames=(8, 9, 10, 11)) == ["last"]


def test_the_list_remarks_on_the_frames_that_are_ticked():
    stack = FLAT.copy()
    stack[2] *= 2
    stack[10] = 0
    found = FrameList.read([nf.Image(stack)], range(12), Runner())
    assert max(found.sharpness, key=found.sharpness.get) == 6
    assert found.pictures[2].mean() > found.pictures[1].mean() + 50
    assert found.remarks(range(12)) == ({2: "brighter than its neighbours", 10: "blank"}, [])
    each, whole = found.remarks([0, 1, 3, 4, 5])
    assert each == {5: "still coming into focus"} and "end before" in whole[0]
