"""No output replaces an input, however it was opened, nor what others have added to a result."""

import dask
import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

import napari_fusion as nf
from napari_fusion.cli import main
from tests.io.files import noise, refused
from tests.scans import marked, nifti, save, slices, write_with_itk

STACK = noise((4, 32, 40))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("raw.zarr", data=STACK, dimension_names="zyx")
    tifffile.imwrite("raw.tif", STACK, photometric="minisblack")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _delayed():
    return da.from_delayed(dask.delayed(tifffile.imread)("raw.tif"), STACK.shape, STACK.dtype)


@pytest.mark.parametrize(
    ("name", "opened"),
    [
        ("raw.zarr", lambda: zarr.open("raw.zarr", mode="r")),
        ("raw.zarr", lambda: da.from_zarr("raw.zarr")[:, 2:] + 1),
        ("raw.zarr", lambda: da.from_zarr("raw.zarr", inline_array=True)),
        ("raw.zarr", lambda: nf.read("raw.zarr").data[1:]),
        ("raw.tif", lambda: nf.read("raw.tif")[1:]),
        ("raw.tif", lambda: np.asarray(tifffile.memmap("raw.tif", mode="r"))[1:]),
        ("raw.tif", _delayed),
    ],
)
def test_an_array_keeps_its_file(folder, name, opened):
    before = contents(folder)
    for image in (opened(), nf.fuse(opened(), "max").image):
        with refused("is an input"):
            nf.write(image, name, overwrite=True)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        "fuse frames -o new.tif --save-recipe frames/z1.tif",
        "fuse frames/z{z}.tif -o frames/z1.tif",
        "fuse frames --pattern z{z}.tif -o new.tif --depth frames/z1.tif",
        "fuse raw.tif --flat-field frames/z1.tif -o frames/z1.tif",
        "fuse a.nii b.nii -o new.nii --save-recipe a.json",
        "fuse a.nii c.mhd -o new.nii --save-recipe c.raw",
        "fuse a.nii d.hdr -o new.nii --save-recipe d.img",
        "fuse a.nii ct -o new.nii --save-recipe ct/IM3",
        "fuse a.nii linked -o new.nii --save-recipe ct/IM3",
        "fuse a.nii c.mhd -o b.nii --registered r --labels 1=b.nii",
        "compare frames --method max --sheet frames/z1.tif",
        "compare frames/z{z}.tif --method max --csv frames/z1.tif",
    ],
)
def test_no_command_replaces_a_file_that_it_reads(folder, capsys, command):
    for name in ("frames", "linked"):
        (folder / name).mkdir()
    for z, plane in enumerate(STACK):
        tifffile.imwrite(f"frames/z{z}.tif", plane)
    for name in ("a.nii", "b.nii", "d.hdr"):
        nibabel.save(nifti(*marked()), name)
    (folder / "a.json").write_text('{"Modality": "MR"}')
    write_with_itk(*marked(), "c.mhd")
    for path in save(slices(*marked()), folder / "ct").iterdir():
        (folder / "linked" / path.name).symlink_to(path)
    before = contents(folder)
    assert main([*command.split(), "--overwrite"]) == 2
    assert "an input" in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "axes", "added"),
    [("a.zarr", "ZYX", "labels"), ("a.zarr", "PYX", "1/labels"), ("a.dcm", "ZYX", "contours.dcm")],
)
def test_overwriting_spares_what_others_have_added(folder, name, axes, added):
    image = nf.Image(STACK, axes)
    for _ in range(2):
        nf.write(image, name, overwrite=True)
    (folder / name / added).write_text("a week's work")
    with refused(f"holds {added}, which"):
        nf.write(image, name, overwrite=True)
    assert (folder / name / added).exists()
