"""What other libraries and the formats' schemas make of our files."""

import json
from pathlib import Path

import ngff_zarr
import numpy as np
import ome_types
import ome_zarr_models.v05
import pytest
import tifffile
import zarr
from lxml import etree

import napari_fusion as nf
from napari_fusion.core.image import Metadata
from tests.io.files import noise

KINDS = {
    "YX": (20, 1030),
    "YXS": (20, 1030, 3),
    "TCZYX": (2, 2, 3, 20, 1030),
    "ZCYX": (3, 2, 20, 1030),
    "NZYX": (2, 3, 20, 1030),
    "PCYXS": (2, 2, 20, 1030, 3),
}


def calibrated(axes):
    affine = np.array([[2, 0, 0, 5], [0, 0.5, 0, 6], [0, 0, 0.25, 7], [0, 0, 0, 1]])
    return nf.Image(
        noise(KINDS[axes], "uint16"),
        axes,
        affine=affine if "Z" in axes else affine[1:, 1:],
        units="µm",
        channel_names=["<DAPI> & co", "GFP"] if "C" in axes else [],
        metadata=Metadata(channel_colours=("#0000ff", "#ff8000"), time_step=4.0, recipe="{}"),
    )


@pytest.fixture(scope="module")
def ome_schema():
    folder = Path(ome_types.__file__).parent
    return etree.XMLSchema(etree.parse(folder / "ome-2016-06.xsd"))


@pytest.mark.parametrize("axes", KINDS)
def test_ome_xml_is_valid(tmp_path, ome_schema, axes):
    nf.write(calibrated(axes), path := tmp_path / "a.ome.tif")
    ome_schema.assertValid(etree.fromstring(tifffile.tiffcomment(path).encode()))


def test_ome_tiff_is_tiled_pyramidal_and_calibrated(tmp_path):
    nf.write(image := calibrated("TCZYX"), path := tmp_path / "a.ome.tif")
    with tifffile.TiffFile(path) as tiff:
        (series,) = tiff.series
        assert (series.axes, series.keyframe.is_tiled) == ("TCZYX", True)
        assert [level.shape[-2:] for level in series.levels] == [(20, 1030), (10, 515), (5, 258)]
        np.testing.assert_array_equal(series.asarray(), image)
        pixels = ome_types.from_xml(tiff.ome_metadata).images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x) == image.spacing
    assert (pixels.physical_size_x_unit.value, pixels.time_increment) == ("µm", 4)
    assert [channel.name for channel in pixels.channels] == list(image.channel_names)
    assert pixels.channels[1].color.as_rgb_tuple() == (255, 128, 0)
    assert (pixels.planes[1].position_z, pixels.planes[1].position_x) == (7, 7)


@pytest.mark.parametrize("axes", KINDS)
def test_ome_zarr_is_valid(tmp_path, axes):
    nf.write(calibrated(axes), path := tmp_path / "a.ome.zarr")
    root = zarr.open_group(path, mode="r")
    if "P" in axes:
        ngff_zarr.validate(root.attrs.asdict(), version="0.5", model="bf2raw")
        ngff_zarr.validate(root["OME"].attrs.asdict(), version="0.5", model="ome")
    for group in [root["0"], root["1"]] if "P" in axes else [root]:
        ngff_zarr.validate(group.attrs.asdict(), version="0.5", model="image")
        ome_zarr_models.v05.Image.from_zarr(group)
    json.loads((path / "zarr.json").read_text(), parse_constant=pytest.fail)


def test_ome_zarr_levels_lie_on_one_another(tmp_path):
    nf.write(image := calibrated("ZCYX"), path := tmp_path / "a.ome.zarr")
    scales = ngff_zarr.from_ngff_zarr(str(path))
    finest, half, _ = scales.images
    assert (list(finest.dims), finest.axes_units["x"]) == (list("czyx"), "micrometer")
    np.testing.assert_array_equal(finest.data, np.moveaxis(image, 1, 0))
    assert [half.scale[axis] for axis in "zyx"] == [2, 1, 0.5]
    assert [half.translation[axis] for axis in "zyx"] == [5, 6.25, 7.125]
    channels = scales.metadata.omero.channels
    assert [(c.label, c.color) for c in channels] == [("<DAPI> & co", "0000FF"), ("GFP", "FF8000")]


def test_imagej_gets_the_calibration_of_a_plain_tiff(tmp_path):
    nf.write(calibrated("ZCYX"), path := tmp_path / "a.tif")
    with tifffile.TiffFile(path) as tiff:
        info, resolution = tiff.imagej_metadata, tiff.pages[0].resolution
    assert (info["unit"], info["spacing"], info["xorigin"], resolution) == ("um", 2, -28, (4, 2))
    assert (info["Labels"][1], list(info["LUTs"][1][:, -1])) == ("GFP", [255, 128, 0])
