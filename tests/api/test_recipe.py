import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import napari_fusion as nf
from napari_fusion.api.presets import PRESETS
from napari_fusion.api.recipe import from_preset
from napari_fusion.api.recipe_files import as_recipe, load_recipe, save_recipe
from napari_fusion.core.settings import describe
from napari_fusion.methods import METHOD_NAMES, method_class
from napari_fusion.prepare.retouch_store import Retouch

FIXTURES = Path(__file__).parents[1] / "fixtures"
STACK = np.random.default_rng(0).integers(0, 255, (5, 40, 50), np.uint8)


@pytest.fixture(scope="module")
def fusion():
    return nf.fuse(STACK, "laplacian", axes="ZYX", levels=2, z_range=(1, 5))


def edited(recipe, place, value):
    content = json.loads(recipe.to_json())
    *parents, last = place
    holder = content
    for key in parents:
        holder = holder[key]
    holder[last] = value
    return json.dumps(content)


def places_in(content):
    keys = range(len(content)) if isinstance(content, list) else content
    for key in keys:
        yield (key,)
        if isinstance(content[key], dict | list):
            yield from ((key, *rest) for rest in places_in(content[key]))


def test_every_method_and_preset_survives_json(fusion):
    recipes = [nf.Recipe(nf.make_method(name)) for name in METHOD_NAMES]
    for recipe in (*recipes, *map(from_preset, PRESETS.values()), fusion.recipe):
        assert nf.Recipe.from_json(recipe.to_json()) == recipe


@pytest.mark.parametrize("name", METHOD_NAMES)
def test_no_two_settings_share_a_name(name):
    groups = (method_class(name), nf.Layout, nf.Corrections, nf.Volumes)
    uses = Counter(setting for group in groups for setting in describe(group))
    assert [setting for setting, count in uses.items() if count > 1] == []


def test_a_thousand_frames_keep_it_small():
    recipe = nf.fuse([STACK[0]] * 1000, "max").recipe
    assert len(recipe.to_json()) < 3000
    assert len(nf.Recipe.from_json(recipe.to_json()).inputs) == 1000


def test_what_is_left_out_has_its_default():
    text = '{"version": 1, "method": {"name": "max"}, "corrections": {"align": true}}'
    assert nf.Recipe.from_json(text) == nf.Recipe(nf.make_method("max")).updated({"align": True})


def test_whole_numbers_may_have_a_point(fusion):
    text = edited(fusion.recipe, ["layout", "z_range"], [1.0, 5.0])
    assert nf.Recipe.from_json(text) == fusion.recipe


@pytest.mark.parametrize("suffix", [".ome.tif", ".tif", ".ome.zarr", ".png", ".jpg"])
def test_it_is_recovered_from_a_result(fusion, tmp_path, suffix):
    nf.write(fusion.image, tmp_path / f"result{suffix}")
    assert_array_equal(nf.fuse(STACK, recipe=tmp_path / f"result{suffix}").image, fusion.image)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_it_is_read_as_editors_save_it(fusion, tmp_path, encoding):
    path = tmp_path / "my recipe.txt"
    path.write_text(fusion.recipe.to_json(), encoding, newline="\r\n")
    assert as_recipe(path) == fusion.recipe


@pytest.mark.parametrize(
    ("place", "value", "expected"),
    [
        (["version"], 3, "version 3, from a newer"),
        (["version"], "1", "'version': it must be a whole number"),
        (["version"], None, "'version': it is missing"),
        (["method"], "focus", "'method': it must be an object"),
        (["method", "name"], "os.system", "needs the method 'os.system', which is not here"),
        (["method", "parameters", "levels"], "two", "'method.parameters.levels'"),
        (["method", "parameters", "level"], 2, "'method.parameters.level'.*mean 'levels'"),
        (["layout", "z_range"], [4, 1], "'layout': z_range"),
        (["layuot"], {}, "did you mean 'layout'"),
        (["corrections", "align"], 1, "'corrections.align'"),
        (["volumes", "overlay_opacity"], float("nan"), "'volumes.overlay_opacity'"),
        (["inputs", 0, "shape"], [1], r"'inputs\[0\].shape'"),
        (["inputs", 0, "count"], 10**12, r"'inputs\[0\].count'"),
        (["guides"], ["mask"], "'guides'.*mean 'masks'"),
        (["value_range"], [1], "'value_range'"),
    ],
)
def test_damage_names_the_field(fusion, place, value, expected):
    with pytest.raises(nf.FusionError, match=expected):
        nf.Recipe.from_json(edited(fusion.recipe, place, value))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b'{"version": 1,\n"method" {}}', "line 2, column 10"),
        (b'{"version": 1, "version": 1}', "given twice"),
        (b"[1, 2]", "some other JSON"),
        (b'{"axes": "\xb5"}', "UTF-8"),
        pytest.param(b"[" * 100_000, "not JSON", id="deep"),
        (b"", "line 1"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, content, expected):
    (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(nf.FusionError, match=rf"r\.json.*{expected}"):
        as_recipe(tmp_path / "r.json")


_ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
_VALUES = st.recursive(
    _ATOMS | st.just(10**400),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_any_edit_gives_a_recipe_or_one_line(fusion, data):
    places = list(places_in(json.loads(fusion.recipe.to_json())))
    text = edited(fusion.recipe, data.draw(st.sampled_from(places)), data.draw(_VALUES))
    try:
        recipe = nf.Recipe.from_json(text)
    except nf.FusionError as error:
        assert "\n" not in str(error)
    else:
        assert nf.Recipe.from_json(recipe.to_json()) == recipe


def test_the_retouch_is_saved_beside_it_and_replayed(fusion, tmp_path):
    store = Retouch.blank((40, 50), layout=fusion.recipe.layout)
    assert save_recipe(fusion.recipe, tmp_path / "blank.json", retouch=store) is None
    store[5:9, 5:9] = 2
    beside = Path(save_recipe(fusion.recipe, tmp_path / "r.json", retouch=store))
    assert beside == tmp_path / "r.retouch.zip"
    assert_array_equal(load_recipe(tmp_path / "r.json")[1][:], store[:])
    replayed = nf.fuse(STACK, recipe=tmp_path / "r.json")
    assert_array_equal(replayed.image.pixels[5:9, 5:9], STACK[2, 5:9, 5:9])
    beside.unlink()
    with pytest.raises(nf.FusionError, match=r"r\.retouch\.zip is missing"):
        nf.fuse(STACK, recipe=tmp_path / "r.json")


def test_files_of_version_1_still_open():
    """These two files stand for those that users have: never write them anew."""
    fusion = nf.fuse(STACK, recipe=FIXTURES / "version_1.json")
    assert fusion.recipe.method.name == "max"
    image = np.asarray(fusion.image)
    assert_array_equal(image[:4, :6], STACK[3, 2:6, 4:10])
    assert_array_equal(image[20:], STACK[1:4, 22:38, 4:48].max(axis=0))
