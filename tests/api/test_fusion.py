"""`fuse` as a script uses it."""

import inspect
from collections import Counter

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.api.variants import excerpt, overview, refit
from napari_fusion.methods import METHOD_NAMES
from tests.engine.counting import Counted, noise

STACK = noise((3, 40, 50))


def test_every_public_name_exists():
    assert all(getattr(nf, name).__name__ == name for name in nf.__all__)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_no_parameter_shadows_another(method):
    recipe = nf.Recipe(nf.make_method(method))
    groups = (recipe.method, recipe.layout, recipe.corrections, recipe.volumes)
    names = [*inspect.signature(nf.fuse).parameters, *(n for group in groups for n in vars(group))]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_results_sit_on_their_source():
    affine = np.array([[2.0, 0, 0, 7], [0, 0.5, 0, 10], [0, 0, 0.5, 20], [0, 0, 0, 1]])
    stack = nf.Image(noise((3, 2, 20, 30)), "ZCYX", affine=affine, units="µm", channel_names="ab")
    fusion = nf.fuse(stack, z_range=(1, 3), region=(4, 8, 20, 99))
    affine[:3, 3] = 9, 12, 24
    for image in (fusion.image, fusion.depth, fusion.confidence):
        assert (image.axes, image.shape, image.channel_names) == ("CYX", (2, 16, 22), ("a", "b"))
        assert image.units == ("µm", "µm")
        np.testing.assert_allclose(image.affine, affine[1:, 1:])
    assert (fusion.weights.axes, fusion.weights.units) == ("ZCYX", ("µm",) * 3)
    np.testing.assert_allclose(fusion.weights.affine, affine)
    np.testing.assert_array_equal(fusion.image, nf.fuse(stack[1:, :, 4:, 8:], axes="ZCYX").image)


def test_a_list_of_planes_is_their_stack():
    np.testing.assert_array_equal(nf.fuse(list(STACK)).image, nf.fuse(STACK).image)


@pytest.mark.parametrize("plane", [STACK[:1], STACK[0], [STACK[0]]], ids=["stack", "bare", "list"])
def test_one_plane_comes_back(plane):
    fusion = nf.fuse(plane)
    np.testing.assert_array_equal(fusion.image, STACK[0])
    assert not np.asarray(fusion.depth).any() and not np.asarray(fusion.confidence).any()


def test_a_file_of_one_plane_says_that_it_has_no_z(tmp_path):
    nf.write(STACK[0], tmp_path / "one.tif")
    with pytest.warns(nf.FusionWarning, match=r"one\.tif has no Z axis"):
        fusion = nf.fuse(tmp_path / "one.tif")
    np.testing.assert_array_equal(fusion.image, STACK[0])


def test_projections_have_no_depth():
    fusion = nf.fuse(STACK, "max")
    assert fusion.depth is None and fusion.confidence is None


def test_channels_are_fused_separately_jointly_or_by_a_reference():
    stack = nf.Image(noise((3, 2, 40, 50)), "ZCYX", channel_names=["DAPI", "GFP"])
    alone = [nf.fuse(np.asarray(stack)[:, channel]) for channel in (0, 1)]
    np.testing.assert_array_equal(nf.fuse(stack).image, [np.asarray(f.image) for f in alone])
    joint = np.asarray(nf.fuse(stack, channels="joint").weights)
    np.testing.assert_array_equal(joint[:, 0], joint[:, 1])
    assert all(abs(joint[:, 0] - np.asarray(fusion.weights)).max() > 0.1 for fusion in alone)
    for reference in ("GFP", "1", 1):
        led = nf.fuse(stack, reference_channel=reference)
        np.testing.assert_array_equal(np.asarray(led.image)[1], alone[1].image)
        np.testing.assert_allclose(np.asarray(led.weights)[:, 0], alone[1].weights, atol=1e-6)


def test_uncovered_pixels_are_nan_and_have_no_weights():
    stack = noise((3, 40, 50), np.float32)
    stack[:, :5, :5] = stack[0, 20:] = np.nan
    fusion = nf.fuse(stack)
    uncovered = np.isnan(stack).all(0)
    np.testing.assert_array_equal(np.isnan(fusion.image), uncovered)
    np.testing.assert_allclose(np.asarray(fusion.weights).sum(0), ~uncovered, atol=1e-5)
    assert not np.asarray(fusion.weights)[0, 20:].any()
    assert np.isfinite(fusion.depth).all() and np.asarray(fusion.depth)[24:].min() >= 0.5


def test_transparent_pixels_do_not_count_and_alpha_survives():
    stack = np.empty((2, 4, 6, 4), np.uint8)
    stack[0], stack[1] = (200, 0, 0, 255), (0, 0, 100, 255)
    stack[0, :, 2:, 3] = 0
    stack[1, :, 4:, 3] = 0, 128
    row = np.asarray(nf.fuse(stack, "mean").image)[0]
    expected = [(100, 0, 50, 255)] * 2 + [(0, 0, 100, 255)] * 2 + [(0, 0, 0, 0), (0, 0, 100, 128)]
    np.testing.assert_array_equal(row, expected)
    np.testing.assert_array_equal(
        nf.fuse([stack[1, ..., :3], stack[0]], "mean").image[0, 2], row[2]
    )


