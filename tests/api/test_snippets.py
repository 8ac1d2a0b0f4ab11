import shlex

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_fusion as nf
from napari_fusion.api.presets import PRESETS
from napari_fusion.api.recipe import from_preset
from napari_fusion.api.recipe_files import save_recipe
from napari_fusion.api.request import Request
from napari_fusion.api.snippets import Code, command_line, command_words, python_snippet
from napari_fusion.cli import main
from napari_fusion.cli.options import Choices, Machine, Reading
from napari_fusion.cli.request import request_for
from napari_fusion.prepare.retouch_store import Retouch

STACK = np.random.default_rng(0).integers(0, 255, (5, 40, 50), np.uint8)
MAX = nf.Recipe(nf.make_method("max"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_both_give(request, expected):
    exec(python_snippet(request, "python.ome.tif"), {})
    assert main(shlex.split(command_line(request, "shell.ome.tif"))[1:]) == 0
    assert_array_equal(nf.read("python.ome.tif"), expected)
    assert_array_equal(nf.read("shell.ome.tif"), expected)


def test_snippet_command_and_recipe_agree_with_guides_and_awkward_names(tmp_path):
    name = """-it's "$HOME" é; x.tif"""
    nf.write(STACK, tmp_path / name)
    nf.write(np.full((40, 50), 9, np.uint8), "dark.tif")
    recipe = nf.Recipe(nf.make_method("laplacian", levels=2)).updated(
        {"z_range": (1, 5), "strengths": (0.1, 1 / 3, 1, 2), "hot_pixels": True}
    )
    store = Retouch.blank((40, 50), layout=recipe.layout)
    store[10:20, 10:20] = 3
    fusion = nf.fuse(STACK, recipe=recipe, guides=nf.Guides(retouch=store, dark_frame="dark.tif"))
    retouch = save_recipe(fusion.recipe, "r.json", retouch=store)

    guides = nf.Guides(retouch=retouch, dark_frame=tmp_path / "dark.tif")
    assert_both_give(Request(recipe=fusion.recipe, inputs=[name], guides=guides), fusion.image)
    for source, result in (("r.json", "a.tif"), ("shell.ome.tif", "b.tif")):
        options = ["--recipe", source, "--dark-frame", "dark.tif", "-o", result]
        assert main(["fuse", f"./{name}", *options]) == 0
        assert_array_equal(nf.read(result), fusion.image)


def test_several_inputs_with_masks_and_windows():
    for index, plane in enumerate(STACK):
        nf.write(plane, f"{index}.png")
    recipe = nf.Recipe(nf.make_method("mean")).updated({"windows": ("-20/300", "1%:99%")})
    guides = nf.Guides(masks=["3.png", "4.png"])
    expected = nf.fuse(["1.png", "0.png"], recipe=recipe, guides=guides).image
    assert_both_give(Request(recipe=recipe, inputs=["1.png", "0.png"], guides=guides), expected)


def test_an_order_like_a_shells_is_kept():
    names = ["z10.png", "z8.png", "z9.png"]
    for name, plane in zip(names, STACK, strict=False):
        nf.write(plane, name)
    recipe = MAX.updated({"z_range": (0, 2)})
    assert_both_give(Request(recipe=recipe, inputs=names), STACK[:2].max(axis=0))


def test_axes():
    tifffile.imwrite("a.tif", STACK, metadata=None)
    assert_both_give(Request(recipe=MAX, inputs=["a.tif"], axes="YZX"), STACK.max(axis=1))


@pytest.mark.parametrize(("series", "expected"), [([1], 255 - STACK.min(0)), ([0, 1], None)])
def test_series(series, expected):
    with tifffile.TiffWriter("two.ome.tif") as file:
        for values in (STACK, 255 - STACK):
            file.write(values, metadata={"axes": "ZYX"})
    expected = np.maximum(STACK, 255 - STACK) if expected is None else expected
    assert_both_give(Request(recipe=MAX, inputs=["two.ome.tif"], series=series), expected)


def test_pattern():
    names = [f"{z}.png" for z in range(5)]
    for name, plane in zip(names, STACK, strict=True):
        nf.write(plane, name)
    assert_both_give(Request(recipe=MAX, inputs=names, pattern="{z}.png"), STACK.max(axis=0))


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_is_spelled_out_in_full(name):
    recipe = from_preset(PRESETS[name])
    words = command_words(Request(recipe=recipe, inputs=["a.tif"]), "f.tif")

    def after(flag):
        return [words[index + 1] for index, word in enumerate(words) if word == flag]

    switches = {switch: f"--{switch}" in words for switch in ("align", "register")}
    choices = Choices(settings=after("--set"), windows=after("--window"), **switches)
    request = request_for([], after("--method")[0], Reading(), choices, Machine())
    assert request.applied_to(request.recipe) == recipe


def test_data_in_memory_suits_only_python():
    request = Request(recipe=MAX, inputs=[Code("layers['a']")])
    exec(python_snippet(request, "f.tif"), {"layers": {"a": STACK}})
    assert_array_equal(nf.read("f.tif"), STACK.max(axis=0))
    with pytest.raises(nf.FusionError, match="save it to a file"):
        command_line(request, "f.tif")
