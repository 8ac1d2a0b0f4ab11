import pickle

import numpy as np
import pytest
from PIL import Image as Picture
from skimage.filters import difference_of_gaussians, window
from skimage.registration import phase_cross_correlation

import napari_fusion as nf
from napari_fusion.prepare.geometry.transforms import Transforms
from napari_fusion.prepare.geometry.warped import common_area
from tests.methods.focus.lens import defocus, error, expose, ramp, texture
from tests.prepare.frames.camera import SHAPE, dust, misplacement, motions, moved, place_of, slope

pytestmark = pytest.mark.filterwarnings(
    "error::napari_fusion.FusionWarning", "error::RuntimeWarning"
)

TRUE = motions(12)


@pytest.fixture(scope="module")
def shaky():
    return expose(moved(slope()[0], TRUE), 0.005)


def found(stack, **options):
    return nf.fuse(stack, "mean", align=True, **options).details["transforms"].matrices


def test_drift_rotation_and_breathing_are_recovered(shaky):
    light, sharp = slope()
    fusion = nf.fuse(shaky, align=True)
    assert misplacement(fusion.details["transforms"].matrices, TRUE).max() < 0.2
    box = place_of(fusion.image)
    steady = np.asarray(nf.fuse(expose(light, 0.005)).image)
    loss = error(fusion.image, sharp[box]) / error(steady[box], sharp[box])
    assert 20 * np.log10(loss) < 1.5


def test_large_frames_are_aligned_to_a_fraction_of_their_own_pixels():
    shape = (700, 901)
    true = motions(3, shape, drift=20, turn=0.5, breathing=0.04)
    stack = expose(moved([0.5 + 0.1 * texture(shape)] * 3, true), 0.005)
    assert misplacement(found(stack), true, shape).max() < 0.05


@pytest.mark.parametrize("run", ["last", "first"])
def test_errors_do_not_add_up_over_long_blurred_runs_on_a_dusty_sensor(run):
    light = slope(20, focused=4)[0]
    light, sharp = (light, 2) if run == "last" else (light[::-1], 17)
    true = motions(len(light), breathing=0.05, drift=0.5)
    stack = expose(moved(light, true) * dust(), 0.003)
    errors = misplacement(found(stack, reference_frame=sharp), true @ np.linalg.inv(true[sharp]))
    # The last frame has moved by over 15 pixels, and is blurred over 40.
    assert errors.max() < 0.3


def test_two_sharp_layers_come_into_register_across_a_blurred_run():
    near = np.arange(SHAPE[1]) < SHAPE[1] // 2
    light, cover = (
        np.array([defocus(scene * near, z) + defocus(scene * ~near, 27 - z) for z in range(28)])
        for scene in (slope()[1], np.ones(SHAPE))
    )
    true = motions(28, breathing=0.05, drift=0.3)
    stack = expose(moved(light / cover, true) * dust(), 0.003)
    assert misplacement(found(stack, reference_frame=0), true @ np.linalg.inv(true[0])).max() < 0.5


@pytest.mark.parametrize("lens", ["spreading", "gathering"])
def test_a_steady_stack_is_left_untouched(lens):
    light, sharp = slope()
    stack = expose(light if lens == "spreading" else ramp(sharp, 12)[0], 0.01)
    np.testing.assert_array_equal(nf.fuse(stack, align=True).image, nf.fuse(stack).image)


def test_a_jolt_of_a_quarter_of_the_frame_is_found():
    scene = 0.5 + 0.1 * texture((300, 360))
    stack = expose([scene[50:258, 10:282], scene[5:213, 75:347]], 0.005)
    np.testing.assert_allclose(found(stack, reference_frame=0)[1, :2, 2], (45, -65), atol=0.05)


def test_a_bracket_with_clipped_highlights_is_aligned():
    true = motions(3, drift=3, turn=0.4, breathing=0)
    light = moved([np.exp(texture(SHAPE) - 2)] * 3, true) * np.reshape([0.25, 1, 4], (3, 1, 1))
    assert misplacement(found(list(expose(light.clip(0) ** 0.45, 0.003))), true).max() < 0.1


def test_the_motion_can_be_limited_or_widened():
    true = np.array([[[1.01, 0.015, -2], [0, 0.99, 1.5], [0, 0, 1]], np.eye(3)])
    stack = expose(moved([slope()[1]] * 2, true), 0.005)
    assert misplacement(found(stack, motion="affine"), true).max() < 0.05
    np.testing.assert_allclose(
        found(stack[:, :, ::-1], motion="shift")[0, :2, :2], np.eye(2), atol=1e-12
    )


