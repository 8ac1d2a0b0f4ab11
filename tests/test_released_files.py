"""Files that the released versions wrote open whole, and their runs can be repeated."""

import json
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_fusion as nf
from napari_fusion.api.batch_summary import encode_summary, read_summary

FOLDER = Path(__file__).parent / "fixtures" / "released"
LATER = FOLDER.with_name("released_0.2")
CONTENTS = {
    folder / name: expected
    for folder in (FOLDER, LATER)
    for name, expected in json.loads((folder / "contents.json").read_text("utf-8")).items()
}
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
    LATER / "mosaic.ome.tif": ([LATER / "fields.ome.tif"], LATER / "places.json"),
    LATER / "retouched.tif": (["shaken.tif"], None),
    LATER / "bent.nii.gz": (SCANS, LATER / "bent.h5"),
}


def digest(content):
    return sha256(content).hexdigest()[:16]


def holds(found, stored):
    """Say whether all that was stored is there. A later version may know of more."""
    if isinstance(stored, dict):
        return all(holds(found[name], value) for name, value in stored.items())
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(holds, found, stored))
    return found == stored


def file_name(path):
    return Path(path).name


@pytest.mark.parametrize("path", CONTENTS, ids=file_name)
def test_a_result_opens_whole(path):
    image, expected = nf.read(path), CONTENTS[path]
    assert (image.axes, list(image.shape)) == (expected["axes"], expected["shape"])
    assert image.dtype == expected["dtype"]
    assert_allclose(image.affine, expected["affine"], atol=1e-5)
    assert list(image.units) == expected["units"]
    assert list(image.channel_names) == expected["channel_names"]
    assert list(image.metadata.value_range or ()) == (expected["value_range"] or [])
    assert digest((image.metadata.recipe or "").encode()) == expected["recipe"]
    for name, stored in expected.get("metadata", {}).items():
        assert holds(asdict(image.metadata)[name], stored), name
    if path.suffix == ".jpg":  # Decoders may round differently.
        assert np.abs(np.asarray(image, float) - nf.read(FOLDER / "result.png")).mean() < 3
    else:
        assert digest(np.asarray(image).tobytes()) == expected["pixels"]


@pytest.mark.parametrize("name", RUNS, ids=file_name)
def test_a_result_is_repeated_from_its_recipe_and_transforms(name):
    inputs, transforms = RUNS[name]
    paths = [FOLDER / each for each in inputs]
    guides = nf.Guides(transforms=transforms and FOLDER / transforms)
    again = nf.fuse(paths if len(paths) > 1 else paths[0], recipe=FOLDER / name, guides=guides)
    stored = nf.read(FOLDER / {"result.jpg": "result.png"}.get(name, name))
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


@pytest.mark.parametrize(
    "name", ["surveyed.json", "mosaic.ome.tif", "retouched.tif", "bent.nii.gz"]
)
def test_a_recipe_of_version_2_keeps_every_field(name):
    path = LATER / name
    text = path.read_text("utf-8") if path.suffix == ".json" else nf.read(path).metadata.recipe
    stored = json.loads(text)
    assert stored.pop("version") == 2
    assert holds(json.loads(nf.Recipe.from_json(text).to_json()), stored)


def test_a_retouch_still_knows_its_specimen():
    other = np.asarray(nf.read(FOLDER / "shaken.tif"))[::-1]
    with pytest.raises(nf.FusionError, match="another specimen"):
        nf.fuse(other, recipe=LATER / "retouched.tif")


@pytest.mark.parametrize(("name", "bends"), [("places.json", (0.25, -0.5)), ("places.txt", (0, 0))])
def test_the_places_of_a_mosaic_are_used_as_they_are(name, bends):
    guides = nf.Guides(transforms=LATER / name)
    fusion = nf.fuse(LATER / "fields.ome.tif", recipe=LATER / "mosaic.ome.tif", guides=guides)
    found = fusion.details["transforms"]
    assert_allclose(found.places - found.places[0], [(0, 0), (1, 15.5), (11.25, 1), (12, 17)])
    assert found.bends == bends


def test_labels_keep_their_names():
    labels = nf.read_labels(LATER / "organs.nii.gz")
    assert labels.names == {1: "Brain", 3: "Hypophyse é"}
    assert np.bincount(np.asarray(labels).ravel()).tolist()[1:] == [32, 0, 16]


def test_a_batch_takes_up_its_summary():
    rows = read_summary(str(LATER / "summary.csv"))
    assert [row.status for row in rows] == ["fused", "failed", "left out"]
    assert rows[0].outputs == ("=a.ome.tif", "=a_depth.ome.tif")
    assert encode_summary(rows) == (LATER / "summary.csv").read_bytes()
