"""The preset auto: what it chooses, what it leaves alone, and when it reads."""

import json
import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.api.plan import Plan, as_one_batch
from napari_fusion.api.request import request_of
from napari_fusion.api.survey import sampling
from napari_fusion.api.variants import excerpt, overview, refit
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.image import Metadata
from napari_fusion.core.progress import held_messages

pytestmark = pytest.mark.filterwarnings("error::napari_fusion.FusionWarning")

SIDE = 160
SEEDS = range(3)


def texture(seed, side=SIDE):
    rng = np.random.default_rng(seed)
    scales = (ndimage.gaussian_filter(rng.normal(size=(side, side)), s) * s for s in (1, 3, 8))
    picture = sum(scales)
    return 0.1 + 0.8 * (picture - picture.min()) / np.ptp(picture)


def slope(picture, planes=9):
    """A tilted specimen: each plane is sharp in one band of columns."""
    height = np.linspace(0, planes - 1, picture.shape[1])
    blurs = np.array([ndimage.gaussian_filter(picture, 0.6 * n) for n in range(planes)])
    away = np.rint(np.abs(height - np.arange(planes)[:, None])).astype(int)
    return np.array([np.take_along_axis(blurs, row[None, None], 0)[0] for row in away])


def shot(light, seed, photons=20000):
    return np.random.default_rng(seed).poisson(light * photons).astype("u2")


def steady(seed=0, planes=9):
    return shot(slope(texture(seed), planes), seed)


def breathing(seed=0, planes=9):
    zooms = 1 + 0.008 * (np.arange(planes) - planes // 2)
    return np.array(
        [
            ndimage.affine_transform(plane, [zoom] * 2, (SIDE - 1) / 2 * (1 - zoom), mode="mirror")
            for plane, zoom in zip(steady(seed, planes), zooms, strict=True)
        ]
    )


def spots(seed, planes=9):
    rng, volume = np.random.default_rng(seed), np.zeros((planes, SIDE, SIDE))
    volume[rng.integers(1, planes - 1, 60), *rng.integers(5, SIDE - 5, (2, 60))] = 1
    return volume


def sections(seed=0, planes=9):
    return shot(ndimage.gaussian_filter(spots(seed, planes), (0.6, 2, 2)) + 0.001, seed, 8000)


def wide_field(seed=0, planes=9):
    light = slope(ndimage.gaussian_filter(spots(seed).sum(0), 1.5), planes)
    return shot(light + 0.002, seed, 8000)


def bracket(seed=0, colour=True):
    scene = np.stack([texture(seed + n) for n in range(3)], -1) if colour else texture(seed)
    return np.array([(255 * (scene * gain).clip(0, 1) ** 0.45) for gain in (1, 0.2, 3)], "u1")


def chosen(sources, **settings):
    return Plan(request_of(sources, **settings)).surveyed().recipe


def is_plain(recipe):
    return recipe.method == nf.make_method("focus") and recipe.corrections == nf.Corrections()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [steady, wide_field])
def test_a_steady_stack_is_fused_plainly(make, seed):
    stack = make(seed)
    fusion = nf.fuse(stack)
    np.testing.assert_array_equal(fusion.image, nf.fuse(stack, "focus").image)
    assert is_plain(fusion.recipe)
    assert (fusion.details["transforms"].matrices == np.eye(3)).all()


@pytest.mark.parametrize("odd", ["bleaching", "blank frame", "noise alone", "black"])
def test_what_only_resembles_sections_or_a_bracket_stays_a_focus_stack(odd):
    stack = wide_field().astype("f4")
    if odd == "bleaching":
        stack *= np.linspace(1, 0.65, 9)[:, None, None]
    elif odd == "blank frame":
        stack[4] = 0
    else:
        stack = shot(np.full(stack.shape, odd != "black"), 0, 100)
    recipe = chosen(stack)
    assert (recipe.method.name, recipe.corrections.align) == ("focus", False)


def test_the_noise_is_measured():
    stack = 500 + np.random.default_rng(0).normal(0, 7, (5, SIDE, SIDE))
    found = nf.fuse(stack).details["survey"]
    assert (found["planes"], found["noise"]) == (5, [pytest.approx(7, rel=0.1)])


@pytest.mark.parametrize("seed", SEEDS)
def test_sections_keep_every_object(seed):
    stack = sections(seed)
    fusion, at = nf.fuse(stack), spots(seed).any(0)
    assert (np.asarray(fusion.image)[at] > 0.7 * stack.max(0)[at]).all()
    assert fusion.recipe.method.name == "fluorescence"
    assert fusion.recipe.choices[0].startswith("Optical sections")