@pytest.mark.parametrize("kind", ["blank", "foreign"])
def test_a_frame_that_cannot_be_aligned_is_named_and_stepped_over(shaky, kind, tmp_path):
    stack = shaky.copy()
    stack[6] = 0 if kind == "blank" else expose(0.5 + 0.1 * texture(SHAPE, seed=9), 0)
    for index, plane in enumerate(stack):
        Picture.fromarray(plane).save(tmp_path / f"z{index}.png")
    with pytest.warns(nf.FusionWarning, match=r"Could not align \S*z6.png, for"):
        transforms = nf.fuse(tmp_path, "mean", align=True).details["transforms"]
    assert transforms.reference == 5
    errors = misplacement(transforms.matrices, TRUE @ np.linalg.inv(TRUE[5]))
    assert np.delete(errors, 6).max() < 0.2


@pytest.mark.parametrize("shape", [(3, 8, 9), (5, 40, 50)])
def test_frames_without_detail_stay_where_they_are(shape):
    with pytest.warns(nf.FusionWarning, match="Could not align"):
        assert (found(np.full(shape, 7, np.uint16)) == np.eye(3)).all()


def test_missing_pixels_do_not_mislead(shaky):
    stack = shaky.astype(np.float32)
    stack[:, 40:70, 50:90] = stack[3, ::17, ::13] = np.nan
    assert misplacement(found(stack), TRUE).max() < 0.3


@pytest.mark.parametrize("borders", ["crop", "keep"])
def test_borders_hold_only_what_the_frames_saw(borders):
    rows, columns = np.indices(SHAPE)
    places = np.linalg.inv(TRUE)[:, :2] @ np.stack([rows, columns, rows * 0 + 1]).reshape(3, -1)
    # A plane of light: mirrored, smeared or black content would stand out from it.
    stack = np.rint(20000 + np.array([60, 40]) @ places).reshape(-1, *SHAPE).astype(np.uint16)
    guides = nf.Guides(transforms=Transforms(TRUE, SHAPE, 6))
    image = nf.fuse(stack, "min", guides=guides, borders=borders, tile=64).image
    assert (image.shape == SHAPE) == (borders == "keep")
    expected = (20000 + 60 * rows + 40 * columns)[place_of(image)]
    np.testing.assert_allclose(image, expected, atol=15)


def test_filled_borders_show_no_edge_and_do_not_depend_on_the_tiles():
    # Each frame is even, and of its own brightness, so any contrast comes from its ends.
    stack = np.full((12, *SHAPE), 20000, np.uint16) + 100 * np.arange(12, dtype="u2")[:, None, None]
    guides = nf.Guides(transforms=Transforms(TRUE, SHAPE, 6))
    whole, tiled = (
        nf.fuse(stack, "max", guides=guides, borders="fill", tile=tile).image for tile in (512, 56)
    )
    assert (whole.shape, whole.dtype) == (SHAPE, np.uint16)
    np.testing.assert_array_equal(tiled, whole)
    values = np.asarray(whole, float)
    assert (values.min(), values.max()) == (20600, 21100)
    inner = values[8:-8, 8:-8]  # A frame that falls short by only a few pixels fades as quickly.
    assert max(np.abs(np.diff(inner, axis=axis)).max() for axis in (0, 1)) < 100


def test_filling_gives_the_picture_that_keeping_gives(shaky):
    guides, sharp = nf.Guides(transforms=Transforms(TRUE, SHAPE, 6)), slope()[1]
    filled, kept = (
        nf.fuse(shaky, "focus", guides=guides, borders=borders).image
        for borders in ("fill", "keep")
    )
    inner = np.s_[35:-35, 35:-35]
    errors = [error(np.asarray(image)[inner], sharp[inner]) for image in (filled, kept)]
    assert errors[0] < 1.05 * errors[1]
    assert error(filled, sharp) < 1.5 * error(kept, sharp)


def test_the_crop_is_the_largest_that_all_frames_cover():
    shifts = np.tile(np.eye(3), (3, 1, 1))
    shifts[:, :2, 2] = [[2.5, -3], [0, 0], [-4, 1.2]]
    assert common_area(shifts, (50, 60)) == (slice(4, 47), slice(3, 58))
    shifts[0, 1, 2] = 70
    with pytest.raises(nf.FusionError, match="no area in common"):
        common_area(shifts, (50, 60))


