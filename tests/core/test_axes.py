"""Axes that split a file's pages."""

import numpy as np
import pytest
import tifffile

import napari_fusion as nf
from tests.io.files import assert_reads, noise, refused

PAGES = noise((12, 8, 10))


@pytest.mark.parametrize(
    ("axes", "letters", "lengths"),
    [("ZC2YX", "ZCYX", (6, 2)), ("c2zyx", "CZYX", (2, 6)), ("TZ3C2YX", "TZCYX", (2, 3, 2))],
)
def test_pages_are_dealt_out_in_order(tmp_path, axes, letters, lengths):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES)
    for image in (nf.Image(PAGES, axes), nf.read(path, axes=axes)):
        assert_reads(image, PAGES.reshape(*lengths, 8, 10), letters)


def test_every_kind_of_input_is_split_alike_and_the_recipe_replays(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES)
    (folder := tmp_path / "frames").mkdir()
    for number, page in enumerate(PAGES):
        tifffile.imwrite(folder / f"{number}.tif", page)
    frames = [folder / f"{number}.tif" for number in range(len(PAGES))]
    expected = PAGES.reshape(6, 2, 8, 10).max(axis=0)
    for source in (PAGES, nf.Image(PAGES), path, folder, frames):
        fusion = nf.fuse(source, "max", axes="ZC2YX")
        assert_reads(fusion.image, expected, "CYX")
    recipe = nf.Recipe.from_json(fusion.image.metadata.recipe)
    assert_reads(nf.fuse(path, recipe=recipe).image, expected, "CYX")


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ("ZC5YX", "do not divide the 12 pages"),
        ("TZC2YX", "all but one"),
        ("ZC0YX", "not valid"),
        ("Z2ZYX", "not valid"),
        ("ZCYX", "as in ZC2YX"),
    ],
)
def test_axes_that_do_not_fit_say_why(axes, cause):
    with refused(cause):
        nf.Image(np.zeros(PAGES.shape), axes)
