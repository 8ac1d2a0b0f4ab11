"""Files that the released version wrote open whole, and their runs can be repeated."""

import json
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_fusion as nf

FOLDER = Path(__file__).parent / "fixtures" / "released"
CONTENTS = json.loads((FOLDER / "contents.json").read_text("utf-8"))
SCANS = ["ct.nii.gz", "mri.nii.gz"]
# Each result's inputs, and the transforms that it was made with.
RUNS = {
    "result.ome.tif": (["channels.ome.tif"], None),
    "result.ome.zarr": (["channels.ome.tif"], None),
    "result.tif": (["colour.tif"], None),
    "result.png": (["colour.tif"], None),
    "result.jpg": (["colour.tif"], None),
    "aligned.tif": (["shaken.tif"], "frames.json"),
    "result.nii.gz": (SCANS, "two_scans.tfm"),
    "result.nrrd": (SCANS, "two_scans.tfm"),
    "result.dcm": (SCANS, "two_scans.tfm"),
    "three_scans.nii.gz": ([*SCANS, "mri_later.nii.gz"], "three_scans.tfm"),
}


def digest(content):
    return sha256(content).hexdigest()[:16]


@pytest.mark.parametrize("name", RUNS)
def test_a_result_opens_whole(name):
    image, expected = nf.read(FOLDER / name), CONTENTS[name]
    assert (image.axes, list(image.shape)) == (expected["axes"], expected["shape"])
    assert image.dtype == expected["dtype"]
    assert_allclose(image.affine, expected["affine"], atol=1e-5)
    assert list(image.units) == expected["units"]
    assert list(image.channel_names) == expected["channel_names"]
    assert list(image.metadata.value_range or ()) == (expected["value_range"] or [])
    assert digest(image.metadata.recipe.encode()) == expected["recipe"]
    if name.endswith(".jpg"):  # Decoders may round differently.
        assert np.abs(np.asarray(image, float) - nf.read(FOLDER / "result.png")).mean() < 3
    else:
        assert digest(np.asarray(image).tobytes()) == expected["pixels"]


@pytest.mark.parametrize("name", RUNS)
def test_a_result_is_repeated_from_its_recipe_and_transforms(name):
    inputs, transforms = RUNS[name]
    paths = [FOLDER / each for each in inputs]
    guides = nf.Guides(transforms=transforms and FOLDER / transforms)
    again = nf.fuse(paths if len(paths) > 1 else paths[0], recipe=FOLDER / name, guides=guides)
    stored = nf.read(FOLDER / name.replace(".jpg", ".png"))
    assert again.image.axes == stored.axes
    assert_allclose(again.image.affine, stored.affine, atol=1e-4)
    assert again.image.dtype == stored.dtype
    # Another processor may round differently, and DICOM keeps floats in 16 bits.
    slack = 1e-4 if stored.dtype.kind == "f" else int(again.recipe.method.name != "max")
    assert_allclose(np.asarray(again.image, float), np.asarray(stored, float), rtol=0, atol=slack)


def test_saved_alignment_is_used_as_it_is():
    """On frames that do not move, aligning anew would crop nothing."""
    still = np.repeat(np.asarray(nf.read(FOLDER / "shaken.tif"))[:1], 3, 0)
    fusion = nf.fuse(still, "mean", guides=nf.Guides(transforms=FOLDER / "frames.json"))
    assert fusion.image.shape == nf.read(FOLDER / "aligned.tif").shape != still.shape[1:]