def beads(count, shape=(SIDE, SIDE), planes=11, drift=0.0):
    """Wide-field beads, which keep their light as they blur."""
    rng, light = np.random.default_rng(count), np.full((planes, *shape), 40, "f4")
    y, x = np.ogrid[-24:25, -24:25]
    for depth, top, left in rng.integers(0, [planes, *np.subtract(shape, 49)], (count, 3)):
        for z, plane in enumerate(light):
            width = 2 + 0.6 * (z - depth) ** 2
            spot = np.exp(-(y**2 + (x - drift * z / (planes - 1)) ** 2) / (2 * width)) / width
            plane[top : top + 49, left : left + 49] += 3000 * spot
    return (light + np.sqrt(light) * rng.standard_normal(light.shape, "f4")).astype("u2")


@pytest.mark.parametrize("count", [1, 4, 12])
def test_sparse_wide_field_beads_are_no_sections(count):
    assert is_plain(chosen(beads(count)))


@pytest.mark.parametrize("drift", [0, 5])
def test_a_drift_that_thumbnails_cannot_show_is_found(drift):
    found = Plan(request_of(beads(80, (1600, 1600), 9, drift))).findings().drift
    assert (found.shift if found else 0) == pytest.approx(drift, abs=0.7)


@pytest.mark.parametrize("dense", [False, True])
def test_sections_are_found_under_strong_shading(dense):
    y, x = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    light = ndimage.gaussian_filter(spots(0), (0.6, 2, 2)) * 40
    if dense:  # A tilted sheet.
        light = texture(0) * np.exp(-((np.arange(9)[:, None, None] - 4 - 3 * x) ** 2))
    stack = shot((light + 2) * (0.2 + np.exp(-(y**2) - (x - 0.3) ** 2)), 0, 400)
    assert chosen(stack).method.name == "fluorescence"


@pytest.mark.parametrize("seed", SEEDS)
def test_bright_debris_is_no_movement(seed):
    stack, places = wide_field(seed).astype("f4"), [(50, 60), (75, 85), (95, 55), (70, 35)]
    for index, place in enumerate(places):
        debris = np.zeros(stack.shape[1:])
        debris[place] = 100 * stack.max()
        stack += [ndimage.gaussian_filter(debris, 3 + 1.2 * abs(z - 2 * index)) for z in range(9)]
    assert Plan(request_of(stack)).findings().drift is None


def test_a_frame_with_many_hot_pixels_is_no_flicker():
    stack = steady() // 4
    stack[4, ::9, ::9] = 30000
    assert is_plain(chosen(stack))


@pytest.mark.parametrize("deviation", [0.7, 1.0, 1.3])
def test_the_noise_of_bytes_is_not_rounded(deviation):
    stack = np.rint(np.random.default_rng(0).normal(100, deviation, (5, SIDE, SIDE))).astype("u1")
    assert nf.fuse(stack).details["survey"]["noise"] == [pytest.approx(stack.std(), rel=0.08)]


def test_the_file_is_believed_about_sections():
    stated = nf.Image(wide_field(), metadata=Metadata(channel_modes=("confocal",)))
    assert chosen(stated).method.name == "fluorescence"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_breathing_stack_is_aligned_within_its_own_outline(seed):
    stack, truth = nf.Image(breathing(seed), affine=np.diag([2, 0.5, 0.5, 1])), texture(seed) * 2e4
    fusion = nf.fuse(stack)
    with pytest.warns(nf.FusionWarning, match="Edges may double"):
        plain = nf.fuse(stack, "focus").image
        unaligned = np.asarray(plain)
    image = fusion.image
    assert (image.shape, image.dtype) == (plain.shape, plain.dtype)
    np.testing.assert_array_equal(image.affine, plain.affine)
    errors = [np.std((result - truth)[15:-15, 15:-15]) for result in (np.asarray(image), unaligned)]
    assert errors[0] < errors[1] / 2
    assert any(line.startswith("Aligned: the scene shrinks") for line in fusion.recipe.choices)


def test_frames_out_of_order_are_sorted():
    order = [0, 1, 9, 3, 4, 5, 6, 7, 8, 2, 10, 11]
    fusion = nf.fuse(steady(planes=12)[order])
    with pytest.warns(nf.FusionWarning, match="order"):
        assert fusion.details["survey"]["misplaced"] == [2, 9]
    assert fusion.recipe.corrections == nf.Corrections(sort_frames=True)


def test_flicker_in_one_colour_is_removed():
    stack = np.stack([steady()] * 3, -1).astype("f4")
    stack[1::2, ..., 2] *= 1.06
    assert chosen(stack).corrections == nf.Corrections(match_exposure=True)
    with pytest.warns(nf.FusionWarning, match="light jumps by 6%"):
        np.asarray(nf.fuse(stack, "focus").image)


