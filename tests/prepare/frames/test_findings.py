import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.prepare.frames.flicker import FLICKER, find_flicker
from napari_fusion.prepare.frames.order import FocusOrder, find_order
from napari_fusion.prepare.frames.reading import binned
from napari_fusion.prepare.frames.thumbnails import Thumbnails, read_thumbnails
from napari_fusion.prepare.geometry.drift import find_movement
from tests.methods.focus.lens import expose, texture
from tests.prepare.frames.camera import dust, motions, moved, slope

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STILL = {"drift": 0, "turn": 0, "jitter": 0, "breathing": 0}


def thumbnails_of(stack):
    images = nf.fuse(stack, "mean").sources.images
    return read_thumbnails(images, ())


def movement(stack):
    thumbnails = thumbnails_of(stack)
    return find_movement(thumbnails, find_order(thumbnails))


def flicker(stack):
    thumbnails = thumbnails_of(stack)
    return find_flicker(thumbnails, find_order(thumbnails))


def test_breathing_is_measured_whatever_the_names():
    stack = expose(moved(slope()[0], motions(12, **STILL | {"breathing": 0.11})), 0.005)
    for order in (range(12), [0, 1, 9, 3, 4, 5, 6, 7, 8, 2, 10, 11]):
        drift = movement(stack[list(order)])
        assert drift.growth == pytest.approx(0.11, abs=0.01)
        assert str(drift).startswith("the scene grows by 1")


@pytest.mark.parametrize("step", [0.25, 12])
def test_a_slow_drift_and_a_fast_one_are_measured(step):
    drift = movement(expose(moved(slope()[0], motions(12, **STILL | {"drift": step})), 0.005))
    assert drift.shift == pytest.approx(11 * step * np.hypot(1, 0.6), rel=0.25)


def test_one_jolted_frame_is_noticed():
    stack = expose(slope()[0], 0.005)
    stack[7] = np.roll(stack[7], 3, axis=0)
    assert movement(stack).shift == pytest.approx(3, abs=1)


def test_windows_show_the_breathing_of_a_whole_frame():
    shape, corners = (600, 600), [(20, 20), (20, 450), (450, 20), (450, 450)]
    true = motions(5, shape, **STILL | {"breathing": 0.03})
    stack = moved([0.5 + 0.1 * texture(shape)] * 5, true)[..., None]
    windows = [binned(stack[:, y : y + 128, x : x + 128], 2) for y, x in corners]
    thumbnails = Thumbnails(np.stack(windows, axis=1), 2, shape, corners)
    drift = find_movement(thumbnails, find_order(thumbnails))
    assert drift.growth == pytest.approx(0.03, abs=0.005)


def test_steady_stacks_have_no_findings():
    light, sharp = slope()
    flat = [ndimage.gaussian_filter(sharp, abs(z - 4.3)) for z in range(10)]
    stacks = [light * dust(), flat, [sharp] * 6, 0 * light + 0.5]
    stacks = [expose(np.array(stack), 0.005) for stack in stacks] + [expose(light, 0.2)]
    for stack in (*stacks, np.full((6, 64, 64), np.nan), np.zeros((6, 64, 64)), light[:, :3, :9]):
        thumbnails = thumbnails_of(stack)
        order = find_order(thumbnails)
        assert order == FocusOrder(tuple(range(len(stack))))
        assert find_movement(thumbnails, order) is None
        assert find_flicker(thumbnails, order).max() < FLICKER


@pytest.mark.parametrize(
    ("names", "misplaced"),
    [
        ([0, 1, 9, 3, 4, 5, 6, 7, 8, 2, 10, 11], (2, 9)),
        ([6, 0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11], (0,)),
        ([0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 3], (11,)),
    ],
)
def test_only_misplaced_frames_are_blamed(names, misplaced):
    order = find_order(thumbnails_of(expose(slope()[0], 0.005)[names]))
    assert order.misplaced == misplaced
    assert [names[frame] for frame in order.frames] == list(range(12))


def test_names_that_say_nothing_are_overruled():
    names = np.random.default_rng(0).permutation(20)
    order = find_order(thumbnails_of(expose(slope(20)[0], 0.005)[names]))
    assert set(np.diff(names[list(order.frames)])) in ({1}, {-1})


def test_a_blank_frame_is_not_out_of_order():
    stack = expose(slope()[0], 0.005)
    stack[5] = 0
    assert not find_order(thumbnails_of(stack)).misplaced


def test_a_misplaced_frame_stands_between_its_true_neighbours():
    np.testing.assert_array_equal(FocusOrder((1, 2, 0, 3, 4)).places, [1, 2, 2.5, 3, 4])
    np.testing.assert_array_equal(FocusOrder((3, 1, 2, 0, 4)).places, range(5))


def test_flicker_is_found_in_each_colour():
    light = np.stack([slope()[0]] * 3, axis=-1)
    light[::2, ..., 2] *= 1.08
    np.testing.assert_allclose(flicker(expose(light, 0.005)), [0, 0, 0.08], atol=0.01)


@pytest.mark.parametrize("course", [np.arange(12) / -4, (np.arange(12) - 5) ** 2 / -8])
def test_light_that_changes_smoothly_is_no_flicker(course):
    assert not flicker(expose(slope()[0] * (0.1 + np.exp(course))[:, None, None], 0.002)).any()


def test_little_of_a_huge_frame_is_read():
    class Counting(ArrayPixels):
        count = 0

        def read(self, box):
            values = super().read(box)
            self.count += values.size
            return values

    pixels = Counting(np.broadcast_to(np.uint8(3), (30000, 30000)))
    read_thumbnails([nf.Image(pixels, "YX")], ())
    assert 0 < pixels.count < 2 * 10**6


@pytest.mark.parametrize(
    ("name", "moves", "turns_back"),
    [
        ("macro-pcb", True, False),
        ("macro-pcb-depthmap", True, False),
        ("phone-keyboard", False, False),
        ("bf-blood-smear", False, False),
        ("bf-pseudoscorpion", False, True),
        ("fluo-epithelium/test_image.tif", False, False),
        ("fluo-membrane/stack.tif", False, False),
        ("fluo-neuron/stack.tif", False, False),
        ("fluo-toxoplasma-2ch/stack.tif", False, False),
    ],
)
def test_real_stacks(real_data, name, moves, turns_back):
    thumbnails = thumbnails_of(real_data / "focus" / name)
    order = find_order(thumbnails)
    assert (order.misplaced, order.turns_back) == ((), turns_back)
    assert bool(find_movement(thumbnails, order)) == moves