def test_grey_with_colour_fuses_the_luminance_and_keeps_the_colour():
    colour = np.full((20, 20, 3), (120, 80, 60), np.uint8)
    luminance = colour[0, 0] @ [0.299, 0.587, 0.114]
    fusion = nf.fuse([np.full((20, 20), 150, np.uint8), colour], "mean", tile=8)
    expected = np.rint(colour + (150 - luminance) / 2)
    np.testing.assert_array_equal(fusion.image, expected)
    np.testing.assert_array_equal(overview(fusion, 4).image, expected[::4, ::4])
    np.testing.assert_array_equal(excerpt(fusion, {"X": slice(5, 9)}).image, expected[:, 5:9])


def test_masks_and_strengths_multiply_the_weights():
    sources = [np.full((2, 3), value, np.float32) for value in (0, 12)]
    masks = [np.array([[1, 1, 0]] * 2), np.array([[0, 1, 0]] * 2)]
    fusion = nf.fuse(sources, "mean", guides=nf.Guides(masks=masks), strengths=(1, 3))
    np.testing.assert_allclose(np.asarray(fusion.image)[0], [0, 9, 9], atol=1e-6)


def test_plain_volumes_keep_their_type_and_scale_by_default():
    volume = noise((9, 12, 14)) // 16
    np.testing.assert_array_equal(nf.fuse([volume, volume]).image, volume, strict=True)


def test_a_range_of_slices_counts_on_the_common_grid():
    fine = nf.Image(noise((12, 9, 9)), units="mm")
    thick = nf.Image(noise((6, 9, 9)), affine=np.diag([2, 1, 1, 1]), units="mm")
    part = nf.fuse([fine, thick], "mean", z_range=(4, 10)).image
    np.testing.assert_array_equal(part, np.asarray(nf.fuse([fine, thick], "mean").image)[4:10])
    assert part.affine[0, -1] == 4


def test_slices_are_fused_by_themselves():
    volumes = list(noise((2, 20, 5, 24)))
    sliced = np.asarray(nf.fuse(volumes, "focus", slice_axis="Y").image)
    np.testing.assert_array_equal(sliced[:, 2], nf.fuse([v[:, 2] for v in volumes], "focus").image)


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ((3, 4000), np.uint16, (0, 4095)),
        ((0, 255), np.uint16, (0, 255)),
        ((0, 9), np.uint8, (0, 255)),
        ((-900, 2000), np.int16, (-900, 2000)),
        ((0.1, 0.8), np.float32, (0, 1)),
        ((2, 700), np.float32, (0, 700)),
    ],
)
def test_the_value_range_is_found_and_recorded(values, dtype, expected):
    sources = [np.full((8, 8), value, dtype) for value in values]
    assert nf.fuse(sources, "multi-scale").recipe.value_range == expected


def test_a_refit_runs_only_the_passes_that_changed():
    stack = Counted(noise((3, 64, 64)), (1, 32, 32))
    fusion = nf.fuse(stack, "pca")
    first = np.asarray(fusion.image)
    stack.decodes.clear()
    np.testing.assert_array_equal(refit(fusion).image, first)
    assert set(stack.decodes.values()) == {1}
    np.testing.assert_array_equal(refit(fusion, nf.make_method("max")).image, stack.array.max(0))


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([], {}, "nothing to fuse"),
        ([STACK[0], STACK[1, :30], STACK[2]], {}, r"Source 2 has the size 30 × 50"),
        ([STACK[0], STACK[1], STACK[2].astype("u1")], {}, "Source 3 has the type uint8"),
        (np.zeros((2, 2, 9, 9)), {}, "ambiguous.*--axes"),
        (np.zeros(9), {}, "not an image"),
        (np.zeros((0, 9, 9)), {}, "no pixels"),
        (np.zeros((2, 9, 9), complex), {}, "real numbers"),
        (STACK, {"axes": "ZCYX"}, "give 3 letters"),
        (STACK, {"axes": "ZZX"}, "not valid"),
        (STACK, {"axes": "TYX"}, "no Z axis"),
        (STACK, {"method": "focsu"}, "did you mean 'focus'"),
        (STACK, {"windw": 3}, "did you mean 'window"),
        (STACK, {"window": 99}, "window must be at least 0.5 and at most 16, not 99"),
        (STACK, {"window": float("nan")}, "finite"),
        (STACK, {"selectivity": 2.5}, "whole number"),
        (STACK, {"transparent": "no"}, "true or false"),
        (STACK, {"method": "max", "preset": "focus-stack"}, "only one"),
        (STACK, {"tile": 0}, "tile must be"),
        (STACK, {"z_range": (1, 9)}, "only 3 planes"),
        (STACK, {"z_range": (2, 1)}, "start, stop"),
        (STACK, {"region": (50, 0, 60, 9)}, "outside the image"),
        (STACK, {"strengths": (1, 2)}, "each of the 3 sources"),
        (STACK, {"slice_axis": "X"}, "Only volumes"),
        (STACK, {"reference_channel": "GFP"}, "no channels"),
        (STACK[None], {"axes": "CZYX", "reference_channel": "5"}, "no channel '5'"),
        (STACK, {"guides": nf.Guides(masks=list(STACK[:, :9]))}, r"Mask 1 has the shape \(9, 50\)"),
        (STACK, {"guides": nf.Guides(masks=STACK - 1e6)}, "negative"),
        (STACK, {"guides": nf.Guides(masks=STACK[:2])}, "each of the 3 sources, not 2"),
        (STACK, {"guides": nf.Guides(masks=STACK[0])}, "each of the 3 sources, not 1"),
    ],
)
def test_mistakes_are_named(sources, options, message):
    with pytest.raises(nf.FusionError, match=message):
        nf.fuse(sources, **options)