@pytest.mark.parametrize("colour", [True, False])
def test_a_bracket_is_fused_as_one_and_its_depth_claims_nothing(colour):
    stack = bracket(colour=colour)
    fusion = nf.fuse(stack, axes="ZYXS"[: stack.ndim])
    depth, confidence = fusion.depth, fusion.confidence
    np.testing.assert_array_equal(fusion.image, nf.fuse(stack, preset="exposure-bracket").image)
    np.testing.assert_array_equal(depth, np.asarray(fusion.weights).argmax(0))
    assert not np.asarray(confidence).any()


def test_planes_with_a_z_step_are_no_bracket():
    sheet = shot(texture(0) ** 4 * np.geomspace(0.1, 1, 7)[:, None, None], 0)
    stack = nf.Image(sheet, affine=np.diag([0.3, 0.2, 0.2, 1]), units="µm")
    assert chosen(sheet).choices[0].startswith("Exposure bracket")
    assert chosen(stack).method.name == "fluorescence"


def test_thin_transparent_cells_are_recognised():
    phase = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 2) * 2
    squares = np.add.outer(*[np.fft.fftfreq(256) ** 2] * 2)
    wave = np.fft.fft2(np.exp(1j * phase - 0.05 * phase))
    light = [np.abs(np.fft.ifft2(wave * np.exp(25j * z * squares))) ** 2 for z in range(-3, 7)]
    stack = shot(ndimage.gaussian_filter(np.array(light), (0, 1, 1)), 0)
    assert "transparent" in " ".join(chosen(stack).choices).lower()
    assert not chosen(stack, transparent=False).method.transparent


def two_channels():
    return nf.Image(np.stack([steady(), sections()]), "CZYX")


def test_each_channel_gets_its_own_method_and_the_recipe_replays(tmp_path):
    fusion = nf.fuse(two_channels())
    nf.write(fusion.image, tmp_path / "fused.ome.tif")
    expected = [nf.fuse(steady(), "focus").image, nf.fuse(sections(), "fluorescence").image]
    np.testing.assert_array_equal(nf.read(tmp_path / "fused.ome.tif"), expected)
    replay = nf.fuse(two_channels(), recipe=tmp_path / "fused.ome.tif")
    assert replay.recipe.layout.channel_methods == ("focus", "fluorescence")
    assert replay.recipe.choices == fusion.recipe.choices
    np.testing.assert_array_equal(replay.image, expected)
    np.testing.assert_allclose(np.asarray(fusion.weights).sum(0), 1, atol=1e-4)


def test_variants_follow_the_choice():
    fusion = nf.fuse(two_channels())
    part = excerpt(fusion, {"Y": slice(0, 64), "X": slice(0, 64)})
    for variant in (refit(fusion), overview(fusion, 2), part):
        assert [method.name for method in variant._job.methods] == ["focus", "fluorescence"]
    other = refit(fusion, nf.make_method("max"))
    np.testing.assert_array_equal(other.image, np.asarray(two_channels()).max(1))


def test_the_reference_channel_decides_for_all():
    assert chosen(two_channels(), reference_channel=1).method.name == "fluorescence"
    assert chosen(two_channels(), reference_channel=0).method.name == "focus"


def test_one_kind_holds_for_all_times():
    empty = shot(np.full((9, SIDE, SIDE), 0.001), 0, 8000)
    recipe = chosen(np.stack([empty, empty, sections()]), axes="TZYX")
    assert recipe.method.name == "fluorescence"


@pytest.mark.parametrize(
    "settings", [{"align": False}, {"corrections": nf.Corrections()}, {"borders": "crop"}]
)
def test_a_setting_of_the_user_wins(settings):
    with pytest.warns(nf.FusionWarning, match="Edges may double"):
        assert not nf.fuse(breathing(), **settings).recipe.corrections.align


def test_a_parameter_of_focus_keeps_that_method():
    with pytest.warns(nf.FusionWarning, match="optical sections"):
        assert nf.fuse(sections(), window=3).recipe.method == nf.make_method("focus", window=3)


def test_a_replay_decides_nothing():
    recipe = nf.Recipe.from_json(nf.fuse(steady()).recipe.to_json())
    fusion = nf.fuse(sections(), recipe=recipe)
    with pytest.warns(nf.FusionWarning, match="optical sections"):
        np.asarray(fusion.image)
    assert is_plain(fusion.recipe)


def test_a_recipe_of_another_version_gives_a_note():
    content = json.loads(nf.fuse(steady(), "max").recipe.to_json())
    assert (content["version"], content["made_by"]) == (2, nf.__version__)
    for maker, notes in ((nf.__version__, 0), ("0.0.1", 1)):
        recipe = nf.Recipe.from_json(json.dumps(content | {"made_by": maker}))
        with held_messages() as said:
            again = nf.fuse(steady(), recipe=recipe).recipe
        assert sum("0.0.1" in text for _, text in said) == notes
        assert json.loads(again.to_json())["made_by"] == nf.__version__


