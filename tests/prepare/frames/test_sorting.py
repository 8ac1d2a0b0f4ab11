import numpy as np
import pytest

import napari_fusion as nf
from tests.methods.focus.lens import expose
from tests.prepare.frames.camera import SHAPE, misplacement, motions, moved, slope

SWAPPED = [0, 1, 9, 3, 4, 5, 6, 7, 8, 2, 10, 11]


@pytest.fixture(scope="module")
def stack():
    return expose(slope()[0], 0.005)


def sorted_fusion(stack, method, **options):
    with pytest.warns(nf.FusionWarning, match=r"Out of focus order: plane 2, plane 9\."):
        return nf.fuse(stack[SWAPPED], method, sort_frames=True, **options)


@pytest.mark.parametrize("method", ["focus", "depth-map"])
def test_misplaced_frames_leave_no_mark_and_keep_their_weights(stack, method):
    proper, fusion = nf.fuse(stack, method), sorted_fusion(stack, method)
    for name in ("depth", "confidence", "image"):
        np.testing.assert_allclose(getattr(fusion, name), getattr(proper, name), atol=1e-5)
    np.testing.assert_array_equal(fusion.weights, np.asarray(proper.weights)[SWAPPED])


def test_a_replay_in_tiles_sorts_again(stack):
    fusion = sorted_fusion(stack, "focus")
    with pytest.warns(nf.FusionWarning, match="Out of focus order"):
        replay = nf.fuse(stack[SWAPPED], recipe=fusion.recipe, tile=128)
    np.testing.assert_allclose(replay.depth, fusion.depth, atol=1e-3)


def test_a_replay_of_saved_transforms_sorts_again_or_says_so(stack):
    fusion = sorted_fusion(stack, "focus", align=True)
    guides = nf.Guides(transforms=fusion.details["transforms"])
    with pytest.warns(nf.FusionWarning, match="Out of focus order"):
        np.testing.assert_array_equal(nf.fuse(stack[SWAPPED], guides=guides).depth, fusion.depth)
    with pytest.warns(nf.FusionWarning, match="planes 2, 9 are out of order"):
        np.asarray(nf.fuse(stack[SWAPPED], "focus", guides=guides).depth)


def test_a_frame_that_is_left_out_is_named_by_the_users_number(stack):
    stack = stack[SWAPPED]
    stack[2] = stack[2] // 2
    with pytest.warns(nf.FusionWarning) as told:
        np.asarray(nf.fuse(stack, "focus", sort_frames=True).image)
    assert any(str(warning.message).startswith("Left out plane 2:") for warning in told)


def test_masks_and_retouch_mean_the_planes_as_named(stack):
    labels, masks = np.zeros(SHAPE, np.uint8), np.ones(stack.shape)
    labels[50:60, 50:60], masks[9] = 3, 0
    fusion = sorted_fusion(stack, "focus", guides=nf.Guides(masks=masks, retouch=labels))
    np.testing.assert_array_equal(np.asarray(fusion.image)[50:60, 50:60], stack[9, 50:60, 50:60])
    assert np.asarray(fusion.weights)[9].max() < 1e-6


def test_a_long_breathing_stack_with_four_misplaced_frames_is_aligned():
    true = motions(65, drift=0.05, turn=0, breathing=0.11, jitter=0.2)
    coarse = slope(17, rate=1.0)[0]
    below, share = np.divmod(np.arange(65) / 4.001, 1)
    below, share = below.astype(int), share[:, None, None]
    light = coarse[below] * (1 - share) + coarse[below + 1] * share
    names = np.arange(65)
    names[[0, 1, 20, 50]] = 20, 50, 0, 1
    stack = expose(moved(light, true), 0.005)[names]
    with pytest.warns(nf.FusionWarning) as told:
        fusion = nf.fuse(stack, "focus", align=True, borders="fill")
    (message,) = (str(warning.message) for warning in told)
    assert message.startswith("Out of focus order: plane 0, plane 1, plane 20, plane 50.")
    assert misplacement(fusion.details["transforms"].matrices, true[names]).max() < 0.3
