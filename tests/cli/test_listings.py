import numpy as np
import tifffile

import napari_fusion as nf
from napari_fusion.api.presets import PRESETS
from napari_fusion.methods import METHOD_NAMES


def facts(text):
    return {
        label: value.strip() for label, _, value in (n.partition("  ") for n in text.split("\n"))
    }


def test_methods_names_prints_one_name_a_line(run):
    assert run("methods --names").out.splitlines() == list(METHOD_NAMES)


def test_methods_lists_every_method_and_preset(run):
    first_words = {line.split()[0] for line in run("methods").out.splitlines() if line.strip()}
    assert {*METHOD_NAMES, *PRESETS} <= first_words


def test_a_method_lists_all_that_can_be_set(run, refused):
    first_words = {line.split(" ")[0] for line in run("methods focus").out.splitlines()}
    assert set(nf.Recipe(nf.make_method("focus")).parameters()) <= first_words
    assert "did you mean 'wavelet'" in refused("methods wavelets")


def test_info_shows_the_geometry_and_the_recipe(run, stack):
    shown = facts(run("info stack.tif").out)
    assert (shown["Axes"], shown["Shape"], shown["Type"]) == ("ZYX", "5 × 48 × 64", "uint8")
    assert shown["Spacing"] == "Z 20 µm, Y 2.5 µm, X 2.5 µm"
    run("fuse stack.tif -o f.ome.tif --method max --set z_range=1,3")
    assert facts(run("info f.ome.tif").out)["Recipe"] == "max, z_range=1,3"


def test_info_keeps_names_as_text_and_says_when_there_is_no_z(run):
    image = nf.Image(np.zeros((2, 8, 9), np.uint8), "CYX", channel_names=["[b]x[/b]", "[/]"])
    nf.write(image, "flat.ome.tif")
    shown = facts(run("info flat.ome.tif").out)
    assert shown["Channels"] == "[b]x[/b], [/]"
    assert "no Z axis" in shown["Note"]


def test_info_lists_series(run):
    with tifffile.TiffWriter("two.ome.tif") as file:
        for name in ("left", "right"):
            file.write(np.zeros((5, 8, 9), np.uint8), metadata={"axes": "ZYX", "Name": name})
    shown = facts(run("info two.ome.tif").out)
    assert (shown["Series 0"], shown["Series 1"]) == ("left", "right")


def test_help_and_version(run):
    assert all(name in run("--help").out for name in ("fuse", "batch", "compare", "info", "demo"))
    assert run("--version").out == f"napari-fusion {nf.__version__}\n"
