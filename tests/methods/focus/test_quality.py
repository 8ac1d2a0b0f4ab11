"""What focus stacking must get right, on simulated and on real stacks."""

import numpy as np
import pytest
from scipy import fft, ndimage

import napari_fusion as nf
from tests.methods.focus.lens import defocus, error, expose, ramp, texture

SHAPE = (160, 256)
SHARP = 0.5 + 0.1 * texture(SHAPE)


@pytest.fixture(scope="module")
def slope():
    light, height = ramp(SHARP, 10)
    return expose(light, 0.002), height


def test_a_slope_comes_out_sharp_and_measured(slope):
    stack, height = slope
    fusion = nf.fuse(stack, "focus")
    nearest = np.take_along_axis(stack, np.rint(height).astype(int)[None], 0)[0]
    assert error(fusion.image, SHARP) < 1.1 * error(nearest, SHARP)
    assert np.median(abs(np.asarray(fusion.depth) - height)) < 0.15
    assert np.median(fusion.confidence) > 0.5


def test_an_empty_field_is_averaged_and_has_no_confidence():
    stack = expose(np.full((16, *SHAPE), 0.5), 0.02)
    fusion = nf.fuse(stack, "focus")
    assert error(fusion.image, 0.5) < 0.4 * error(stack[0], 0.5)
    assert np.mean(fusion.confidence) < 0.01


def test_depth_is_one_peak_and_never_the_mean_of_two():
    light = [defocus(SHARP, 2 * min(abs(z - 1), abs(z - 7))) for z in range(9)]
    depth = np.asarray(nf.fuse(expose(light, 0.002), "focus").depth)
    assert np.minimum(abs(depth - 1), abs(depth - 7)).max() < 0.3


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_floats_of_any_size_fuse_alike(slope, scale):
    stack = slope[0].astype(np.float32)
    scaled = np.asarray(nf.fuse(stack * np.float32(scale), "focus").image) / np.float32(scale)
    np.testing.assert_allclose(scaled, nf.fuse(stack, "focus").image, atol=1)


def test_hot_pixels_are_not_focus(slope):
    stack = slope[0].copy()
    stack[9, 20::24, 10:100:24] = 65535
    moved = abs(
        np.asarray(nf.fuse(stack, "focus").depth) - np.asarray(nf.fuse(slope[0], "focus").depth)
    )
    assert moved.max() < 0.3


def test_a_blurred_highlight_leaves_no_ghost_arc():
    across = np.broadcast_to(np.arange(384.0), (96, 384))
    scene = np.where(across < 128, 4, 0.005)  # A backlight that clips, beside a dark body.
    light = np.array([defocus(scene, 20 * abs(z - 2)) for z in range(7)]).clip(0, 1) ** 0.45
    stack, sharp, around = expose(light, 0.003), light[2], across > 136
    fusions = [
        nf.fuse(stack, **chosen)
        for chosen in ({"support": 0}, {"method": "focus"}, {"preset": "backlit"})
    ]
    bare, default, backlit = ((np.asarray(f.image) / 65535 - sharp)[around] for f in fusions)
    assert default.max() < 0.2 * bare.max()
    assert backlit.std() < 0.15 * bare.std()
    np.testing.assert_allclose(np.asarray(fusions[2].weights).sum(0), 1, atol=1e-5)


def test_transparent_cells_come_from_their_own_plane():
    random = np.random.default_rng(3)
    centres = np.zeros((256, 256), bool)
    centres[tuple(random.integers(0, 256, (2, 40)))] = True
    radius = ndimage.distance_transform_edt(~centres) / 12
    stain = ndimage.gaussian_filter(1.0 * (radius < 1), 0.6)
    thickness = ndimage.gaussian_filter(np.sqrt((1 - radius**2).clip(0)), 1)
    wave = fft.fft2(np.exp(-0.25 * stain + 1.5j * thickness))
    frequency = np.hypot(*np.meshgrid(*[fft.fftfreq(256)] * 2))
    # Diffraction turns phase into contrast, and the condenser's aperture blurs that.
    light = [
        0.4 * defocus(abs(fft.ifft2(wave * np.exp(-40j * z * frequency**2))) ** 2, 1.2 * abs(z))
        for z in range(-3, 6)
    ]
    stack, on_cells = expose(light, 0.001), radius < 1
    plain, careful = nf.fuse(stack, "focus"), nf.fuse(stack, transparent=True)
    assert np.median(abs(np.asarray(plain.depth) - 3)[on_cells]) > 1
    assert np.median(abs(np.asarray(careful.depth) - 3)[on_cells]) < 0.5
    assert error(careful.image, light[3]) < 0.6 * error(plain.image, light[3])


def test_a_sharp_foreground_and_a_sharp_background_both_survive():
    cover = np.zeros(SHAPE)
    cover[:, 100:156] = 1
    front = 0.4 + 0.1 * texture(SHAPE, seed=5)
    light = [
        defocus(front * cover, z) + (1 - defocus(cover, z)) * defocus(SHARP, 6 - z)
        for z in range(0, 7, 2)
    ]
    fused = np.asarray(nf.fuse(expose(light, 0.001), "focus").image)
    assert error(fused[:, 108:148], front[:, 108:148]) < 0.004
    assert error(fused[:, :88], SHARP[:, :88]) < 0.004


def test_texture_close_to_saturation_is_kept_and_never_wraps():
    sharp = 0.98 + 0.03 * texture(SHAPE)
    stack = expose(ramp(sharp, 10)[0], 0.001)
    fused = np.asarray(nf.fuse(stack, "focus").image)
    assert fused.min() > 0.8 * 65535
    assert error(fused, sharp.clip(0, 1)) < 0.25 * error(stack.mean(0), sharp.clip(0, 1))


def test_the_blood_smear_is_taken_from_where_it_looks_in_focus(real_data):
    stack = np.asarray(nf.read(real_data / "focus/bf-blood-smear").pixels[:, 300:812, 600:1112])
    fusion = nf.fuse(stack, preset="transparent-cells")
    assert 2 <= np.median(fusion.depth) <= 5
    differences = abs(stack - np.asarray(fusion.image).astype(float)).mean((1, 2, 3))
    assert differences.argmin() in (3, 4)


def test_the_pseudoscorpion_has_no_ghost_arc(real_data):
    stack = nf.read(real_data / "focus/bf-pseudoscorpion").pixels[:, 896:1472, 880:1584]
    green = np.asarray(nf.fuse(stack, "focus").image)[
        210:290, 250:450, 1
    ]  # The dark body above a gap.
    assert green.mean() < stack[4, 210:290, 250:450, 1].mean() + 4


@pytest.mark.parametrize("name", ["fluo-membrane", "fluo-neuron", "fluo-toxoplasma-2ch"])
def test_fluorescence_is_sharper_than_its_max_projection(real_data, name):
    stack = nf.read(real_data / "focus" / name / "stack.tif")

    def sharpness(image):
        return ndimage.gaussian_laplace(np.asarray(image, float), 1.5, axes=(-2, -1)).std()

    assert sharpness(nf.fuse(stack, "focus").image) > 1.1 * sharpness(np.asarray(stack).max(0))