def test_nothing_is_read_until_a_pixel_is_needed(monkeypatch):
    stack = sections()
    with monkeypatch.context() as patch:
        patch.setattr(ArrayPixels, "read", lambda *_: pytest.fail("a pixel was read"))
        fusion = nf.fuse(stack, preset="auto", tile=64)
        products = fusion.image, fusion.depth, fusion.confidence, fusion.weights, fusion.heights()
        graphs = [product.data for product in products]
        assert (repr(fusion), fusion.estimate().tiles) == ("<Fusion auto of 9 sources>", 9)
        travelled = pickle.loads(pickle.dumps(graphs[0]))
    expected = nf.fuse(stack, "fluorescence").image
    np.testing.assert_array_equal(travelled.compute(), expected)
    np.testing.assert_array_equal(graphs[0].compute(), expected)
    assert json.loads(products[1].metadata.recipe)["method"]["name"] == "fluorescence"


@pytest.mark.parametrize("chunks", [(1, 1024, 1024), (8, 256, 256)])
def test_a_huge_stack_is_only_sampled(chunks, monkeypatch):
    store, touched = zarr.create_array({}, shape=(40, 30000, 30000), chunks=chunks, dtype="u2"), []

    def read(_, box):
        touched.append([side.stop - side.start for side in box])
        return np.zeros(touched[-1], "u2")

    monkeypatch.setattr(ArrayPixels, "read", read)
    chosen(store)
    assert 0 < np.prod(np.maximum(touched, chunks), axis=1).sum() < 0.01 * store.size


def test_no_growth_is_claimed_from_parts_of_the_frames(monkeypatch):
    monkeypatch.setattr(sampling, "_SMALL_INPUT", 0)
    scene = np.tile(texture(0, 256), (5, 5)).astype("f4")
    stack = zarr.array([np.roll(scene, 3 * z, 1) for z in range(6)], chunks=(1, 256, 256))
    assert re.fullmatch(
        r"Aligned: parts of the scene move by 1\d pixels or more\.", chosen(stack).choices[1]
    )


def test_a_batch_gets_one_kind_unless_a_stack_plainly_differs():
    empty = shot(np.full((9, SIDE, SIDE), 0.001), 0, 8000)
    stacks = [request_of(stack) for stack in (sections(0), empty, sections(1), steady())]
    request = as_one_batch(request_of([]), stacks)
    with warnings.catch_warnings(record=True, action="always") as caught:
        recipes = [Plan(replace(request, inputs=s.inputs)).run().recipe for s in stacks]
    assert [recipe.method.name for recipe in recipes] == ["fluorescence"] * 3 + ["focus"]
    assert ["plainly differs" in str(warning.message) for warning in caught] == [True]


@pytest.fixture
def two_series(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "scan.ome.tif") as file:
        for name, stack in (("Doe first", steady()), ("Doe second", steady(1, 5))):
            file.write(stack, metadata={"axes": "ZYX", "Name": name})
    return path


def test_a_series_is_replayed_by_its_number(two_series):
    first = Plan(replace(request_of(two_series, "max"), series=["Doe second"])).run()
    text = first.recipe.to_json()
    assert "Doe" not in text
    np.testing.assert_array_equal(
        nf.fuse(two_series, recipe=nf.Recipe.from_json(text)).image, steady(1, 5).max(0)
    )
    with pytest.raises(nf.FusionError, match="--series"):
        nf.fuse(two_series, recipe=replace(first.recipe, series=(0,)))


def test_a_recipe_says_that_it_needs_its_pattern(tmp_path):
    for index, plane in enumerate(steady()):
        tifffile.imwrite(tmp_path / f"Doe_{index}.tif", plane)
    request = replace(request_of(tmp_path, "max"), pattern="Doe_{z}.tif")
    recipe = nf.Recipe.from_json(text := Plan(request).run().recipe.to_json())
    assert "Doe" not in text
    with pytest.raises(nf.FusionError, match="--pattern"):
        nf.fuse(tmp_path, recipe=recipe)
    assert Plan(replace(request, recipe=recipe)).run().recipe == recipe


def test_a_recipe_says_that_it_needs_its_image_of_labels(tmp_path):
    tifffile.imwrite(labels := tmp_path / "labels.tif", np.ones((SIDE, SIDE), "u1"))
    guides, path = nf.Guides(retouch=labels), tmp_path / "recipe.json"
    path.write_text(nf.fuse(steady(), "max", guides=guides).recipe.to_json())
    with pytest.raises(nf.FusionError, match="give the same again, with --retouch"):
        nf.fuse(steady(), recipe=path)
    np.testing.assert_array_equal(nf.fuse(steady(), recipe=path, guides=guides).image, steady()[0])