def test_channels_share_transforms_and_time_points_have_their_own(shaky):
    steady = expose(slope()[0], 0.005)
    channels = np.array([[stack[4:8], stack[4:8] // 50] for stack in (shaky, steady)])
    source = nf.Image(channels, "TCZYX", affine=np.diag([2, 0.5, 0.5, 1]), units="µm")
    fusion = nf.fuse(source, "mean", align=True)
    matrices = fusion.details["transforms"].matrices
    assert misplacement(matrices[0], TRUE[4:8]).max() < 0.2 and (matrices[1] == np.eye(3)).all()
    image = np.asarray(fusion.image)
    np.testing.assert_allclose(image[:, 1], image[:, 0] / 50, atol=2)
    top, left = (fusion.image.affine[:2, 2] / 0.5).astype(int)
    part = steady[4:8, top:, left:].mean(axis=0)[: image.shape[2], : image.shape[3]]
    np.testing.assert_allclose(image[1, 0], part, atol=0.51)


def test_tiles_and_workers_see_the_same_pixels(shaky):
    colour = np.stack([shaky >> 8, shaky >> 9, 255 - (shaky >> 8)], axis=-1).astype(np.uint8)
    whole = nf.fuse(colour, "max", align=True)
    guides = nf.Guides(transforms=whole.details["transforms"])
    tiled = nf.fuse(colour, "max", guides=guides, tile=56).image
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(tiled)), whole.image)


def test_masks_move_with_their_frames():
    scene = expose(0.5 + 0.1 * texture((120, 140)), 0)
    frames = [scene[10:110, 10:130], scene[4:104, 15:135]]
    masks = np.ones((2, 100, 120))
    masks[1, 40:60, 50:70] = 0
    options = {"align": True, "reference_frame": 0, "borders": "keep"}
    weights = np.asarray(nf.fuse(frames, "mean", guides=nf.Guides(masks=masks), **options).weights)
    expected = np.zeros((100, 120))
    expected[:93, 6:] = 0.5
    expected[34:54, 55:75] = 0
    np.testing.assert_allclose(weights[1, :93, 6:], expected[:93, 6:], atol=1e-12)
    assert not weights[1, 95:].any() and not weights[1, :, :4].any()


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize(("chosen", "expected"), [(None, "1"), (2, "2")])
def test_the_result_has_the_reference_frames_exif(shaky, tmp_path, as_list, chosen, expected):
    for index in range(3):
        exif = Picture.Exif()
        exif[270] = str(index)
        Picture.fromarray(shaky[5 + index]).save(tmp_path / f"{index}.png", exif=exif)
    sources = sorted(tmp_path.iterdir()) if as_list else tmp_path
    exif.load(nf.fuse(sources, "mean", align=True, reference_frame=chosen).image.metadata.exif)
    assert exif[270] == expected


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        (np.zeros((3, 30, 30)), {"reference_frame": 3}, "frames are 0 to 2"),
        ([np.zeros((5, 30, 30))] * 2, {}, "--register"),
        ([np.zeros((30, 30)), np.zeros((30, 30)), np.zeros((30, 31))], {}, "Source 3 has the size"),
    ],
)
def test_what_cannot_be_aligned_is_refused(sources, options, message):
    with pytest.raises(nf.FusionError, match=message):
        nf.fuse(sources, "mean", align=True, **options)


@pytest.mark.parametrize(
    ("name", "breathing"), [("macro-pcb", -0.036), ("macro-pcb-depthmap", 0.161)]
)
def test_real_macro_stacks_come_into_register(real_data, name, breathing):
    fusion = nf.fuse(real_data / "focus" / name, align=True)
    scales = np.sqrt(np.linalg.det(fusion.details["transforms"].matrices))
    assert scales[-1] / scales[0] - 1 == pytest.approx(breathing, abs=0.01)
    # An edge would be doubled by the frame that is sharpest at it, and the next one.
    for top, left in [(150, 250), (150, 1450), (650, 850), (1100, 250), (1100, 1450)]:
        box = (slice(top, top + 256), slice(left, left + 256), slice(1, 2))
        patches = np.array([m.pixels.read(box)[..., 0] for m in fusion.sources.images], float)
        best = np.diff(patches).std(axis=(1, 2)).argmax()
        pair = [patches[best], patches[best - 1 if best else 1]]
        bands = [difference_of_gaussians(p, 3, 9) * window("hann", p.shape) for p in pair]
        shift = phase_cross_correlation(*bands, upsample_factor=10, normalization=None)[0]
        assert np.hypot(*shift) < 1


@pytest.mark.parametrize(
    "name",
    [
        "fluo-toxoplasma-2ch/stack.tif",
        "fluo-epithelium/test_image.tif",
        "fluo-membrane/stack.tif",
        "fluo-neuron/stack.tif",
        "bf-blood-smear",
    ],
)
def test_the_shape_of_a_thick_specimen_is_not_taken_for_movement(real_data, name):
    assert (found(real_data / "focus" / name) == np.eye(3)).all()
